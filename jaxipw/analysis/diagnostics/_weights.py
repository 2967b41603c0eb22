"""What to tell the user about weights that are fragile."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util.errors import InputError
from jaxipw._util.text import count, listing
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Analysis, Cohort, Estimand
from jaxipw.inputs import Subjects
from jaxipw.models import TARGET, Constant, Status, WeightModel, is_built_in, title_of

_LOW_PROPENSITY = 0.01
_FEW_CLUSTERS = 20
_MANY_CAPPED = 0.1
_SCALE_OFF = 1.25  # the factor by which an arm's weights may miss the population's size
# The arms that each estimand fills in with other people. Those of bounded weights fill in none.
_WEIGHTED_UP: dict[Estimand, slice] = {
    "ate": slice(None),
    TARGET: slice(None),
    "att": slice(0, 1),
    "atc": slice(1, 2),
}


def boundary_warnings(fitted: Fitted) -> Iterator[str]:
    solution, subjects = fitted.weighting.solution, fitted.subjects
    if solution.status != Status.BOUNDARY:
        return
    names = subjects.design.picking_out(np.asarray(solution.at_boundary))
    if fitted.weighting.propensity is None:
        yield (
            f"The target has nobody like some subjects, picked out by {listing(names)}, so their "
            "weights tend to 0. The curves and errors stand, but those coefficients mean nothing."
        )
    else:
        yield (
            f"For {count(int(solution.at_boundary.sum()), 'subject')}, picked out by "
            f"{listing(names)}, one arm is never seen (quasi-separation). The fit stands at the "
            "limit where its probability is 0: curves and errors are finite, but that arm says "
            "nothing about such subjects, and the affected coefficients mean nothing. Group the "
            "rare level with another, or remove those subjects."
        )


def overlap_warnings(
    propensity: Float[np.ndarray, "subject arm"] | None, subjects: Subjects, analysis: Analysis
) -> Iterator[str]:
    if propensity is None or analysis.truncate or analysis.max_weight is not None:
        return
    if subjects.case_weight is not None:
        propensity = propensity[subjects.case_weight > 0]
    for arm in range(len(subjects.arms))[_WEIGHTED_UP.get(analysis.estimand, slice(0))]:
        scores = propensity[:, arm]
        # A rare treatment gives everyone a low score, which is not a lack of overlap.
        threshold = min(_LOW_PROPENSITY, scores.mean() / 10)
        if (low := int(np.count_nonzero(scores < threshold))) > 0.01 * len(scores):
            yield (
                f"Poor overlap: {count(low, 'subject')} ({low / len(scores):.1%}) had a "
                f"probability below {threshold:.2g} of arm {subjects.arms[arm]!r}, so its curves "
                f"rest on few people like them. {_milder_weights(analysis)}"
            )


def _milder_weights(analysis: Analysis) -> str:
    cap = "max_weight=" if analysis.max_weight is None else "a lower max_weight="
    if analysis.estimand == TARGET:
        return f"Consider {cap}, or a target that is more like the subjects."
    trim = "trim=" if analysis.trim is None else "a higher trim="
    return f'Consider {trim}, {cap} or estimand="overlap".'


def weight_warnings(fitted: Fitted) -> Iterator[str]:
    subjects, weight = fitted.subjects, fitted.weighting.weight
    for arm, label in enumerate(subjects.arms):
        own = weight * (subjects.arm == arm)
        if extremes := _extremes(own):
            yield (
                f"Extreme weights in arm {label!r}: {extremes}. Intervals may be too narrow. "
                f"{_remedy(fitted, own > 0)}"
            )
    yield from _method_warnings(fitted)


def unit_warnings(fitted: Fitted) -> Iterator[str]:
    subjects, has_weight = fitted.subjects, fitted.weighting.weight > 0
    if subjects.cluster is None:
        return
    unit = "cluster" if "cluster" in subjects.columns else "subject"
    for arm, label in enumerate(subjects.arms):
        if np.ptp(subjects.cluster[has_weight & (subjects.arm == arm)]) == 0:
            yield f"Arm {label!r} lies within one {unit}, so its standard errors mean nothing."
    if fitted.n_units < _FEW_CLUSTERS:
        yield f"With only {fitted.n_units} {unit}s, standard errors tend to be too small."


def _method_warnings(fitted: Fitted) -> Iterator[str]:
    """Of weights that are not what their options suggest."""
    subjects, analysis, model = fitted.subjects, fitted.data.analysis, fitted.data.analysis.model
    if subjects.learner is not None and not fitted.data.is_doubly_robust:
        yield (
            "With a classifier's scores and weights alone, the curves keep its errors as bias, "
            "which the intervals do not allow for. "
            + (
                'Use method="doubly-robust".'
                if isinstance(fitted.data, Cohort)
                else "Compare them with those of a parametric model."
            )
        )
    if analysis.max_weight is not None:
        shares = np.bincount(subjects.arm, _is_capped(fitted)) / np.bincount(
            subjects.arm, fitted.weighting.weight > 0
        )
        if shares.max() > _MANY_CAPPED:
            yield (
                f"max_weight={analysis.max_weight:g} lowers {shares.max():.0%} of the weights in "
                f"arm {subjects.arms[shares.argmax()]!r}, which can bring back much of the "
                "confounding. Look at the balance, and at the mean weight, which sets the scale."
            )
    if not isinstance(model, WeightModel) or is_built_in(model):
        return
    if analysis.estimand in ("att", "atc"):
        is_target = (subjects.arm == int(analysis.estimand == "att")) & subjects.has_weight
        factor = fitted.weighting.factor[: len(is_target)][is_target]
        if np.ptp(factor) > 1e-6 * factor.max():
            yield (
                f'estimand="{analysis.estimand}" changes none of the weights of {model!r}, and '
                "only names their population. That seems to be another, since the weights vary "
                "within its own arm."
            )
    if fitted.weighting.population is not None:
        size = fitted.data.case_weight @ fitted.weighting.population
        ratios = np.bincount(subjects.arm, fitted.weighting.weight) / size
        if (
            worst := ratios[np.abs(np.log(ratios)).argmax()]
        ) > _SCALE_OFF or worst < 1 / _SCALE_OFF:
            yield (
                f"An arm's weights add up to {worst:.3g} times the size of the population. Unless "
                "that is near 1, the doubly robust estimator needs its hazard models to be right."
            )


def _extremes(weight: Float[np.ndarray, " subject"]) -> str | None:
    size, whole = np.count_nonzero(weight), weight.sum()
    largest, effective = weight.max() / whole, whole**2 / np.einsum("i,i", weight, weight)
    if largest <= max(0.05, 10 / size) and effective >= size / 10:
        return None
    return (
        f"one subject carries {largest:.1%} of the weight, and {size:,} subjects count as "
        f"{effective:,.0f}"
    )


def _remedy(fitted: Fitted, in_arm: Bool[np.ndarray, " subject"]) -> str:
    """One that the fit allows, and that acts on the weights that are to blame."""
    subjects, analysis = fitted.subjects, fitted.data.analysis
    if subjects.case_weight is not None and (
        type(analysis.model) is Constant or _extremes(subjects.case_weight[in_arm])
    ):
        return "Check the sampling weights."
    if subjects.known_weight is not None:
        return "Revise the known weights."
    if isinstance(analysis.model, WeightModel):
        return (
            "Balance fewer covariates, or cap the weights with "
            f"{'max_weight=' if analysis.max_weight is None else 'a lower max_weight='}."
        )
    if analysis.estimand in ("overlap", "matching"):
        return "Few subjects could have had every arm, so the curves describe only those."
    return _milder_weights(analysis)


def scores_used(fitted: Fitted) -> Float[np.ndarray, "subject arm"]:
    if (scores := fitted.scores) is None:
        model = fitted.data.analysis.model
        source = title_of(model) if isinstance(model, WeightModel) else "known_weights"
        raise InputError(f"With {source} there are no propensity scores.")
    return scores


def count_truncated(fitted: Fitted) -> int:
    if not fitted.data.analysis.truncate:
        return 0
    clipped = np.any(scores_used(fitted) != fitted.weighting.propensity, axis=1)
    return int(np.count_nonzero(clipped & (fitted.weighting.weight > 0)))


def count_capped(fitted: Fitted) -> int:
    return 0 if fitted.data.analysis.max_weight is None else int(_is_capped(fitted).sum())


def _is_capped(fitted: Fitted) -> Bool[np.ndarray, " subject"]:
    weight, cap = fitted.weighting.weight, fitted.data.analysis.max_weight
    return (fitted.weighting.factor[: len(weight)] >= cap) & (weight > 0)
