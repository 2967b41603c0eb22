"""Fits the Cox models of censoring and of the causes, and says what went wrong with them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxipw._backend import run_compiled
from jaxipw._util.errors import EstimationError
from jaxipw.core import (
    Cohort,
    chance_of_staying,
    cox_models,
    final_censoring_weight,
    with_factor,
    with_hazards,
)
from jaxipw.inputs import DesignMatrix, listing
from jaxipw.models import Hazard, Solution, Status
from jaxipw.pipeline import fit_models

_LARGE_WEIGHT = 50


class HazardModels(NamedTuple):
    hazards: dict[str, Hazard]
    at_limit: dict[str, list[str]]  # what to say of each model's infinite coefficients
    warnings: list[str]  # those and all others
    censoring_weight: Float[np.ndarray, " padded"] | None  # at each subject's exit


def fit_hazard_models(
    cohort: Cohort, designs: dict[str, DesignMatrix], arms: Sequence[Any], causes: Sequence[Any]
) -> HazardModels:
    if not designs:
        return HazardModels({}, {}, [], None)
    # The models are not weighted by the propensity score, so any fit of these data shares them.
    found = run_compiled(
        _solve_hazards, with_factor(cohort, None), rows=len(cohort.arm), passes=128
    )
    hazards, solutions, censoring_weight, staying = jax.tree.map(np.asarray, found)
    at_limit = {
        option: list(_judge(option, solutions[option], design, arms, causes))
        for option, design in designs.items()
    }
    warnings = [warning for each in at_limit.values() for warning in each]
    warnings += _weight_warnings(censoring_weight[np.asarray(cohort.has_weight)])
    if cohort.censoring is not None and len(cohort.censoring):
        warnings += list(_common_end_warnings(cohort)) or _unseen_warnings(cohort, staying)
    asked_for = censoring_weight if "censoring" in designs else None
    return HazardModels(hazards, at_limit, warnings, asked_for)


def _judge(
    option: str,
    solution: Solution,
    design: DesignMatrix,
    arms: Sequence[Any],
    causes: Sequence[Any],
) -> Iterator[str]:
    """Raise for a model without a solution, and describe each one whose solution is a limit."""
    for cause, arm in np.argwhere(solution.status != Status.CONVERGED):
        subject = "censoring" if option == "censoring" else f"cause {causes[cause]!r}"
        model = f"The Cox model of {subject} in arm {arms[arm]!r}"
        names = listing(np.array(design.names[1:], object)[solution.at_boundary[cause, arm]], 10)
        remedy = f"Remove that covariate from {option}=, or group its levels."
        if solution.status[cause, arm] == Status.SINGULAR:
            raise EstimationError(
                f"{model} is singular: {names} is constant or collinear in that arm. {remedy}"
            )
        if solution.status[cause, arm] != Status.BOUNDARY:
            raise EstimationError(
                f"{model} diverges: the coefficient of {names} grows without bound, as when there "
                f"are too few such events for the covariates. {remedy}"
            )
        yield (
            f"{model} has an infinite coefficient for {names}, as when a level has no such events. "
            "The fit stands at that limit: curves and errors are finite, but the affected "
            f"coefficients mean nothing. {remedy}"
        )


def _solve_hazards(cohort: Cohort) -> tuple[dict[str, Hazard], dict[str, Solution], Array, Array]:
    thetas, solutions = fit_models(cox_models(cohort))
    cohort = with_hazards(thetas, cohort)
    return cohort.hazards, solutions, final_censoring_weight(cohort), chance_of_staying(cohort)


def _common_end_warnings(cohort: Cohort) -> Iterator[str]:
    """An end of study that a few outlast stays in the model, and drags its coefficients to 0."""
    time, status, arm, present = map(
        np.asarray, (cohort.time, cohort.timeline.status, cohort.arm, cohort.has_weight)
    )
    for own in ((arm == code) & present for code in range(cohort.n_arms)):
        ends, counts = np.unique(time[own & (status == 0)], return_counts=True)
        if not len(ends):
            continue
        end, at_end = ends[counts.argmax()], counts.max()
        later = np.count_nonzero(time[own] > end)
        if at_end > max(counts.sum() / 10, 4) and 0 < later <= at_end / 10:
            yield (
                f"At time {end:g}, all but {later:,} of those left in an arm are censored. That "
                "pulls the censoring model's coefficients toward 0, which biases the curves. If it "
                "is the end of the study, censor the others then too, and it will be allowed for."
            )
            return


def _unseen_warnings(cohort: Cohort, staying: Float[np.ndarray, " subject"]) -> Iterator[str]:
    """Where hardly any of a kind stay, no large weight need be left to show it."""
    if cohort.at_large_jump is None:
        return
    present = np.asarray(cohort.has_weight)
    unseen = np.asarray(cohort.at_large_jump) & present & (staying < 1 / _LARGE_WEIGHT)
    if (number := np.count_nonzero(unseen)) > np.count_nonzero(present) / 100:
        first = np.asarray(cohort.time)[unseen].min()
        yield (
            f"From time {first:g} on, {number:,} subjects are censored at visits that they had "
            f"under a {1 / _LARGE_WEIGHT:.0%} chance of staying through. Hardly anyone like them "
            "is left to stand for them, so later estimates may be biased. Report earlier times."
        )


def _weight_warnings(weight: Float[np.ndarray, " subject"]) -> Iterator[str]:
    if large := np.count_nonzero(weight > _LARGE_WEIGHT):
        yield (
            f"Very large censoring weights: above {_LARGE_WEIGHT} for {large:,} of the subjects by "
            f"the end of their follow-up, and up to {weight.max():.3g}. Estimates at late times "
            "rest on few people. Report earlier times, or simplify the censoring model."
        )
