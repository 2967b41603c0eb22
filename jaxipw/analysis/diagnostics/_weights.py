"""What to tell the user about weights that are fragile."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util.errors import InputError
from jaxipw._util.text import count, listing
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Analysis
from jaxipw.inputs import Subjects
from jaxipw.models import Constant, Status, WeightModel

_LOW_PROPENSITY = 0.01
_FEW_CLUSTERS = 20
# The arms that each estimand fills in with other people. The overlap estimand fills in none.
_WEIGHTED_UP = {"ate": slice(None), "att": slice(0, 1), "atc": slice(1, 2), "overlap": slice(0)}


def boundary_warnings(fitted: Fitted) -> Iterator[str]:
    solution, subjects = fitted.weighting.solution, fitted.subjects
    if solution.status != Status.BOUNDARY:
        return
    names = _to_blame(np.asarray(solution.at_boundary), subjects)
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


def _to_blame(at_boundary: Bool[np.ndarray, " subject"], subjects: Subjects) -> list[str]:
    names, columns = subjects.design.balance_columns()
    sampled = slice(None) if subjects.case_weight is None else subjects.case_weight > 0
    columns, at_boundary = columns[:, sampled], at_boundary[sampled]

    def has_level_at_boundary(column: Float[np.ndarray, " subject"]) -> bool:
        low, high = column == column.min(), column == column.max()
        return bool((low | high).all() and (at_boundary[low].all() or at_boundary[high].all()))

    levels = [
        name for name, column in zip(names, columns, strict=True) if has_level_at_boundary(column)
    ]
    if levels or not names:
        return levels
    return [names[np.argmax([abs(np.corrcoef(column, at_boundary)[0, 1]) for column in columns])]]


def overlap_warnings(
    propensity: Float[np.ndarray, "subject arm"] | None, subjects: Subjects, analysis: Analysis
) -> Iterator[str]:
    if propensity is None or analysis.truncate:
        return
    if subjects.case_weight is not None:
        propensity = propensity[subjects.case_weight > 0]
    for arm in range(len(subjects.arms))[_WEIGHTED_UP[analysis.estimand]]:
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
    # For the ATT or ATC, clipping also raises the many weights that are rightly near 0.
    if analysis.estimand != "ate":
        return 'Consider estimand="overlap", or keep only subjects who could have had either arm.'
    return 'Consider estimand="overlap"' + ("." if analysis.truncate else " or truncate=.")


def weight_warnings(fitted: Fitted) -> Iterator[str]:
    subjects, weight = fitted.subjects, fitted.weighting.weight
    for arm, label in enumerate(subjects.arms):
        own = weight * (subjects.arm == arm)
        if extremes := _extremes(own):
            yield (
                f"Extreme weights in arm {label!r}: {extremes}. Intervals may be too narrow. "
                f"{_remedy(fitted, own > 0)}"
            )
        if subjects.cluster is not None and np.ptp(subjects.cluster[own > 0]) == 0:
            yield f"Arm {label!r} lies within one cluster, so its standard errors mean nothing."
    if 0 < subjects.n_clusters < _FEW_CLUSTERS:
        yield f"With only {subjects.n_clusters} clusters, standard errors tend to be too small."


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
            'Balance fewer covariates, or consider propensity="logistic" with estimand="overlap".'
        )
    if analysis.estimand == "overlap":
        return "Few subjects could have had every arm, so the curves describe only those."
    return _milder_weights(analysis)


def scores_used(fitted: Fitted) -> Float[np.ndarray, "subject arm"]:
    if (scores := fitted.scores) is None:
        model = fitted.data.analysis.model
        source = model.title if isinstance(model, WeightModel) else "known_weights"
        raise InputError(f"With {source} there are no propensity scores.")
    return scores


def count_truncated(fitted: Fitted) -> int:
    if not fitted.data.analysis.truncate:
        return 0
    clipped = np.any(scores_used(fitted) != fitted.weighting.propensity, axis=1)
    return int(np.count_nonzero(clipped & (fitted.weighting.weight > 0)))
