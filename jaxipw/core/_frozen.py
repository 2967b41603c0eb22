"""A user's propensity model as it computes now, whatever later happens to the values it reads.

JAX traces a model again for each new program. If it reads a dict or a global that has changed
since the fit, a table would pair the new model with the old theta. So its methods are traced once,
and the traces are what every later program runs.
"""

from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxipw._backend import Trace, digest_of, equations_in, pinned_settings, seen_part, trace_of
from jaxipw._util.errors import InputError
from jaxipw.propensity import PropensityModel, check_shapes, minimises_loss


class Frozen(PropensityModel):
    """For rows of `n_features`. `source` is a copy of the model, and `code` a digest of it."""

    def __init__(self, model: PropensityModel, n_features: int, n_arms: int) -> None:
        self.source, self._sizes = _own_copy(model), (n_features, n_arms)
        with pinned_settings():
            self._start = jax.tree.map(np.array, check_shapes(self.source, n_features, n_arms))
            row = self._start, np.ones(n_features)
            subject = *row, np.int32(0)
            self._log_prob = _Method(self.source.log_prob, *row)
            self._loss = _Method(self.source.loss, *subject)
            self._equations = _Method(self.source.estimating_function, *subject)
            # This traces their derivative rules too, which JAX would otherwise leave until needed.
            traces = (method.trace for method in (self._log_prob, self._loss, self._equations))
            self.code = digest_of(trace_of(lambda: self._start), *traces)

    def init(self, n_features: int, n_arms: int) -> PyTree:
        return jax.tree.map(jnp.asarray, self._start)

    def log_prob(self, theta: PyTree, x: Array) -> Array:
        return self._log_prob(theta, x)

    def loss(self, theta: PyTree, x: Array, arm: Array) -> Array:
        steps = equations_in(self._loss.trace)
        if not any(step.primitive.name == "custom_vjp_call" for step in steps):
            return self._loss(theta, x, arm)

        # JAX would run that rule afresh for each program, so the recorded gradient stands in.
        def slope(change: PyTree, _: Array, *arguments: Any) -> Array:
            return ravel_pytree(self._equations(*arguments))[0] @ ravel_pytree(change)[0]

        loss = jax.custom_jvp(lambda *arguments: self._loss(*arguments))
        loss.defjvps(slope, None, None)
        return loss(theta, x, arm)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so the model itself is, if it still computes the same."""
        if seen_part(Frozen(self.source, *self._sizes).code) != seen_part(self.code):
            raise InputError(
                f"The propensity model {type(self.source).__name__} reads a value that has "
                "changed since the fit, so it cannot be saved or sent to other processes. "
                "Restore the value or fit again, and keep settings in the model's attributes."
            )
        return freeze, (self.source, *self._sizes)


class _FrozenEquations(Frozen):
    def estimating_function(self, theta: PyTree, x: Array, arm: Array) -> PyTree:
        return self._equations(theta, x, arm)


def freeze(model: PropensityModel, n_features: int, n_arms: int) -> Frozen:
    return (Frozen if minimises_loss(model) else _FrozenEquations)(model, n_features, n_arms)


def _own_copy(model: PropensityModel) -> PropensityModel:
    try:
        return deepcopy(model)
    except Exception:  # it holds something like a module or a lock, which the traces do not need
        return copy(model)


class _Method:
    def __init__(self, method: Callable[..., Any], *examples: Any) -> None:
        program, results = trace_of(method, *examples)
        # A trace refers to the user's NumPy arrays, which can be changed in place.
        self.trace: Trace = program.replace(consts=list(map(deepcopy, program.consts))), results
        self._examples = jax.tree.leaves(examples)

    def __call__(self, *arguments: Any) -> Any:
        given, wanted = jax.tree.leaves(arguments), [np.shape(leaf) for leaf in self._examples]
        if (found := [jnp.shape(leaf) for leaf in given]) != wanted:
            raise InputError(
                f"The propensity model was fitted with parameters and a row of shapes {wanted}, "
                f"but is given {found}."
            )
        cast = (jnp.asarray(x, leaf.dtype) for x, leaf in zip(given, self._examples, strict=True))
        program, results = self.trace
        return jax.tree.unflatten(results, jaxpr_as_fun(program)(*cast))
