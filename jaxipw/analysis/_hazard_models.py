"""Fits the Cox models of censoring and of the causes, and says what went wrong with them."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxipw._errors import EstimationError
from jaxipw.core._censoring import final_censoring_weight
from jaxipw.core._cohort import Cohort
from jaxipw.core._cox import Cox, CoxReport
from jaxipw.core._models import solve_cox
from jaxipw.inputs import Design
from jaxipw.propensity import Status

_LARGE_WEIGHT = 50


def fit_hazard_models(
    cohort: Cohort, designs: dict[str, Design], arms: Sequence[Any], causes: Sequence[Any]
) -> tuple[dict[str, Cox], list[str]]:
    """The models, and doubts about them."""
    if not designs:
        return {}, []
    models, reports, censoring_weight = jax.tree.map(np.asarray, _solve_hazards(cohort))
    for option, report in reports.items():
        for cause, arm in np.argwhere(report.status != Status.CONVERGED):
            subject = "censoring" if option == "censoring" else f"cause {causes[cause]!r}"
            covariate = designs[option].names[1 + report.suspect[cause, arm]]
            problem = (
                f"is singular: {covariate!r} is constant or collinear in that arm"
                if report.status[cause, arm] == Status.SINGULAR
                else f"diverges: the coefficient of {covariate!r} grows without bound, as when one "
                "of its levels has no such events"
            )
            raise EstimationError(
                f"The Cox model of {subject} in arm {arms[arm]!r} {problem}. "
                f"Remove that covariate from {option}=, or group its levels."
            )
    doubts = [*_weight_doubts(censoring_weight[cohort.case_weight > 0])]
    if cohort.censoring is not None and len(cohort.censoring):
        doubts += _common_end_doubts(cohort)
    return models, doubts


@jax.jit
def _solve_hazards(cohort: Cohort) -> tuple[dict[str, Cox], dict[str, CoxReport], Array]:
    models, reports = solve_cox(cohort)
    return models, reports, final_censoring_weight(models["censoring"], cohort)


def _common_end_doubts(cohort: Cohort) -> Iterator[str]:
    """Censoring everyone at once is no proportional hazard, and drags the coefficients to 0."""
    time, status, arm, weight = map(
        np.asarray, (cohort.time, cohort.timeline.status, cohort.arm, cohort.case_weight)
    )
    for own in (arm == code for code in range(cohort.n_arms)):
        end = time[own & (weight > 0)].max()
        censored = time[own & (weight > 0) & (status == 0)]
        at_end = np.count_nonzero(censored == end)
        if max(len(censored) / 10, 4) < at_end < len(censored):
            yield (
                f"{at_end / len(censored):.0%} of an arm's censorings fall at time {end:g}, the "
                "end of its follow-up. Such a common end pulls the censoring model's coefficients "
                "toward 0, which biases the curves. Give those rows an event label of their own, "
                'such as "end of study", and read the curves before that time.'
            )
            return


def _weight_doubts(weight: Float[np.ndarray, " subject"]) -> Iterator[str]:
    if large := np.count_nonzero(weight > _LARGE_WEIGHT):
        yield (
            f"Very large censoring weights: above {_LARGE_WEIGHT} for {large:,} of the subjects by "
            f"the end of their follow-up, and up to {weight.max():.3g}. Estimates at late times "
            "rest on few people. Report earlier times, or simplify the censoring model."
        )
