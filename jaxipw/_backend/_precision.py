"""Float64 and the usual rules of arithmetic, without touching the caller's JAX settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxipw._backend._forks import refuse_if_forked
from jaxipw._errors import InputError

_WIDE = "float64", "int64", "uint64", "complex128"


@contextmanager
def pinned_settings() -> Iterator[None]:
    """Fix, for this thread, the JAX settings that would change a result or stand in its way."""
    with jax.enable_x64(True), usual_rules():
        yield


@contextmanager
def usual_rules() -> Iterator[None]:
    """The settings that this package's code is written for.

    It decorates the public core, and the rules that JAX calls after a core function has returned.
    """
    refuse_if_forked()
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision(jax.default_matmul_precision.value and "highest"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.transfer_guard("allow"),
        # NaN marks a failed replicate or a time past the follow-up, and infinity pads the times.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def require_float64() -> None:
    """Refuse 32-bit mode, which merges distinct times into ties without a word."""
    refuse_if_forked()
    if not jax.enable_x64.value:
        raise InputError(
            "jaxipw computes in float64, but JAX is in 32-bit mode. Call "
            'jax.config.update("jax_enable_x64", True) first, or work inside '
            "`with jax.enable_x64(True):`."
        )


def check_callbacks(equations: list[JaxprEqn]) -> None:
    """A callback may run on a thread of XLA's, which only the global setting reaches."""
    callbacks = (each for each in equations if "callback" in each.primitive.name)
    kinds = {getattr(x.aval, "dtype", None) for each in callbacks for x in each.outvars}
    if not jax.enable_x64.get_global() and kinds & set(map(np.dtype, _WIDE)):
        raise InputError(
            "Your function has a callback that returns 64-bit numbers, which JAX would cut to 32 "
            'bits. Call jax.config.update("jax_enable_x64", True) first. For the workers of an '
            "executor, set the environment variable JAX_ENABLE_X64=1 before they start."
        )
