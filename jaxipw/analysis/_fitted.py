"""Everything that a fit knows. The result classes are thin faces on this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw.analysis._padding import resize, resize_subjects, resize_timeline
from jaxipw.analysis._weighting import Weighting
from jaxipw.core._evaluate import Data, n_strata
from jaxipw.core._models import Models
from jaxipw.inputs import Design, Subjects, as_times


class Spells(NamedTuple):
    """Periods at risk in calendar time: one for each subject or, with states, each stay."""

    arm: Int[np.ndarray, " spell"]
    weight: Float[np.ndarray, " spell"]
    entry: Float[np.ndarray, " spell"] | None
    exit: Float[np.ndarray, " spell"]
    status: Int[np.ndarray, " spell"]  # 0 if censored, else 1 plus a cause or the next state
    state: Int[np.ndarray, " spell"] | None = None

    def where(self, chosen: Bool[np.ndarray, " spell"]) -> "Spells":
        return Spells(*(None if array is None else array[chosen] for array in self))  # type: ignore[arg-type]


class TimeAxis(NamedTuple):
    """When a fit's curves move, and up to when the data determine them."""

    event_times: Float[np.ndarray, " time"]
    known_until: Float[np.ndarray, " arm #curve"]  # infinite where everyone has failed


@dataclass(frozen=True, eq=False)
class Fitted:
    """Holds NumPy arrays only, which no JAX setting can narrow to 32 bits."""

    subjects: Subjects
    weighting: Weighting
    data: Data  # padded, with the design and weights rescaled
    models: Models
    spells: Spells  # those of positive weight
    labels: dict[str, Sequence[Any]]  # of the causes, or of the states and transitions
    calendar: TimeAxis
    time_unit: str | None
    cox_designs: dict[str, Design]
    notes: tuple[str, ...]
    n_stays: int = 0
    durations: TimeAxis | None = None  # since entering a state, for the reset clock's hazards
    sweeps_precisely: bool = True

    def is_on_durations(self, quantity: str | None) -> bool:
        return self.durations is not None and quantity == "cumulative_hazard"

    def axis_of(self, quantity: str | None) -> TimeAxis:
        return (
            self.durations if self.durations and self.is_on_durations(quantity) else self.calendar
        )

    def times(self, times: Any, quantity: str | None = None) -> Float[np.ndarray, " time"]:
        """The times given, or else every event time."""
        if times is None:
            return self.axis_of(quantity).event_times
        return as_times(times, self.time_unit)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of subjects, of rows of the timeline and of slots, before padding."""
        n_subjects = len(self.subjects.arm)
        slots = np.count_nonzero(self.data.timeline.stratum < n_strata(self.data))
        return n_subjects, self.n_stays or n_subjects, int(slots)

    def resized(self, subjects: int, rows: int, slots: int) -> tuple[Models, Data]:
        """The models and data with other amounts of padding."""
        timeline = resize_timeline(self.data.timeline, n_strata(self.data), rows, slots)
        data = replace(resize_subjects(self.data, subjects, rows), timeline=timeline)
        cox = {
            name: model._replace(baseline=resize(model.baseline, slots, 0))
            for name, model in self.models.cox.items()
        }
        return self.models._replace(cox=cox), data
