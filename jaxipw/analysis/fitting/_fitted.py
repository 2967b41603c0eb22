"""Everything that a fit knows. The result classes are thin faces on this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxipw._backend import default_device, run_compiled
from jaxipw._util.revisions import Revision
from jaxipw.analysis.fitting._resizing import resize_cohort
from jaxipw.analysis.fitting._spells import Jumps, Spells, Times
from jaxipw.analysis.fitting._weighting import Weighting, influence_on_theta
from jaxipw.core import AnyCohort, Cohort, Points, Quantity, Timeline, locate, with_weights
from jaxipw.inference import BySubject, Correction, passes_at_once
from jaxipw.inputs import DesignMatrix, Subjects, Ties, as_times
from jaxipw.propensity import in_original_units


class Grid(NamedTuple):
    """The times of a table."""

    shown: Times  # as they were asked for
    at: Times  # with any near tie to a time of the data made exact
    is_named: bool = True


class TimeAxis(NamedTuple):
    """When a fit's curves move, and up to when the data determine them."""

    event_times: Float[np.ndarray, " time"]
    known_until: Float[np.ndarray, " arm #curve"]  # infinite where everyone has failed
    ties: Ties
    events: Points | None = None  # the event times on the timeline, if that is known already


def time_axis(
    spells: Spells, n_arms: int, ties: Ties, timeline: Timeline | None = None
) -> TimeAxis:
    """Curves are known to the end of an arm's follow-up, or for ever if all were then absorbed.

    A `timeline` with slots for these spells' events, and no others, spares sorting them again.
    """
    ends = np.empty((n_arms, 1))
    for arm in range(n_arms):
        in_arm = spells.arm == arm
        last = (spells.exit * in_arm).max()
        left = spells.is_absorbed[in_arm & (spells.exit == last)]
        ends[arm] = np.inf if left.size and left.all() else last
    if timeline is None:
        return TimeAxis(np.unique(spells.exit[spells.status > 0]), ends, ties)
    points = timeline.every_event(n_arms)
    return TimeAxis(points.time, ends, ties, points)


