"""A user's own estimator, in a study."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import code_digest, explained, lacks_reverse_mode, name_of
from jaxipw._util.errors import InputError
from jaxipw.core import Cohort, Estimates

_CALL = "estimator(theta, cohort, times)"


@dataclass(frozen=True)
class Own:
    function: Callable[..., Any] = field(compare=False)
    code: Hashable  # what it computes
    is_reversible: bool = True

    @property
    def name(self) -> str:
        return name_of(self.function)

    def __call__(self, theta: PyTree, cohort: Cohort, times: Float[Array, " time"]) -> Estimates:
        values = jnp.asarray(self.function(theta, cohort, times), float)
        return values.reshape(cohort.n_arms, -1, len(times))

    @classmethod
    def checked(
        cls, function: Any, shapes: list[tuple[int, ...]], theta: PyTree, cohort: Cohort, times: Any
    ) -> "Own":
        """`shapes` are those that it may return. The arguments may be only shapes themselves."""
        if not callable(function):
            raise InputError(f"estimator must be a function, as in {_CALL}, not {function!r}.")
        own = cls(function, None)

        def first_look(*arguments: Any) -> Array:
            values = function(*arguments)
            if not hasattr(values, "shape") or values.shape not in shapes:
                got = f"shape {values.shape}" if hasattr(values, "shape") else type(values).__name__
                raise InputError(
                    f"The estimator {own.name} must return an array of arms by causes by times, of "
                    f"shape {shapes[0]}, not {got}."
                )
            if not jnp.issubdtype(values.dtype, jnp.floating):
                raise InputError(
                    f"The estimator {own.name} must return floats, not {values.dtype}."
                )
            return values

        with explained(f"The estimator {own.name}", _CALL):
            code = code_digest(first_look, theta, cohort, times)
        return replace(own, code=code, is_reversible=own._is_reversible(theta, cohort, times))

    def _is_reversible(self, *arguments: Any) -> bool:
        def slope(theta: PyTree, cohort: Cohort, times: Array) -> Array:
            return jax.grad(lambda w: self(theta, cohort.with_case_weight(w), times).sum())(
                cohort.case_weight
            )

        try:
            jax.eval_shape(slope, *arguments)
        except ValueError as error:
            if not lacks_reverse_mode(error):
                raise
            return False
        return True
