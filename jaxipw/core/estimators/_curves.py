"""The curves that are read from the estimator: incidence, survival, hazard and time lost.

Each also gives its derivative as `Load`s, so that its variance is a running sum. The derivative of
a quantity at time t, in a jump of the hazard at an earlier slot, is a short sum of products
`basis(t) * load(slot)`. This is a derived shortcut, tested against autodiff.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._backend import safe_divide
from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import (
    Points,
    count,
    previous,
    read,
    read_integral,
    running_integral,
    running_sum,
)
from jaxipw.core.estimators._chain import Chain, own_first_events, summed_hazards
from jaxipw.core.estimators._doubly_robust import SubjectCurves
from jaxipw.core.estimators._nelson_aalen import ByCause, BySlot, Curves, hazards


class Load(NamedTuple):
    """One product. The load on a jump is `common`, plus `own` if it is of the quantity's cause."""

    basis: Float[Array, "..."] | float  # by slot or, if the quantity has no steps, by arm and time
    own: BySlot | float
    common: BySlot | float


class OneCause(NamedTuple):
    """The curves as one cause sees them."""

    curves: Curves
    points: Points
    incidence: BySlot

    @property
    def settled(self) -> BySlot:
        """The incidence that a jump in the hazard can no longer lower."""
        if self.curves.method == "nelson-aalen":
            return previous(self.curves.timeline, self.incidence)
        return self.incidence

    @property
    def damping(self) -> BySlot | float:
        """Minus the derivative of log survival in a jump."""
        if self.curves.method == "nelson-aalen":
            return 1.0
        return safe_divide(1.0 * (self.curves.one_minus_hazard > 0), self.curves.one_minus_hazard)


def incidence(curves: Curves, points: Points) -> Estimates:
    """The probability of having had each cause."""
    return read(_incidence_steps(curves), points)


def _incidence_steps(curves: Curves) -> ByCause:
    return curves.incidence


def _incidence_by_subject(subjects: SubjectCurves) -> Float[Array, "arm cause subject"]:
    return subjects.incidence


def _incidence_loads(cause: OneCause) -> list[Load]:
    """A jump adds to its own cause, and damps whatever incidence is yet to come."""
    return [
        Load(1.0, cause.curves.survival_before, cause.settled * cause.damping),
        Load(cause.incidence, 0.0, -cause.damping),
    ]


def _incidence_chain(cohort: Cohort) -> Chain:
    return own_first_events(cohort, slice(1, None))


CIF = register(
    Quantity(
        "cif",
        "Cumulative incidence",
        incidence,
        scale="probability",
        is_within_arm=True,
        is_stored=True,
        by_subject=_incidence_by_subject,
        steps=_incidence_steps,
        loads=_incidence_loads,
        chain=_incidence_chain,
    )
)


def survival(curves: Curves, points: Points) -> Estimates:
    """The probability of having had no cause."""
    return read(_survival_steps(curves), points)


def _survival_steps(curves: Curves) -> Float[Array, "1 slot"]:
    return curves.survival[None]


def _survival_by_subject(subjects: SubjectCurves) -> Float[Array, "arm 1 subject"]:
    return subjects.population[None, None] - jnp.sum(subjects.incidence, axis=1, keepdims=True)


def _survival_loads(cause: OneCause) -> list[Load]:
    return [Load(cause.curves.survival, 0.0, -cause.damping)]


def _survival_chain(cohort: Cohort) -> Chain:
    return own_first_events(cohort, slice(1))


register(
    Quantity(
        "survival",
        "Event-free survival",
        survival,
        axis=None,
        scale="probability",
        falls=True,
        is_within_arm=True,
        is_stored=True,
        by_subject=_survival_by_subject,
        steps=_survival_steps,
        loads=_survival_loads,
        chain=_survival_chain,
    )
)


def cumulative_hazard(curves: Curves, points: Points) -> Estimates:
    return read(_hazard_steps(curves), points)


def _hazard_steps(curves: Curves) -> ByCause:
    return running_sum(curves.timeline, curves.hazard)


def _hazard_loads(cause: OneCause) -> list[Load]:
    return [Load(1.0, 1.0, 0.0)]


def _hazard_chain(cohort: Cohort) -> Chain:
    return summed_hazards(cohort.n_arms, cohort.n_causes)


def _martingale(cohort: Cohort, points: Points) -> tuple[Estimates, Estimates]:
    """By the finite-sample formula of the paper's Theorem 2."""
    timeline, weight = cohort.timeline, cohort.row_weight
    counts, squares = (count(timeline, each, cohort.n_causes) for each in (weight, weight**2))
    hazard, _ = hazards(counts)
    variance = hazard * safe_divide(squares.at_risk, counts.at_risk**2)[None]
    return read(running_sum(timeline, hazard), points), read(
        running_sum(timeline, variance), points
    )


register(
    Quantity(
        "cumulative_hazard",
        "Cumulative hazard",
        cumulative_hazard,
        scale="hazard",
        is_within_arm=True,
        is_stored=True,
        steps=_hazard_steps,
        loads=_hazard_loads,
        chain=_hazard_chain,
        martingale=_martingale,
    )
)


def time_lost(curves: Curves, points: Points) -> Estimates:
    """The restricted mean time lost to each cause: the area under its incidence."""
    return read_integral(curves.timeline, curves.incidence, points)


def _time_lost_by_subject(subjects: SubjectCurves) -> Float[Array, "arm cause subject"]:
    assert subjects.area is not None
    return subjects.area


def _time_lost_loads(cause: OneCause) -> list[Load]:
    """Those of the incidence, integrated from the jump to the time."""
    timeline, incidence = cause.curves.timeline, cause.incidence
    constant, varying = _incidence_loads(cause)
    # Time runs from the cause's first event, since a distant origin would cancel out every digit.
    begun = 1.0 * (incidence > 0)
    elapsed, lost = running_integral(timeline, begun), running_integral(timeline, incidence)
    return [
        constant._replace(basis=read_integral(timeline, begun, cause.points)),
        varying._replace(basis=read_integral(timeline, incidence, cause.points)),
        Load(-1.0, constant.own * elapsed, constant.common * elapsed + varying.common * lost),
    ]


def _time_lost_chain(cohort: Cohort) -> Chain:
    return _incidence_chain(cohort).integrated()


register(
    Quantity(
        "time_lost",
        "Mean time lost",
        time_lost,
        scale="time",
        is_step=False,
        is_within_arm=True,
        is_stored=True,
        by_subject=_time_lost_by_subject,
        loads=_time_lost_loads,
        chain=_time_lost_chain,
    )
)
