"""Checks on raw arrays that work both inside and outside `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipw._backend import namespace
from jaxipw._util.errors import InputError
from jaxipw._util.limits import (
    MAX_CODES,
    MAX_FEATURES,
    MAX_TIMES,
    at_most,
    sized,
)


class Columns:
    """Converts arrays that have a row for each subject.

    A bad concrete value raises. A traced one cannot, so it is remembered for `spoil_if_invalid`.
    """

    def __init__(self, first: Any) -> None:
        shape = np.shape(sized("time", first))
        if len(shape) != 1 or not shape[0]:
            raise InputError(f"time must be a vector with a value for each subject, not {shape}.")
        self._rows: int = shape[0]
        self._valid: Any = True

    def numbers(self, name: str, values: Any, rule: str, holds: Callable[[Any], Any]) -> Any:
        if values is None:
            return None
        array = self._array(name, values, ndim=1)
        with np.errstate(invalid="ignore"):
            self._require(name, rule, namespace(array).isfinite(array) & holds(array))
        return array

    def codes(
        self, name: str, values: Any, count: int | None, option: str = "", traced_default: int = 0
    ) -> tuple[Any, int]:
        """Integer codes from 0, and how many there can be."""
        array = self._array(name, values, ndim=1)
        if count is None and not isinstance(array, jax.Array):
            count = max(int(np.max(array, where=np.isfinite(array), initial=0)) + 1, 2)
        limit = count or traced_default
        if not limit:
            raise InputError(f"Inside jit the number of codes in {name} is unknown. Give {option}.")
        if option:
            at_most(MAX_CODES, limit - 1, f"The largest code in {name}", "Number them from 0.")
        rule = f"a whole number from 0 to {limit - 1}"
        self.numbers(name, array, rule, lambda code: (code >= 0) & (code < limit) & (code % 1 == 0))
        return namespace(array).clip(array, 0, limit - 1).astype(np.int32), limit

    def features(self, name: str, values: Any) -> Any:
        """Features by subjects, from subjects by features."""
        if values is None:
            return None
        array = self._array(name, values, ndim=2)
        self._require(name, "finite", namespace(array).isfinite(array).all(axis=1))
        return array.T

    def design(self, covariates: Any) -> Any:
        intercept, features = np.ones((1, self._rows)), self.features("covariates", covariates)
        if features is None:
            return intercept
        return namespace(features).concatenate([intercept, features])

    def spoil_if_invalid(self, weight: Any) -> Any:
        return weight if self._valid is True else jnp.where(self._valid, weight, jnp.nan)

    def _array(self, name: str, values: Any, ndim: int) -> Any:
        sized(name, values, max(self._rows * MAX_FEATURES, MAX_TIMES))
        try:
            array = (jnp if isinstance(values, jax.core.Tracer) else np).asarray(values, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold numbers. jaxipw.fit takes labels.") from error
        if array.ndim == 1 and ndim == 2:
            array = array[:, None]
        if array.ndim != ndim or len(array) != self._rows:
            raise InputError(
                f"{name} has shape {array.shape}, but needs a row for each of "
                f"{self._rows} subjects."
            )
        return array

    def _require(self, name: str, rule: str, valid: Any) -> None:
        if isinstance(valid, jax.Array):
            self._valid = self._valid & jnp.all(valid)
        elif not valid.all():
            rows = np.flatnonzero(~valid)
            shown = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
            raise InputError(f"{name} must be {rule}, but is not in rows {shown}.")


def as_times(times: Any) -> Any:
    sized("times", times, MAX_TIMES)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times))
    xp: Any = jnp if traced else np
    array = xp.atleast_1d(xp.asarray(times, np.float64))
    if array.ndim != 1:
        raise InputError(f"times must be a vector, not an array of shape {array.shape}.")
    return array


def as_assignment(arms: Any, n_causes: int, n_arms: int) -> Any:
    sized("arms", arms, MAX_CODES)
    array = jnp.asarray(arms) if isinstance(arms, jax.core.Tracer) else np.asarray(arms)
    in_range = isinstance(array, jax.Array) or np.isin(array, range(n_arms)).all()
    if array.shape != (n_causes,) or array.dtype.kind not in "iu" or not in_range:
        raise InputError(
            f"arms must give an arm from 0 to {n_arms - 1} for each of {n_causes} causes, "
            f"not {arms}."
        )
    return array
