"""Everything that a fit knows. The result classes are thin faces on this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxipw._backend import bucket, default_device, resize, run_compiled, slot_bucket
from jaxipw._util.revisions import Revision
from jaxipw.analysis.fitting._strategies import decision_scores
from jaxipw.analysis.fitting._weighting import Weighting, influence_on_theta, resize_scores
from jaxipw.core import (
    AnyCohort,
    Histories,
    Points,
    Quantity,
    Thetas,
    Timeline,
    locate,
    with_factor,
)
from jaxipw.inference import Correction, Response, Variance, passes_at_once
from jaxipw.inputs import FREE, DesignMatrix, Subjects, Ties, as_times
from jaxipw.models import Hazard, in_original_units
from jaxipw.pipeline import (
    AnyQuantity,
    Jumps,
    ResamplingBase,
    Spells,
    Times,
    UserView,
    Where,
    response,
    sweeps_precisely,
)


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
    hazards: dict[str, Hazard] = field(default_factory=dict)
    n_stays: int = 0
    durations: TimeAxis | None = None  # since entering a state, for the reset clock's hazards
    duration_spells: Spells | None = None
    censoring_weight: Float[np.ndarray, " padded"] | None = None  # at each subject's exit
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
    def sweeps_precisely(self) -> bool:
        is_plain = self.spells.entry is None or self.spells.state is not None
        return is_plain or sweeps_precisely(self.spells, self.data.n_arms)

    @cached_property
    def outsized(self) -> Int[np.ndarray, " heavy"]:
        """The subjects with over 10 times the mean weight of their arm."""
        weight, found = self.weighting.weight, []
        for arm in range(self.data.n_arms):
            own = weight * (self.subjects.arm == arm)
            found.append(np.flatnonzero(own > 10 * own.sum() / np.count_nonzero(own)))
        return np.concatenate(found)

    @property
    def n_units(self) -> int:
        """The clusters, or else subjects, on which the curves rest. A tilt may leave some out."""
        cluster, has_weight = self.subjects.cluster, self.weighting.weight > 0
        return int(
            np.count_nonzero(has_weight if cluster is None else np.bincount(cluster, has_weight))
        )

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers in the sample, of rows of the timeline and of slots, before padding."""
        n_subjects = len(self.subjects.sample.arm)
        slots = np.count_nonzero(self.data.timeline.stratum < self.data.n_strata)
        return n_subjects, self.n_stays or n_subjects, int(slots)

    @cached_property
    def weighted(self) -> AnyCohort:
        """The data as the second stage takes them."""
        data = with_factor(self.data, self.weighting.factor, self.weighting.population)
        return replace(data, cox=self.hazards)

    @property
    def thetas(self) -> Thetas:
        cox = {name: hazard.coefficients for name, hazard in self.hazards.items()}
        return {"propensity": self.weighting.solution.theta, **cox}

    @property
    def scores(self) -> Float[np.ndarray, "subject arm"] | None:
        """The propensity scores after any truncation, if there are any.

        For a clone they are the chances of following each strategy at its trial's first decision.
        """
        if (protocol := self.subjects.protocol) is not None:
            required, first = protocol.first_required.T, protocol.first_period[:, None]
            chances = np.where(
                required == FREE, 1, self.decision_scores["propensity"][first, required]
            )
            return chances[protocol.rows.trial]
        scores, limit = self.weighting.propensity, self.data.analysis.truncate
        return np.clip(scores, limit, 1 - limit) if limit and scores is not None else scores

    @cached_property
    def decision_scores(self) -> dict[str, Float[np.ndarray, "period outcome"]]:
        assert self.subjects.protocol is not None
        return decision_scores(self.data, self.weighting.solution.theta, self.subjects.protocol)

    @cached_property
    def correction(self) -> Correction | None:
        """That of the weighting, but always with the subjects' influence on theta."""
        correction = self.weighting.correction
        if correction is None or correction.influence is not None:
            return correction
        return correction._replace(influence=influence_on_theta(self.data))

    def response(self, quantity: AnyQuantity, points: Where, variance: Variance) -> Response:
        correction = self.correction if variance is Variance.CORRECTED else None
        return response(quantity, self.thetas, self.weighted, points, variance, correction)

    @property
    def batch(self) -> int:
        """How many derivative passes to make at once, on the device that programs will run on."""
        return passes_at_once(self.data, default_device().platform)

    def run(self, program: Callable[..., PyTree], *arguments: Any, passes: float) -> PyTree:
        """The results of a program that passes so many times through these data."""
        rows = len(self.data.timeline.exit)
        passes *= rows / 128 if self.data.is_doubly_robust else 8 if self.data.has_cox else 1
        found = run_compiled(
            program, *arguments, rows=rows, passes=passes, is_long=self.data.has_cox
        )
        return jax.tree.map(np.asarray, found)

    def view(self) -> UserView:
        """A copy of the data with no padding, and in the user's units."""
        subjects, data = self.subjects, resize_cohort(self.data, *self.sizes)
        original: dict[str, Any] = {
            "design": subjects.sample.design.columns,
            "standardise": subjects.design.standardise if subjects.protocol is None else None,
            "case_weight": data.case_weight * self.weighting.case_unit,
            "known_weight": subjects.known_weight,
        }
        if subjects.target is None:
            original["tilt_design"] = None
        elif data.target_means is not None:
            original["target_means"] = subjects.target.means
        cohort = jax.tree.map(np.array, replace(data, **original))
        return UserView(cohort, self.weighting.rescaled, self.weighting.case_unit)

    def original_theta(self) -> PyTree:
        """In the units of the user's covariates."""
        model, theta = self.data.analysis.model, self.weighting.solution.theta
        return jax.tree.map(np.array, in_original_units(model, theta, self.weighting.rescaled))

    def resampling_base(self) -> ResamplingBase:
        """With less padding than the fit's own data, since it is paid for in every replicate."""
        n_subjects, n_rows, n_slots = self.sizes
        subjects, rows = (bucket(n + bool(self.n_stays), least=128) for n in (n_subjects, n_rows))
        slots = slot_bucket(n_slots, rows, tight=rows > 256)
        data = resize_cohort(self.data, subjects, rows, slots)
        in_order = data.cluster is None and bool(self.subjects.has_weight.all())
        correction, influence = self.weighting.correction, None
        if correction is not None and correction.influence is not None:
            size = sum(map(np.size, jax.tree.leaves(self.weighting.solution.theta)))
            influence = resize(correction.influence[:size], subjects, 0) if size else None
        return ResamplingBase.of(self.thetas, data, in_order, influence)


def read_under(revision: Revision, subjects: Subjects, course: Any) -> tuple[Subjects, Any]:
    if revision.cleans_rows:
        return subjects, course
    subjects, course = subjects.with_weightless or (subjects, course)
    return subjects, course.unmerged()


def padded_timeline(timeline: Timeline, n_strata: int, rows: int) -> Timeline:
    return timeline.resized(n_strata, rows, slot_bucket(len(timeline.time), rows))


def resize_cohort(data: AnyCohort, subjects: int, rows: int, slots: int) -> AnyCohort:
    """Added subjects are copies of the first, with a case weight of 0."""
    by_stay = ("subject", "state") if isinstance(data, Histories) else ()
    changes = {
        field.name: resize(array, rows if field.name in by_stay else subjects)
        for field in fields(data)
        if isinstance(array := getattr(data, field.name), np.ndarray)
        and array.ndim
        and field.name not in ("known_propensity", "target_means")
    }
    changes["known_propensity"] = resize_scores(data.known_propensity, subjects)
    changes["case_weight"] = resize(data.case_weight, subjects, 0)
    changes["timeline"] = data.timeline.resized(data.n_strata, rows, slots)
    return replace(data, **changes)
