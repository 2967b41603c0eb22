"""The public functions of theta and a cohort. Each is the two stages, one after the other."""

from dataclasses import replace
from types import EllipsisType
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxipw._backend import require_float64, usual_rules
from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw.core import _treatment
from jaxipw.core._arrays import as_assignment, as_times
from jaxipw.core._cohort import Cohort, check_weighting
from jaxipw.core._estimator import Estimator
from jaxipw.core._evaluate import AnyCohort, evaluate, locate, quantities_of, supported
from jaxipw.core._histories import Histories
from jaxipw.core._models import follow_cox, solve_cox, solve_propensity
from jaxipw.core._treatment import AnyData, weighted_at
from jaxipw.core.estimators._nelson_aalen import weighted_curves
from jaxipw.core.estimators._separable import mixed_incidence
from jaxipw.propensity import PropensityModel, Solution, Status

Model = str | PropensityModel | None
Truncation = float | None | EllipsisType


@documented
def cif(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "arm cause time"]:
    """Each cause's cumulative incidence had everyone been in each arm.

    Like every curve of the core, it stays at its last value after an arm's follow-up ends.

    Args:
        $core
        times: A vector of times.
        $choices

    Returns:
        An array of arms by causes by times.

    Examples:
        $cohort
        >>> print(core.cif(theta, cohort, [4.5])[:, :, 0].round(3))
        [[0.42  0.   ]
         [0.303 0.145]]
    """
    return _evaluate(
        "cif", theta, _chosen(cohort, model, estimand, method, truncate), as_times(times)
    )


@documented
def cumulative_hazard(
    theta: PyTree,
    cohort: AnyCohort,
    times: ArrayLike,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "arm cause time"]:
    """The weighted Nelson-Aalen estimate of the cumulative hazard of each cause or transition.

    Args:
        $core
        times: A vector of times.
        $choices

    Returns:
        An array of arms by causes, or transitions, by times.

    Examples:
        $cohort
        >>> print(core.cumulative_hazard(theta, cohort, [4.5])[:, :, 0].round(3))
        [[0.767 0.   ]
         [0.5   0.333]]
    """
    chosen = _chosen(cohort, model, estimand, method, truncate)
    return _evaluate("cumulative_hazard", theta, chosen, as_times(times))


@documented
def survival(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "arm time"]:
    """The probability of being free of every event.

    Args:
        $core
        times: A vector of times.
        $choices

    Returns:
        An array of arms by times.

    Examples:
        $cohort
        >>> print(core.survival(theta, cohort, [2.5, 4.5]).round(3))
        [[0.846 0.465]
         [0.607 0.435]]
    """
    chosen = _chosen(cohort, model, estimand, method, truncate)
    return _evaluate("survival", theta, chosen, as_times(times))[:, 0]


@documented
def time_lost(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "arm cause time"]:
    """The restricted mean time lost: the integral of the incidence from 0 to each time.

    Args:
        $core
        times: A vector of times.
        $choices

    Returns:
        An array of arms by causes by times.

    Examples:
        $cohort
        >>> print(core.time_lost(theta, cohort, [4.5])[:, :, 0].round(3))
        [[0.492 0.   ]
         [1.061 0.217]]
    """
    chosen = _chosen(cohort, model, estimand, method, truncate)
    return _evaluate("time_lost", theta, chosen, as_times(times))


@documented
def occupation(
    theta: PyTree,
    cohort: Histories,
    times: ArrayLike,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "arm state time"]:
    """The probability of being in each state, for the cohort of a multi-state fit.

    Args:
        $core
        times: A vector of times.
        $choices

    Returns:
        An array of arms by states by times.

    Examples:
        $stays
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(jaxipw.core.occupation(fit.theta, fit.cohort, [1825])[:, :, 0].round(3))
        [[0.417 0.164 0.419]
         [0.52  0.176 0.304]]
    """
    chosen = _chosen(cohort, model, estimand, method, truncate)
    return _evaluate("occupation", theta, chosen, as_times(times))


@documented
def time_in_state(
    theta: PyTree,
    cohort: Histories,
    times: ArrayLike,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "arm state time"]:
    """The restricted mean time spent in each state, for the cohort of a multi-state fit.

    Args:
        $core
        times: A vector of times.
        $choices

    Returns:
        An array of arms by states by times.

    Examples:
        $stays
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(jaxipw.core.time_in_state(fit.theta, fit.cohort, [1825])[:, :, 0].round())
        [[1187.  426.  212.]
         [1336.  346.  143.]]
    """
    chosen = _chosen(cohort, model, estimand, method, truncate)
    return _evaluate("time_in_state", theta, chosen, as_times(times))


@documented
def separable_cif(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    arms: ArrayLike,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "cause time"]:
    """The cumulative incidence when each cause takes its hazard from an arm of its own.

    Args:
        $core
        times: A vector of times.
        arms: For each cause in turn, the arm whose hazard it has.
        $choices

    Returns:
        An array of causes by times.

    Examples:
        $cohort
        >>> print(core.separable_cif(theta, cohort, [4.5], arms=[1, 0])[:, 0].round(3))
        [0.303 0.   ]
    """
    cohort = _chosen(cohort, model, estimand, method, truncate)
    _require("separable_effects", cohort, "separable_cif")
    assigned = as_assignment(arms, cohort.n_causes, cohort.n_arms)
    return _separable_cif(theta, cohort, as_times(times), assigned)


