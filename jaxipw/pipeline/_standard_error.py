"""Corrected errors of any function of theta and a cohort, for a user's own compiled code."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import lacks_reverse_mode, name_of, require_float64, usual_rules
from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw.core import AnyCohort, Estimates, cox_models
from jaxipw.inference import Variance
from jaxipw.models import in_original_units, inverse
from jaxipw.pipeline._analysis import FitStatus, UserEstimator, UserView, fit_models, prepare
from jaxipw.pipeline._moments import correction_of, moments


@documented
def standard_error(
    function: Callable[..., PyTree], theta: PyTree, cohort: AnyCohort, *args: Any
) -> PyTree:
    """The standard errors of `function(theta, cohort, *args)`, corrected for every fitted model.

    They are those of `fit.estimate`, and so allow for clusters and case weights. Each call outside
    `jit` compiles afresh, so put a loop's calls under `jit` or `vmap`.

    Args:
        function: It returns floats: a number, an array, or a pytree of those.
        theta: The fitted parameters for this cohort, as from `fit_propensity`.
        cohort: The data, such as `fit.cohort`.
        *args: Further arguments of the function.

    Returns:
        An error for each of the function's results, in the same shape.

    Examples:
        $cohort
        >>> print(core.standard_error(core.survival, theta, cohort, [2.5]).round(3))
        [[0.126]
         [0.107]]
    """
    require_float64()
    if not (callable(function) and isinstance(cohort, AnyCohort)):
        raise InputError(
            "standard_error takes a function, theta and a Cohort, and then the function's other "
            f"arguments, but was given a {type(function).__name__} and a {type(cohort).__name__}."
        )

    @jax.jit
    def errors(theta: PyTree, cohort: AnyCohort) -> PyTree:
        shapes = jax.eval_shape(lambda: function(theta, cohort, *args))
        leaves = jax.tree.leaves(shapes)
        if not leaves or not all(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves):
            raise InputError(
                f"{name_of(function)} must return floats, which change smoothly with the weights."
            )

        def flattened(theta: PyTree, cohort: AnyCohort) -> Estimates:
            return ravel_pytree(function(theta, cohort, *args))[0].astype(float)[None, None]

        own = UserEstimator(flattened, None, name_of(function))
        try:
            se = _errors(own, theta, cohort)
        except ValueError as error:
            if not lacks_reverse_mode(error):
                raise
            se = _errors(replace(own, is_reversible=False), theta, cohort)
        return ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape), shapes))[1](se)

    with usual_rules():
        return errors(theta, cohort)


def _errors(own: UserEstimator, theta: PyTree, cohort: AnyCohort) -> Float[Array, " value"]:
    data, rescaled = prepare(cohort)
    if rescaled is not None:
        theta = in_original_units(cohort.analysis.model, theta, inverse(rescaled))
    thetas, solutions = fit_models(cox_models(data))
    thetas["propensity"] = theta
    view, correction = UserView(cohort, rescaled), correction_of(theta, data)
    (found,) = moments(own, thetas, data, view, correction, [Variance.CORRECTED])
    return jnp.where(FitStatus.of(solutions, data).failed, jnp.nan, jnp.sqrt(found.variance[0, 0]))
