"""The first stage of `jaxipw.core`: the choices that a call makes, theta, scores and weights."""

from collections.abc import Callable
from dataclasses import replace
from types import EllipsisType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import require_float64, usual_rules
from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw.core import (
    AnyCohort,
    AnyData,
    Cohort,
    check_weighting,
    treatment_model,
)
from jaxipw.models import (
    PropensityModel,
    Solution,
    Status,
    TreatmentModel,
    check_total,
    following,
    in_original_units,
    inverse,
    is_built_in,
    title_of,
)
from jaxipw.pipeline._analysis import prepare

AnyModel = str | TreatmentModel | None
AnyEstimand = str | Callable[..., Any] | None
Truncation = float | None | EllipsisType


@documented
@usual_rules()
def weights(
    theta: PyTree,
    cohort: AnyCohort,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, " subject"]:
    """Each subject's case weight times their balancing weight.

    Args:
        $core
        $choices

    Returns:
        A vector in the order of the subjects.

    Examples:
        $cohort
        >>> print(core.weights(theta, cohort).round(3))
        [4.    1.333 1.333 1.333 1.333 1.333 1.333 4.   ]
    """
    chosen = with_choices(cohort, model, estimand, method, truncate)
    return checked_values(chosen.case_weight * treatment_model(chosen).factor(theta), theta, chosen)


@documented
@usual_rules()
def propensity_scores(
    theta: PyTree,
    cohort: AnyCohort,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "subject arm"]:
    """Each subject's probability of each arm, after any truncation.

    Args:
        $core
        $choices

    Returns:
        An array of subjects by arms.

    Examples:
        $cohort
        >>> print(core.propensity_scores(theta, cohort)[3:5].round(3))
        [[0.75 0.25]
         [0.25 0.75]]
    """
    chosen = with_choices(cohort, model, estimand, method, truncate)
    if (scores := treatment_model(chosen).scores(theta)) is None:
        if chosen.decisions is not None:
            raise InputError(
                "A strategy has no single propensity score. See fit.propensity_scores."
            )
        source = title_of(chosen.analysis.model) if chosen.estimates_propensity else "known_weights"
        raise InputError(f"With {source} there are no propensity scores.")
    return jnp.asarray(scores)


@documented
def fit_propensity(
    cohort: AnyCohort,
    start: PyTree = None,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Solution:
    """Fit the propensity model. Check the `status` of the result: compiled code cannot raise.

    `theta` can be differentiated, to any order, in the case weights, the covariates and a penalty.

    Args:
        cohort: The data, such as `fit.cohort`.
        start: Where the parameters start. By default, the model's `init`.
        $choices

    Returns:
        A `jaxipw.propensity.Solution`.

    Examples:
        $cohort
        >>> print(core.fit_propensity(cohort).theta.round(3))
        [-1.099  2.197]
    """
    chosen = with_choices(cohort, model, estimand, method, truncate)
    solution, found = _fit_propensity(chosen, start)
    checked_values(ravel_pytree(solution.theta)[0], found, chosen)
    return solution


def with_choices(
    cohort: AnyData,
    model: AnyModel,
    estimand: AnyEstimand,
    method: str | None,
    truncate: Truncation,
) -> AnyData:
    require_float64()
    if not isinstance(cohort, AnyCohort):
        raise InputError(
            f"cohort must be a Cohort, not a {type(cohort).__name__}. "
            "Take fit.cohort, or build one with Cohort.from_arrays."
        )
    if model is None and estimand is None and method is None and truncate is ...:
        return cohort
    own = cohort.analysis
    if cohort.decisions is not None and not (model is estimand is None and truncate is ...):
        raise InputError("The cohort of a fit of strategies keeps its weights. Give only method=.")
    sizes = {"n_arms": cohort.n_arms, "n_features": len(cohort.design)}
    analysis = own.with_changes(model, estimand, method, truncate, **sizes)
    chosen = replace(cohort, analysis=analysis)
    if isinstance(chosen, Cohort):
        chosen.checked()
    elif analysis.method != own.method:
        raise InputError(f"A multi-state cohort has no method but {own.method!r}.")
    else:
        check_weighting(chosen)
    return chosen


def checked_values(values: Array, theta: PyTree, cohort: AnyCohort) -> Array:
    """Outside `jit`, raise if they are NaN because a user's probabilities do not sum to 1."""
    model = cohort.analysis.model
    if is_built_in(model) or isinstance(values, jax.core.Tracer) or not np.isnan(values).any():
        return values
    if (scores := treatment_model(cohort).scores(theta, truncated=False)) is not None:
        assert isinstance(model, PropensityModel)
        check_total(model, scores.sum(axis=1))
    return values


@jax.jit
@usual_rules()
def _fit_propensity(cohort: AnyCohort, start: PyTree) -> tuple[Solution, PyTree]:
    """Also theta as it was found, before a bad setting or total of scores makes it NaN."""
    (data, rescaled), model = prepare(cohort), cohort.analysis.model
    if start is not None and rescaled is not None:
        start = in_original_units(model, start, inverse(rescaled))
    fixed = treatment_model(jax.lax.stop_gradient(data))
    solution = fixed.solve(jax.lax.stop_gradient(start))
    theta = in_original_units(model, following(treatment_model(data), solution.theta), rescaled)
    is_invalid = jnp.isnan(sum(jax.tree.leaves(cohort.analysis)))
    if not is_built_in(model):
        is_invalid |= jnp.isnan(jnp.sum(fixed.factor(solution.theta)))
    spoilt = jax.tree.map(lambda leaf: jnp.where(is_invalid, jnp.nan, leaf), theta)
    status = jnp.where(is_invalid, Status.NOT_CONVERGED, solution.status)
    return Solution(spoilt, status, solution.at_boundary), theta