@documented
def log_rank(
    theta: PyTree,
    cohort: Cohort,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Float[Array, "arm cause"]:
    """Weighted observed minus expected events: the numerator of the log-rank test.

    Args:
        $core
        $choices

    Returns:
        An array of arms by causes.

    Examples:
        $cohort
        >>> print(core.log_rank(theta, cohort).round(3))
        [[-0.413 -0.833]
         [ 0.413  0.833]]
    """
    chosen = _chosen(cohort, model, estimand, method, truncate)
    return _evaluate("log_rank", theta, chosen, jnp.zeros(1))[:, :, 0]


@documented
@usual_rules()
def weights(
    theta: PyTree,
    cohort: AnyCohort,
    *,
    model: Model = None,
    estimand: str | None = None,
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
    return _treatment.weights(theta, _chosen(cohort, model, estimand, method, truncate))


@documented
def fit_propensity(
    cohort: AnyCohort,
    start: PyTree = None,
    *,
    model: Model = None,
    estimand: str | None = None,
    method: str | None = None,
    truncate: Truncation = ...,
) -> Solution:
    """Fit the propensity model. Check the `status` of the result: compiled code cannot raise.

    `theta` can be differentiated in the case weights and the covariates.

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
    return _fit_propensity(_chosen(cohort, model, estimand, method, truncate), start)


def _chosen(
    cohort: AnyData, model: Model, estimand: str | None, method: str | None, truncate: Truncation
) -> AnyData:
    require_float64()
    if not isinstance(cohort, AnyCohort):
        raise InputError(
            f"cohort must be a Cohort, not a {type(cohort).__name__}. "
            "Take fit.cohort, or build one with Cohort.from_arrays."
        )
    if (model, estimand, method, truncate) == (None, None, None, ...):
        return cohort
    own = cohort.estimator
    estimator = Estimator.checked(
        own.model if model is None else model,
        own.estimand if estimand is None else estimand,
        own.method if method is None else method,
        None if truncate is ... else truncate,
        n_arms=cohort.n_arms,
    )
    kept: dict[str, Any] = {"frozen": own.frozen} if model is None else {}
    kept |= {"truncate": own.truncate} if truncate is ... else {}
    chosen = replace(cohort, estimator=replace(estimator, **kept))
    if isinstance(chosen, Cohort):
        chosen.checked()
    elif estimator.method != own.method:
        raise InputError(f"A multi-state cohort has no method but {own.method!r}.")
    else:
        check_weighting(chosen)
    return chosen


def _require(name: str, cohort: AnyCohort, call: str) -> None:
    if name not in quantities_of(cohort):
        kind = "a multi-state" if isinstance(cohort, Histories) else "a competing-risks"
        raise InputError(f"{call} is not defined for {kind} cohort.")
    supported(quantities_of(cohort)[name], cohort, call)


@jax.jit(static_argnums=0)
@usual_rules()
def _evaluate(name: str, theta: PyTree, cohort: AnyCohort, times: Float[Array, " time"]) -> Array:
    _require(name, cohort, name)
    values = evaluate(quantities_of(cohort)[name], _weighted(theta, cohort), locate(cohort, times))
    return jnp.where(jnp.isnan(times + cohort.case_weight[0])[None, None], jnp.nan, values)


@jax.jit
@usual_rules()
def _separable_cif(
    theta: PyTree, cohort: Cohort, times: Float[Array, " time"], arms: Int[Array, " cause"]
) -> Array:
    values = mixed_incidence(weighted_curves(_weighted(theta, cohort)), times, arms[None])[0]
    in_range = jnp.all((arms >= 0) & (arms < cohort.n_arms))
    return jnp.where((in_range & ~jnp.isnan(times + cohort.case_weight[0]))[None], values, jnp.nan)


def _weighted(theta: PyTree, data: AnyData) -> AnyData:
    """The first stage, with any Cox models. Those are NaN if their fit fails."""
    if not (isinstance(data, Cohort) and data.has_cox):
        return weighted_at(theta, data)
    if data.cox_rule == "hold":  # a mean of terms then holds the population too
        return weighted_at(jax.lax.stop_gradient(theta) if data.is_mean_of_terms else theta, data)
    fitted, reports = (
        (data, {}) if data.cox_rule == "follow" else solve_cox(jax.lax.stop_gradient(data))
    )
    failed = sum(jnp.any(report.status >= Status.SINGULAR) for report in reports.values())
    cox = follow_cox(replace(data, cox=fitted.cox), data.case_weight).cox
    spoilt = jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), cox)
    return weighted_at(theta, replace(data, cox=spoilt))


@jax.jit
@usual_rules()
def _fit_propensity(cohort: AnyCohort, start: PyTree) -> Solution:
    fixed = jax.lax.stop_gradient(cohort)
    solution = solve_propensity(fixed, jax.lax.stop_gradient(start))
    if not cohort.estimates_propensity:
        return solution
    # The solved equation is differentiated, not the iterations.
    root, unravel = ravel_pytree(solution.theta)
    sensitivity = fixed.equations(solution.theta).inverse_jacobian()
    step = sensitivity @ cohort.equations(solution.theta).mean(root)
    moved = root - (step - jax.lax.stop_gradient(step))
    return solution._replace(theta=unravel(jnp.where(jnp.isfinite(step), moved, root)))
