"""From the options of one analysis, and a look at the design's data, to a checked plan."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import code_digest, explained, lacks_reverse_mode, name_of
from jaxipw._util import limits
from jaxipw._util.errors import InputError, one_of, warn, whole_number
from jaxipw._util.limits import at_most, bounded
from jaxipw.core import Analysis, Cohort, Estimates, Quantity, models_of, supported, with_hazards
from jaxipw.models import PropensityModel, check_totals
from jaxipw.pipeline import UserEstimator, fit_models
from jaxipw.simulation._designs import Data
from jaxipw.simulation._grid import Choices
from jaxipw.simulation._pilot import Pilot
from jaxipw.simulation._plan import Columns, Plan
from jaxipw.simulation._procedures import EVIDENCE, PROCEDURES

Times = Float[np.ndarray, " time"]

_CALL = "estimator(theta, cohort, times)"


def make_plan(
    analysis: Choices, pilot: Pilot, quantity: Quantity, truth: np.ndarray | None
) -> Plan:
    """Without any estimator of the user's, which `with_own` adds."""
    data, n = pilot.data, pilot.sampler.n
    n_arms, n_causes = _dimensions(data, truth, quantity)
    width = 0 if data.covariates is None else data.covariates.shape[-1]
    chosen = range(width) if analysis.covariates is None else analysis.covariates
    seen = _columns("covariates", chosen, width) or ()
    sizes: dict[str, Any] = {"n_arms": n_arms, "n_features": len(seen) + 1}
    checked = Analysis.checked(*analysis[:6], has_target=analysis.target is not None, **sizes)
    if analysis.target is not None and not seen:
        raise InputError("target= needs covariates, on which the subjects are made like it.")
    checked.require_fit(has_covariates=bool(seen))
    bootstrap = whole_number("bootstrap", analysis.bootstrap, least=0)
    at_most(limits.MAX_RESAMPLES, bootstrap, "The resamples of a data set", "Lower bootstrap.")
    return Plan(
        sampler=pilot.sampler,
        n_arms=n_arms,
        n_causes=n_causes,
        analysis=checked.traced(len(seen) + 1, n_arms, n),
        covariates=seen,
        censoring=_columns("censoring", analysis.censoring, width),
        outcome=_columns("outcome", analysis.outcome, width),
        procedures=_procedures(analysis, data, quantity),
        bootstrap=bootstrap,
        quantity=quantity,
        has_case_weights=any(
            x is not None for x in (data.case_weight, checked.trim, analysis.target)
        ),
    )


def check_data(plan: Plan, pilot: Pilot, target: Any) -> None:
    """Compiled code could only turn a bad value into a failed replicate. Here it can be named."""
    try:
        cohort = plan.cohort(pilot.first, replace(plan.analysis, trim=None))
    except InputError as error:
        raise InputError(f"In the design: {error}") from None
    supported(plan.quantity, cohort, f"of={plan.quantity.name!r}")
    if not (target is None or isinstance(target, Data)):
        replace(cohort, target_means=target).checked()
    if isinstance(plan.analysis.frozen, PropensityModel):
        check_totals(plan.analysis.frozen, cohort.design, plan.n_arms)
    scores = pilot.data.propensity
    if scores is not None and not (
        scores.shape[2:] == (plan.n_arms,)
        and np.all(scores >= 0)
        and np.allclose(scores.sum(axis=2), 1)
    ):
        raise InputError(
            "The design's propensity must be the probability of arm 1 of two, or have a column of "
            f"probabilities for each of {plan.n_arms} arms."
        )


def with_own(plan: Plan, analysis: Choices, pilot: Pilot, target: Any, times: Times) -> Plan:
    """Try the user's estimator on the shapes of what it will be given."""
    curves: list[tuple[int, ...]] = [plan.shape(len(times))] if plan.is_curve else []
    curves += [(plan.n_arms, len(times))] if plan.quantity.axis is None else []
    if not callable(analysis.estimator):
        raise InputError(
            f"estimator must be a function, as in {_CALL}, not {analysis.estimator!r}."
        )
    function, title = (
        partial(_as_estimates, analysis.estimator, curves),
        name_of(analysis.estimator),
    )
    shapes = []

    def tried(is_oracle: bool) -> UserEstimator:
        def arguments(data: Data) -> tuple[Any, Cohort]:
            cohort = plan.cohort(data, plan.analysis, target, is_oracle)
            thetas, _ = fit_models(models_of(cohort))
            return thetas["propensity"], with_hazards(thetas, cohort)

        theta, cohort = jax.eval_shape(arguments, pilot.first)
        with explained(f"The estimator {title}", _CALL):
            code = code_digest(function, theta, cohort, times)
            shapes.append(
                jax.eval_shape(partial(_returned, analysis.estimator), theta, cohort, times).shape
            )
        return UserEstimator(function, code, title, _is_reversible(function, theta, cohort, times))

    own, procedures = tried(is_oracle=False), plan.procedures
    try:
        if "oracle" in procedures:
            own = replace(own, code=(own.code, tried(is_oracle=True).code))
    except InputError as error:
        problem = (
            f"The oracle has the true scores and an empty theta, on which the estimator {title} "
            "fails. Take its weights from jaxipw.core.weights, or name the other procedures."
        )
        if analysis.procedures is not None:
            raise InputError(problem) from error
        warn(f"{problem} It is left out.")
        procedures = tuple(name for name in procedures if name != "oracle")
    own_shape = None if shapes[0] in curves else shapes[0]
    if own_shape is not None and "weighted-aj" in procedures:
        raise InputError(f"The weighted-aj procedure gives curves, and {title} does not.")
    return replace(plan, own=own, own_shape=own_shape, procedures=procedures)


