"""The weighted Nelson-Aalen estimate of each cause-specific cumulative hazard."""

from jaxipw._backend import safe_divide
from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points, count, read, running_sum
from jaxipw.core.estimators._chain import Chain, summed_hazards
from jaxipw.core.estimators._loads import Load, OneCause
from jaxipw.core.estimators._nelson_aalen import ByCause, Curves, hazards


def cumulative_hazard(curves: Curves, points: Points) -> Estimates:
    return read(_steps(curves), points)


def _steps(curves: Curves) -> ByCause:
    return running_sum(curves.timeline, curves.hazard)


def _loads(cause: OneCause) -> list[Load]:
    return [Load(1.0, 1.0, 0.0)]


def _chain(cohort: Cohort) -> Chain:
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
        steps=_steps,
        loads=_loads,
        chain=_chain,
        martingale=_martingale,
    )
)
