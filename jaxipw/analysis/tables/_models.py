"""The fitted models' parameters, and each subject's weight, scores and influence."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxipw._util import limits
from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, one_of, warn
from jaxipw.analysis.diagnostics import boundary_warnings, scores_used
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables._collection import Imputations
from jaxipw.analysis.tables._strategies import decision_coefficients
from jaxipw.analysis.tables._tables import in_each_imputation
from jaxipw.analysis.variance import errors_of
from jaxipw.core import Cohort, curve_named
from jaxipw.inference import (
    TRANSFORMS,
    Linearised,
    Variance,
    critical_value,
    no_nudge,
    nudged,
    pooled,
)
from jaxipw.inputs import DesignMatrix
from jaxipw.models import Linear, WeightModel

_MODELS = "propensity", "censoring", "outcome", "target"


def coefficient_table(fits: Imputations, model: str, level: float) -> pd.DataFrame:
    critical_value(level)
    is_cox = one_of("model", model, _MODELS) in ("censoring", "outcome")
    has_decisions = fits[0].subjects.protocol is not None
    make = _of_decisions if has_decisions else _of_cox if is_cox else _of_weights
    each = in_each_imputation(lambda fitted: make(fitted, model), fits)
    (axes, estimate, se), pooling = each[0], {}
    if len(fits) > 1:
        designs = [_design_of(fitted, model) for fitted in fits]
        is_alike = all(other[0] == axes for other in each) and (
            model != "propensity" or _is_linear(fits[0])
        )
        if not (is_alike and all(map(designs[0].has_basis_of, designs[1:]))):
            raise InputError(
                "These coefficients do not mean the same in every imputation, as when a spline's "
                "knots move, so they cannot be pooled. Look at those of each fit."
            )
        result = pooled([Linearised(*one[1:], 1.0, 0.0) for one in each], TRANSFORMS["plain"])
        estimate, se = result[:2]
        pooling = {"df": result.df, "missing_information": result.missing_information}
    margin = critical_value(level, pooling.get("df")) * se
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    values = {"estimate": estimate, "se": se} | limits | pooling
    if has_decisions:  # whose models need not have the same terms
        return pd.DataFrame(
            {k: pd.Series(x, dtype=object if None in x else None) for k, x in axes.items()} | values
        )
    return tidy(axes, values)


def _design_of(fitted: Fitted, model: str) -> DesignMatrix:
    if (protocol := fitted.subjects.protocol) is not None:
        return protocol.periods.designs["covariates" if model == "propensity" else model]
    return fitted.cox_designs.get(model, fitted.subjects.design)


def _of_decisions(fitted: Fitted, model: str) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    labels, estimate, influence = decision_coefficients(fitted, model)
    return labels, estimate, _errors(influence, fitted)


def _is_linear(fitted: Fitted) -> bool:
    return isinstance(fitted.data.analysis.model, Linear)


def _of_weights(fitted: Fitted, model: str) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    data, subjects, theta = fitted.data, fitted.subjects, fitted.original_theta()
    has_odds = data.in_target is not None and not data.analysis.balances_to_target
    if model == "target" and not has_odds:
        raise InputError(
            "This fit has no model of being in a target. That needs the target's rows."
        )
    if model == "propensity" and not data.estimates_propensity:
        source = "known scores or weights" if subjects.learner is None else "CrossFit"
        raise InputError(f"With {source} there is no propensity model to report.")
    assert fitted.correction is not None
    influence = fitted.view().influence(fitted.thetas["propensity"], fitted.correction.influence)
    if has_odds:
        influence, of_target = np.split(influence, [-len(theta["target"])])
        if model == "target":
            per_unit = subjects.design.standardise.T
            se = _errors(per_unit @ of_target, fitted)
            return {"term": subjects.design.names}, per_unit @ theta["target"], se
        theta = theta["propensity"]
    for warning in boundary_warnings(fitted):
        warn(warning)
    se = _errors(influence, fitted)
    estimate = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(theta)])
    names = subjects.design.names[: len(data.design)]
    others = subjects.arms[0 if isinstance(data.analysis.model, WeightModel) else 1 :]
    by_feature = getattr(theta, "shape", None) in ((len(names),), (len(names), len(others)))
    if by_feature and (_is_linear(fitted) or len(others) == 1):
        shape = len(names), len(others)
        return {"arm": others, "term": names}, estimate.reshape(shape).T, se.reshape(shape).T
    return {"arm": others if len(others) == 1 else [None], "term": _leaf_names(theta)}, estimate, se


def _leaf_names(theta: PyTree) -> list[str]:
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "theta")
        + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(theta)
        for index in np.ndindex(leaf.shape)
    ]


def _of_cox(fitted: Fitted, model: str) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    design = fitted.cox_designs.get(model)
    if design is None or len(design.names) == 1:
        raise InputError(f"This fit has no {model} model with covariates. Give {model}= to fit.")
    for warning in fitted.cox_at_limit[model]:
        warn(warning)
    cohort = fitted.weighted
    assert isinstance(cohort, Cohort)
    influence = fitted.run(_cox_influence, cohort, model, passes=1)
    errors = _errors(influence[..., : fitted.sizes[0]], fitted)
    per_unit = design.standardise.diagonal()[1:]
    estimate, se = (
        np.swapaxes(x, 0, 1) * per_unit for x in (cohort.cox[model].coefficients, errors)
    )
    axes = {"arm": fitted.subjects.arms} | (fitted.labels if model == "outcome" else {})
    if (se == 0).any():
        warn(f"Some {model} coefficients are NaN, because their arm has no such events.")
    estimate, se = (np.where(se == 0, np.nan, x) for x in (estimate, se))
    return axes | {"term": design.names[1:]}, estimate, se


def _cox_influence(cohort: Cohort, model: str) -> Float[Array, "cause arm feature subject"]:
    def coefficients(nudge: Array) -> Array:
        return nudged(cohort, nudge, Variance.CORRECTED).cox[model].coefficients

    return jax.jacrev(coefficients)(no_nudge(cohort))


def _errors(
    influence: Float[np.ndarray, "... subject"], fitted: Fitted
) -> Float[np.ndarray, "..."]:
    if (cluster := fitted.subjects.sample.cluster) is not None:
        influence = np.apply_along_axis(lambda row: np.bincount(cluster, row), -1, influence)
    return np.linalg.norm(influence, axis=-1)


def weight_series(fitted: Fitted) -> pd.Series:
    weight = fitted.weighting.weight * fitted.weighting.weight_unit
    weight = _on_input(fitted, weight)
    if fitted.subjects.set_aside is not None:
        weight[fitted.subjects.set_aside] = 0
    return pd.Series(weight, fitted.subjects.input_index, name="weight")


def score_frame(fitted: Fitted) -> pd.DataFrame:
    scores = _on_input(fitted, np.array(scores_used(fitted)))
    return pd.DataFrame(
        scores, fitted.subjects.input_index, pd.Index(fitted.subjects.arms, name="arm")
    )


def influence_frame(fitted: Fitted, times: Any, of: str | None, variance: str) -> pd.DataFrame:
    quantity, subjects = curve_named(of, fitted.data), fitted.subjects
    grid = fitted.grid(times, quantity)
    by_curve = {quantity.axis: fitted.labels[quantity.axis]} if quantity.axis else {}
    axes: dict[str, Any] = {"arm": subjects.arms, **by_curve, "time": grid.shown}
    cells = int(np.prod([len(labels) for labels in axes.values()]))
    if cells * len(subjects.sample.arm) > limits.MAX_INFLUENCE_CELLS:
        raise InputError(
            f"The influence of {len(subjects.sample.arm):,} subjects on {cells:,} estimates is "
            f"past the limit of {limits.MAX_INFLUENCE_CELLS:,} numbers. Ask for fewer times."
        )
    influence = errors_of(fitted, grid, variance).influence(quantity)
    if (late := grid.at > fitted.axis_of(quantity).known_until[:, :, None]).any():
        warn("Some times are past the end of an arm's follow-up, so their influence is NaN.")
        influence = np.where(late[:, None], np.nan, influence)
    columns = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    rows, index = influence.swapaxes(0, 1).reshape(-1, cells), subjects.sample.index
    if subjects.protocol is not None:
        return (
            pd.DataFrame(rows, index, columns)
            .groupby(level=0)
            .sum(min_count=1)
            .reindex(subjects.protocol.periods.people.index)
        )
    if subjects.kept is not None and subjects.set_aside is not None:
        listed = subjects.kept | subjects.set_aside
        own, others = np.split(rows, [len(subjects.arm)])
        rows = np.concatenate([_on_input(fitted, own, 0)[listed], others])
        index = subjects.input_index[listed]
        index = index.append(subjects.sample.index[-len(others) :]) if len(others) else index
    return pd.DataFrame(rows, index, columns, copy=False)


def _on_input(fitted: Fitted, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """With the rows that were not kept put back."""
    kept = fitted.subjects.kept
    if kept is None:
        return values
    every = np.full((len(kept), *values.shape[1:]), fill, float)
    every[kept] = values
    return every