@dataclass(frozen=True, eq=False)
class Fitted:
    """Holds NumPy arrays only, which no JAX setting can narrow to 32 bits."""

    subjects: Subjects
    weighting: Weighting
    data: AnyCohort  # padded, with the design and weights rescaled
    spells: Spells  # those of positive weight
    labels: dict[str, Sequence[Any]]  # of the causes, or of the states and transitions
    calendar: TimeAxis
    time_unit: str | None
    cox_designs: dict[str, DesignMatrix]
    cox_at_limit: dict[str, list[str]]
    notes: tuple[str, ...]
    under: Callable[[Revision], "Fitted"]  # the same fit as an earlier release made it
    n_stays: int = 0
    durations: TimeAxis | None = None  # since entering a state, for the reset clock's hazards
    duration_spells: Spells | None = None
    censoring_weight: Float[np.ndarray, " padded"] | None = None  # at each subject's exit
    sweeps_precisely: bool = True
    refits: dict[Any, Any] = field(default_factory=dict)  # those of the jackknife, once it has run

    def is_on_durations(self, quantity: Quantity | None) -> bool:
        return self.durations is not None and quantity is not None and quantity.axis == "transition"

    def axis_of(self, quantity: Quantity | None) -> TimeAxis:
        return (
            self.durations if self.durations and self.is_on_durations(quantity) else self.calendar
        )

    def spells_of(self, quantity: Quantity | None) -> Spells:
        on_durations = self.duration_spells if self.is_on_durations(quantity) else None
        return on_durations or self.spells

    def grid(self, times: Any, quantity: Quantity | None = None, option: str = "times") -> Grid:
        """The times given, or else every event time."""
        axis = self.axis_of(quantity)
        if times is None:
            return Grid(axis.event_times, axis.event_times, is_named=False)
        shown = as_times(times, self.time_unit, option)
        return Grid(shown, axis.ties.snap(shown))

    def locate(self, times: Times) -> Points:
        events = self.calendar.events
        return events if events and times is events.time else locate(self.data, times)

    @cached_property
    def jumps(self) -> list[Jumps]:
        """Of each arm."""
        arms = range(self.data.n_arms)
        return [Jumps.of(self.spells.where(self.spells.arm == arm)) for arm in arms]

    @cached_property
    def outsized(self) -> Int[np.ndarray, " heavy"]:
        """The subjects with over 10 times the mean weight of their arm."""
        weight, found = self.weighting.weight, []
        for arm in range(self.data.n_arms):
            own = weight * (self.subjects.arm == arm)
            found.append(np.flatnonzero(own > 10 * own.sum() / np.count_nonzero(own)))
        return np.concatenate(found)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of subjects, of rows of the timeline and of slots, before padding."""
        n_subjects = len(self.subjects.arm)
        slots = np.count_nonzero(self.data.timeline.stratum < self.data.n_strata)
        return n_subjects, self.n_stays or n_subjects, int(slots)

    @cached_property
    def weighted(self) -> AnyCohort:
        """The data as the second stage takes them."""
        return with_weights(self.data, self.weighting.balancing, self.weighting.population)

    @cached_property
    def correction(self) -> Correction | None:
        """That of the weighting, but always with the subjects' influence on theta."""
        correction = self.weighting.correction
        if correction is None or correction.influence is not None:
            return correction
        return correction._replace(influence=influence_on_theta(self.data))

    @property
    def batch(self) -> int:
        """How many derivative passes to make at once, on the device that programs will run on."""
        return passes_at_once(self.data, default_device().platform)

    def run(self, program: Callable[..., PyTree], *arguments: Any, passes: float) -> PyTree:
        """The results of a program that passes so many times through these data."""
        rows = len(self.data.timeline.exit)
        passes *= rows / 128 if self.data.is_mean_of_terms else 8 if self.data.has_cox else 1
        return jax.tree.map(np.asarray, run_compiled(program, *arguments, rows=rows, passes=passes))

    def original_theta(self) -> PyTree:
        """In the units of the user's covariates."""
        return jax.tree.map(np.array, self.in_original_units(self.weighting.solution.theta))

    def original_influence(self) -> BySubject:
        """Of each subject on that theta, flattened."""
        assert self.correction is not None
        influence, n_subjects = np.asarray(self.correction.influence), len(self.subjects.arm)
        leaves, structure = jax.tree.flatten(self.weighting.solution.theta)
        parts = np.split(influence[:, :n_subjects], np.cumsum([leaf.size for leaf in leaves]))
        shaped = (
            x.reshape(*leaf.shape, n_subjects) for leaf, x in zip(leaves, parts, strict=False)
        )
        mapped = jax.tree.leaves(self.in_original_units(jax.tree.unflatten(structure, shaped)))
        return np.concatenate([leaf.reshape(-1, n_subjects) for leaf in mapped])

    def in_original_units(self, theta: PyTree) -> PyTree:
        return in_original_units(self.data.estimator.model, theta, self.weighting.rescaled)

    def original_data(self, with_cox: bool = False) -> AnyCohort:
        """A copy with no padding, and with the design and weights in the user's units."""
        subjects, data = self.subjects, resize_cohort(self.data, *self.sizes)
        original: dict[str, Any] = {
            "design": subjects.design.columns,
            "case_weight": data.case_weight
            if subjects.case_weight is None
            else subjects.case_weight,
            "known_weight": subjects.known_weight,
        }
        if isinstance(data, Cohort) and not with_cox:
            original["cox"] = {}
        return jax.tree.map(np.array, replace(data, **original))


def read_under(revision: Revision, subjects: Subjects, course: Any) -> tuple[Subjects, Any]:
    if revision.cleans_rows:
        return subjects, course
    subjects, course = subjects.with_weightless or (subjects, course)
    return subjects, course.unmerged()