def _returned(function: Any, *arguments: Any) -> Any:
    values = function(*arguments)
    return jnp.asarray(values) if isinstance(values, list) else values


def _as_estimates(function: Any, curves: list[tuple[int, ...]], *arguments: Any) -> Estimates:
    """A number or a vector is laid out as one arm's one curve."""
    values, title = _returned(function, *arguments), name_of(function)
    shape = getattr(values, "shape", None)
    if shape not in curves and not (shape is not None and len(shape) < 2 and values.size):
        got = type(values).__name__ if shape is None else f"shape {shape}"
        array = f", or arms by causes by times of shape {curves[0]}" if curves else ""
        raise InputError(
            f"The estimator {title} must return a number or a vector{array}, not {got}."
        )
    if not jnp.issubdtype(values.dtype, jnp.floating):
        raise InputError(f"The estimator {title} must return floats, not {values.dtype}.")
    return jnp.asarray(values, float).reshape(curves[0] if shape in curves else (1, 1, -1))


def _is_reversible(function: Callable[..., Estimates], *arguments: Any) -> bool:
    def slope(theta: PyTree, cohort: Cohort, times: Times) -> Array:
        return jax.grad(
            lambda weight: function(theta, cohort.with_case_weight(weight), times).sum()
        )(cohort.case_weight)

    try:
        jax.eval_shape(slope, *arguments)
    except ValueError as error:
        if not lacks_reverse_mode(error):
            raise
        return False
    return True


def numbers_stored(plan: Plan, replicates: int, n_times: int) -> int:
    """Raises if one data set is already too much."""
    cells = math.prod(plan.shape(n_times))
    what, remedy = "The resamples times the estimates of a data set", "Lower bootstrap."
    at_most(limits.MAX_INFLUENCE_CELLS, plan.bootstrap * cells, what, remedy)
    what, remedy = "The subjects in a data set times the times", "Ask for fewer times."
    at_most(limits.MAX_DESIGN_CELLS, plan.n * n_times, what, remedy)
    return replicates * cells * (3 * len(plan.procedures) + len(EVIDENCE))


def _dimensions(data: Data, truth: np.ndarray | None, quantity: Quantity) -> tuple[int, int]:
    def largest(*fields: Any) -> int:
        return max(int(np.max(x, where=np.isfinite(x), initial=1)) for x in fields if x is not None)

    arms, causes = largest(data.arm) + 1, largest(data.status, data.potential_status)
    if arms > limits.MAX_ARMS or causes > limits.MAX_CAUSES:
        raise InputError(
            f"The design has {arms} arms and {causes} causes. The limits are {limits.MAX_ARMS} "
            f"and {limits.MAX_CAUSES}. Number arms from 0 and causes from 1."
        )
    if truth is None:
        return arms, causes
    if len(truth) != arms or (truth.shape[1] < causes if quantity.axis else truth.shape[1] > 1):
        raise InputError(
            f"truth has shape {truth.shape}, but the design has {arms} arms and {causes} causes."
        )
    return arms, max(causes, truth.shape[1])


def _columns(option: str, positions: Any, width: int) -> Columns:
    if positions is None:
        return None
    listed = tuple(bounded(option, positions)) if isinstance(positions, Iterable) else (None,)
    valid = all(
        isinstance(k, Integral) and not isinstance(k, bool) and 0 <= int(k) < width for k in listed
    )
    if not valid or len(set(listed)) < len(listed):
        raise InputError(
            f"{option} must list distinct positions among the design's {width} covariates, counted "
            f"from 0, not {positions!r}."
        )
    return tuple(map(int, listed))


def _procedures(analysis: Choices, data: Data, quantity: Quantity) -> tuple[str, ...]:
    asked, bootstrap = analysis.procedures, analysis.bootstrap
    if bootstrap == 1:
        raise InputError("bootstrap must be 0, or at least 2 resamples for a standard error.")
    needs = {}
    if data.propensity is None:
        needs["oracle"] = "a design that returns propensity"
    if not bootstrap:
        needs["bootstrap"] = "bootstrap=, the number of resamples"
    if not quantity.is_curve:
        needs["weighted-aj"] = "a curve to estimate"
    if analysis.target is not None:
        needs["oracle"] = "true weights, which are unknown with a target"
    if asked is None:
        only_if_named = (
            {"jackknife"} if analysis.estimator is None else {"jackknife", "weighted-aj"}
        )
        return tuple(x for x in PROCEDURES if x not in needs and x not in only_if_named)
    listed = asked if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    names = [one_of("procedures", name, PROCEDURES) for name in bounded("procedures", listed)]
    for name in names:
        if name in needs:
            raise InputError(f"The {name} procedure needs {needs[name]}.")
    if not names or (bootstrap and "bootstrap" not in names):
        raise InputError(
            'procedures must name at least one, and "bootstrap" if bootstrap= is given.'
        )
    return tuple(name for name in PROCEDURES if name in names)
