"""Why there are no weights: what to raise when a model has no solution, or gives bad ones."""

import numpy as np
from jaxtyping import Float

from jaxipw._util.errors import EstimationError, InputError
from jaxipw._util.text import count, listing, show
from jaxipw.core import Analysis, OwnTilt
from jaxipw.inputs import Subjects
from jaxipw.models import Solution, Status, WeightModel, is_built_in, suspected_fault, title_of

_FURTHEST = 0.8  # of the largest distance from the target, from which a covariate shares the blame


def raise_if_unsolved(
    solutions: dict[str, Solution], subjects: Subjects, analysis: Analysis
) -> None:
    if (odds := solutions.get("target")) is not None and odds.status != Status.CONVERGED:
        sample = subjects.sample
        apart = np.asarray(odds.at_boundary)[: len(sample.arm)]
        is_told = 0 < np.count_nonzero(apart) < np.count_nonzero(sample.has_weight)
        names = sample.design.picking_out(apart) if is_told else sample.design.names[1:]
        raise EstimationError(
            f"The target and the subjects do not overlap: some are told apart for certain by "
            f"{listing(names, 10)}. Use fewer terms, group rare levels, or keep only those of each "
            "who are like some of the other."
        )
    model, status = analysis.model, Status(int(solutions["propensity"].status))
    if status < Status.SINGULAR:
        return
    has_weights, is_own = isinstance(model, WeightModel), not is_built_in(model)
    name = f"The {'weight' if has_weights else 'propensity'} model {model!r}"
    sizes = len(subjects.design.names), len(subjects.arms)
    if is_own and (fault := suspected_fault(model, status, *sizes)):
        raise EstimationError(f"{name} cannot be fitted. {fault}")
    advice = is_own * (
        " The model must be smooth in its parameters. Try jaxipw.propensity.check(model), and "
        "other starting values."
    )
    if has_weights and not (is_own and status == Status.SINGULAR):
        blame = _out_of_reach(subjects, analysis.estimand, or_furthest=not is_own)
        other = "the smaller arm as the estimand" if subjects.target is None else "a nearer target"
        raise EstimationError(
            f"No weights meet the conditions of {title_of(model)}. {blame}Use fewer covariates, "
            f"group rare levels, or take {other}.{advice}"
        )
    if status == Status.SEPARATED:
        raise EstimationError(
            f"{name} shows complete separation: the covariates "
            f"({listing(subjects.design.names[1:], 10)}) rule out an arm for every subject, so "
            "there is no overlap to weight by. Remove or coarsen the covariate that determines "
            "treatment, keep only subjects who could have had each arm, or penalise the fit with "
            "propensity=jaxipw.propensity.Ridge()."
        )
    if status == Status.SINGULAR:
        raise EstimationError(
            f"{name} has a singular Jacobian at its solution: the data do not determine all of its "
            f"parameters, so they have no standard errors. Remove redundant ones, or add a "
            f"penalty.{advice}"
        )
    raise EstimationError(
        f"{name} did not converge. Its equations may have no solution on these data, as under "
        "separation or where balance is impossible. Use fewer covariates, group rare levels, "
        f"or use propensity=jaxipw.propensity.Ridge().{advice}"
    )


def check_reach(subjects: Subjects) -> None:
    """No weights can give an arm a mean that lies outside its range."""
    if blame := _out_of_reach(subjects, None, or_furthest=False):
        raise EstimationError(
            f"The target lies outside the range of an arm. {blame}Check the units, group rare "
            "levels, or choose a nearer target."
        )


def _out_of_reach(subjects: Subjects, estimand: object, or_furthest: bool) -> str:
    """Sentences on the covariates whose target is outside an arm's range, or furthest from it."""
    design, counts = subjects.design, subjects.has_weight
    names, columns = design.balance_columns()
    if not names:
        return ""
    if subjects.target is None:
        sampled = counts if subjects.case_weight is None else subjects.case_weight
        within = subjects.arm == int(estimand == "att") if estimand in ("att", "atc") else 1
        target = np.average(columns, axis=1, weights=sampled * within)
    else:
        target = design.implied_means(columns, design.columns, subjects.target.means)
    arms = [columns[:, (subjects.arm == k) & counts] for k in range(len(subjects.arms))]
    low, high, mean, spread = (
        np.stack([summary(own, axis=1) for own in arms])
        for summary in (np.min, np.max, np.mean, np.std)
    )
    slack = 1e-9 * np.ptp(columns, axis=1) + 1e-12 * np.abs(target)
    blamed = (target < low - slack) | (target > high + slack)
    if or_furthest and not blamed.any():
        gap = np.abs(target - mean) / np.where(spread > 0, spread, np.inf)
        blamed = gap >= _FURTHEST * gap.max()
    labels = np.array(names, object)
    return "".join(
        f"Arm {show(label)} cannot reach the target's mean of {listing(labels[own])}. "
        for label, own in zip(subjects.arms, blamed, strict=True)
        if own.any()
    )


def check_weights(
    weight: Float[np.ndarray, " subject"],
    slopes: Float[np.ndarray, "parameter padded"],
    subjects: Subjects,
    analysis: Analysis,
) -> None:
    """Those that a user's tilt or model gives."""
    is_tilt = isinstance(analysis.estimand, OwnTilt)
    source = "The estimand" if is_tilt else f"The model {analysis.model!r}"
    if (bad := ~np.isfinite(weight)).any():
        raise InputError(
            f"{source} gives a negative, infinite or NaN weight to "
            f"{count(int(bad.sum()), 'subject')}: {listing(subjects.index[bad])}."
        )
    if not np.isfinite(slopes).all():
        raise InputError(
            f"{source} has a derivative that is NaN or infinite. Look for a log, square root or "
            "division at 0, also in the branch of a jnp.where that is not taken."
        )
    totals = np.bincount(subjects.arm, weight)
    if empty := [arm for arm, total in zip(subjects.arms, totals, strict=True) if not total]:
        raise InputError(f"{source} gives everyone in arm {listing(empty)} a weight of 0.")
