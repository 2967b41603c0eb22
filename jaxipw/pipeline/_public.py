"""The curves of `jaxipw.core`, as public functions of theta and a cohort."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxipw._backend import usual_rules
from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw.core import (
    AnyCohort,
    Cohort,
    Histories,
    Thetas,
    as_assignment,
    as_times,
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
    following,
)
from jaxipw.pipeline._analysis import FitStatus, estimate, fit_models
from jaxipw.pipeline._public_weights import (
    AnyEstimand,
    AnyModel,
    Truncation,
    checked_values,
    with_choices,
)


@documented
def cif(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
        "cif", theta, with_choices(cohort, model, estimand, method, truncate), as_times(times)
    )


@documented
def cumulative_hazard(
    theta: PyTree,
    cohort: AnyCohort,
    times: ArrayLike,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
    chosen = with_choices(cohort, model, estimand, method, truncate)
    return _evaluate("cumulative_hazard", theta, chosen, as_times(times))


@documented
def survival(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
    chosen = with_choices(cohort, model, estimand, method, truncate)
    return _evaluate("survival", theta, chosen, as_times(times))[:, 0]


@documented
def time_lost(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
    chosen = with_choices(cohort, model, estimand, method, truncate)
    return _evaluate("time_lost", theta, chosen, as_times(times))


@documented
def occupation(
    theta: PyTree,
    cohort: Histories,
    times: ArrayLike,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
    chosen = with_choices(cohort, model, estimand, method, truncate)
    return _evaluate("occupation", theta, chosen, as_times(times))


@documented
def time_in_state(
    theta: PyTree,
    cohort: Histories,
    times: ArrayLike,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
    chosen = with_choices(cohort, model, estimand, method, truncate)
    return _evaluate("time_in_state", theta, chosen, as_times(times))


@documented
def separable_cif(
    theta: PyTree,
    cohort: Cohort,
    times: ArrayLike,
    arms: ArrayLike,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
    cohort = with_choices(cohort, model, estimand, method, truncate)
    _require("separable_effects", cohort, "separable_cif")
    assigned = as_assignment(arms, cohort.n_causes, cohort.n_arms)
    return checked_values(_separable_cif(theta, cohort, as_times(times), assigned), theta, cohort)


@documented
def log_rank(
    theta: PyTree,
    cohort: Cohort,
    *,
    model: AnyModel = None,
    estimand: AnyEstimand = None,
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
    chosen = with_choices(cohort, model, estimand, method, truncate)
    return _evaluate("log_rank", theta, chosen, jnp.zeros(1))[:, :, 0]


def _require(name: str, cohort: AnyCohort, call: str) -> None:
    if name not in quantities_of(cohort):
        kind = "a multi-state" if isinstance(cohort, Histories) else "a competing-risks"
        raise InputError(f"{call} is not defined for {kind} cohort.")
    supported(quantities_of(cohort)[name], cohort, call)


def _evaluate(name: str, theta: PyTree, cohort: AnyCohort, times: Float[Array, " time"]) -> Array:
    return checked_values(_estimate(name, theta, cohort, times), theta, cohort)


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
