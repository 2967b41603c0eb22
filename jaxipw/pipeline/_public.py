"""The public functions of theta and a cohort. They are those of `jaxipw.core`."""

from dataclasses import replace
from types import EllipsisType

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxipw._backend import require_float64, usual_rules
from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw.core import (
    AnyCohort,
    AnyData,
    Cohort,
    Histories,
    Thetas,
    as_assignment,
    as_times,
    check_weighting,
    cox_models,
    locate,
    mixed_incidence,
    quantities_of,
    supported,
    treatment_model,
    weighted,
    weighted_curves,
)
from jaxipw.models import (
    PropensityModel,
    Solution,
    Status,
    check_total,
    following,
    in_original_units,
    inverse,
    is_built_in,
)
from jaxipw.pipeline._analysis import FitStatus, estimate, fit_models, prepare

AnyModel = str | PropensityModel | None
Truncation = float | None | EllipsisType


@documented
def cif(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    *,
    model: AnyModel = None,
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
    model: AnyModel = None,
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
    model: AnyModel = None,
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
    model: AnyModel = None,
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
    model: AnyModel = None,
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
    model: AnyModel = None,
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
    model: AnyModel = None,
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
    return _checked(_separable_cif(theta, cohort, as_times(times), assigned), theta, cohort)


@documented
def log_rank(
    theta: PyTree,
    cohort: Cohort,
    *,
    model: AnyModel = None,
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
    model: AnyModel = None,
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
    chosen = _chosen(cohort, model, estimand, method, truncate)
    return _checked(chosen.case_weight * treatment_model(chosen).factor(theta), theta, chosen)


@documented
def fit_propensity(
    cohort: AnyCohort,
    start: PyTree = None,
    *,
    model: AnyModel = None,
    estimand: str | None = None,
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
    chosen = _chosen(cohort, model, estimand, method, truncate)
    solution, found = _fit_propensity(chosen, start)
    _checked(ravel_pytree(solution.theta)[0], found, chosen)
    return solution


def _chosen(
    cohort: AnyData, model: AnyModel, estimand: str | None, method: str | None, truncate: Truncation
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
    analysis = own.with_changes(model, estimand, method, truncate, n_arms=cohort.n_arms)
    chosen = replace(cohort, analysis=analysis)
    if isinstance(chosen, Cohort):
        chosen.checked()
    elif analysis.method != own.method:
        raise InputError(f"A multi-state cohort has no method but {own.method!r}.")
    else:
        check_weighting(chosen)
    return chosen


def _require(name: str, cohort: AnyCohort, call: str) -> None:
    if name not in quantities_of(cohort):
        kind = "a multi-state" if isinstance(cohort, Histories) else "a competing-risks"
        raise InputError(f"{call} is not defined for {kind} cohort.")
    supported(quantities_of(cohort)[name], cohort, call)


def _evaluate(name: str, theta: PyTree, cohort: AnyCohort, times: Float[Array, " time"]) -> Array:
    return _checked(_estimate(name, theta, cohort, times), theta, cohort)


def _checked(values: Array, theta: PyTree, cohort: AnyCohort) -> Array:
    """Outside `jit`, raise if they are NaN because a user's probabilities do not sum to 1."""
    model = cohort.analysis.model
    if is_built_in(model) or isinstance(values, jax.core.Tracer) or not np.isnan(values).any():
        return values
    assert isinstance(model, PropensityModel)
    if (scores := treatment_model(cohort).scores(theta)) is not None:
        check_total(model, scores.sum(axis=1))
    return values


@jax.jit(static_argnums=0)
@usual_rules()
def _estimate(name: str, theta: PyTree, cohort: AnyCohort, times: Float[Array, " time"]) -> Array:
    _require(name, cohort, name)
    thetas, failed = _with_cox(theta, cohort)
    values = estimate(quantities_of(cohort)[name], thetas, cohort, locate(cohort, times))
    return jnp.where((failed | jnp.isnan(times))[None, None], jnp.nan, values)


@jax.jit
@usual_rules()
def _separable_cif(
    theta: PyTree, cohort: Cohort, times: Float[Array, " time"], arms: Int[Array, " cause"]
) -> Array:
    thetas, failed = _with_cox(theta, cohort)
    values = mixed_incidence(weighted_curves(weighted(thetas, cohort)), times, arms[None])[0]
    in_range = jnp.all((arms >= 0) & (arms < cohort.n_arms))
    return jnp.where((~in_range | failed | jnp.isnan(times))[None], jnp.nan, values)


def _with_cox(theta: PyTree, cohort: AnyCohort) -> tuple[Thetas, Bool[Array, ""]]:
    """With the Cox models, unless the cohort has their hazards. Also whether any is invalid."""
    thetas = {"propensity": theta}
    failed = jnp.isnan(cohort.case_weight @ treatment_model(cohort).factor(theta))
    if cohort.cox or not cohort.has_cox:
        return thetas, failed
    found, solutions = fit_models(cox_models(jax.lax.stop_gradient(cohort)))
    thetas |= {name: following(model, found[name]) for name, model in cox_models(cohort).items()}
    return thetas, failed | FitStatus.of(solutions, cohort).failed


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
