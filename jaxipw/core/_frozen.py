"""A user's model or tilt, as it computed when it was given.

JAX traces a user's code again for each new program. If that reads a dict or a global that has
changed since the fit, a table would pair the new code with the old theta. So it is traced once, and
the traces are what every later program runs.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy, deepcopy
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import (
    Trace,
    digest_of,
    equations_in,
    explained,
    name_of,
    pinned_settings,
    seen_part,
    trace_of,
)
from jaxipw._util.errors import InputError
from jaxipw.models import (
    PropensityModel,
    TreatmentModel,
    WeightModel,
    check_shapes,
    minimises_loss,
)

_STEPS = "gt", "ge", "lt", "le", "sign", "floor", "ceil", "round", "argmax", "argmin"


class Frozen(TreatmentModel):
    """For rows of `n_features`. `source` is a copy of the model, and `code` a digest of it."""

    def __init__(self, model: TreatmentModel, n_features: int, n_arms: int) -> None:
        self.source: Any = _own_copy(model)
        self._sizes = n_features, n_arms
        with pinned_settings():
            self._start = jax.tree.map(np.array, check_shapes(self.source, n_features, n_arms))
            row = self._start, np.ones(n_features)
            subject = *row, np.int32(0)
            if isinstance(model, WeightModel):
                self._forward = _Method(self.source.log_weight, *subject)
            else:
                self._forward = _Method(self.source.log_prob, *row)
            self._loss = _Method(self.source.loss, *subject)
            self._equations = _Method(self.source.estimating_function, *subject)
            # This traces their derivative rules too, which JAX would otherwise leave until needed.
            traces = (method.trace for method in (self._forward, self._loss, self._equations))
            self.code = digest_of(trace_of(lambda: self._start), *traces)

    def init(self, n_features: int, n_arms: int) -> PyTree:
        return jax.tree.map(jnp.asarray, self._start)

    def log_prob(self, theta: PyTree, x: Array) -> Array:
        return self._forward(theta, x)

    def log_weight(self, theta: PyTree, x: Array, arm: Array) -> Array:
        return self._forward(theta, x, arm)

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
        again = freeze(self.source, *self._sizes)
        _require_unchanged(f"The model {type(self.source).__name__}", self.code, again.code)
        return freeze, (self.source, *self._sizes)


def freeze(model: TreatmentModel, n_features: int, n_arms: int) -> Frozen:
    role = WeightModel if isinstance(model, WeightModel) else PropensityModel
    return _frozen_kind(role, minimises_loss(model))(model, n_features, n_arms)


@cache
def _frozen_kind(role: type, has_loss: bool) -> type[Frozen]:
    """A model's class says what it gives and how it is fitted, so its stand-in's must too."""
    own = {} if has_loss else {"estimating_function": lambda self, *row: self._equations(*row)}
    return type("Frozen", (Frozen, role), own | {"__module__": __name__})


class OwnTilt:
    """A function as the estimand: of one subject's scores and row of the design."""

    def __init__(self, function: Callable[..., Any], n_features: int, n_arms: int) -> None:
        self.source, self._sizes = function, (n_features, n_arms)
        self.name = name_of(function).replace("<lambda>", "given as a function")
        examples = np.full(n_arms, 1 / n_arms), np.ones(n_features)
        with pinned_settings(), explained("The estimand", "estimand(propensity, x)"):
            self._tilt = _Method(self._as_number, *examples)
            self._check_positions(*examples)
            self.code = digest_of(self._tilt.trace)

    @property
    def reads_row(self) -> bool:
        program = self._tilt.trace[0].jaxpr
        return bool(self._steps_from(1)) or program.outvars[0] is program.invars[1]

    @property
    def may_jump(self) -> bool:
        """Whether it compares or rounds something that the scores move."""
        steps = [inner for step in self._steps_from(0) for inner in _with_inner(step)]
        return any(step.primitive.name in _STEPS for step in steps)

    def __call__(self, propensity: Float[Array, " arm"], x: Float[Array, " feature"]) -> Array:
        return self._tilt(propensity, x)

    def __str__(self) -> str:
        return "own"

    def __repr__(self) -> str:
        return f"the tilt {self.name}"

    def __hash__(self) -> int:
        return hash(self.code)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnTilt) and self.code == other.code

    def __reduce__(self) -> tuple[Any, ...]:
        _require_unchanged("The estimand", self.code, OwnTilt(self.source, *self._sizes).code)
        return OwnTilt, (self.source, *self._sizes)

    def _steps_from(self, argument: int) -> list[Any]:
        program, steps = self._tilt.trace[0].jaxpr, []
        reached = {id(program.invars[argument])}
        for step in program.eqns:
            if not reached.isdisjoint(map(id, step.invars)):
                reached.update(map(id, step.outvars))
                steps.append(step)
        return steps

    def _as_number(self, propensity: Array, x: Array) -> Float[Array, ""]:
        tilt = self.source(propensity, x)
        if tilt is None or jnp.shape(tilt) != ():
            raise InputError(
                "The estimand is called for one subject at a time, and must return one number. It "
                f"returns {'None' if tilt is None else f'an array of shape {jnp.shape(tilt)}'}."
            )
        return jnp.asarray(tilt, float)

    def _check_positions(self, propensity: np.ndarray, x: np.ndarray) -> None:
        """JAX would read the last value for a position past the end. NumPy refuses."""
        with suppress(AttributeError, TypeError, ArithmeticError), np.errstate(all="ignore"):
            try:
                jax.eval_shape(lambda: self.source(propensity, x))
            except IndexError as error:
                raise InputError(
                    f"The estimand reads past the end of an array ({error}). It is given "
                    f"{len(propensity)} scores, and a row of {len(x)} with the intercept first."
                ) from None


def _with_inner(step: Any) -> list[Any]:
    return [step, *equations_in(list(step.params.values()))]


def _require_unchanged(name: str, code: str, now: str) -> None:
    """A trace cannot be pickled, so the code itself is, if it still computes the same."""
    if seen_part(now) != seen_part(code):
        raise InputError(
            f"{name} reads a value that has changed since the fit, so it cannot be saved or sent "
            "to other processes. Restore the value or fit again, and keep settings in attributes."
        )


def _own_copy(model: TreatmentModel) -> Any:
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
