"""What JAX needs to compute rightly: float64, its usual rules, and a process that is no fork.

The caller's own JAX settings are never touched.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

from jaxipw._util.errors import InputError

_lacks_threads = False

# Each setting, its value, and any other value that comes to the same.
_RULES: list[tuple[Any, Any, tuple[Any, ...]]] = [
    (jax.numpy_dtype_promotion, "standard", ()),
    (jax.numpy_rank_promotion, "allow", ()),
    (jax.default_matmul_precision, "highest", (None,)),
    (jax.default_prng_impl, "threefry2x32", ()),
    (jax.threefry_partitionable, True, ()),
    (jax.transfer_guard_host_to_device, "allow", (None,)),
    (jax.transfer_guard_device_to_device, "allow", (None,)),
    (jax.transfer_guard_device_to_host, "allow", (None,)),
    # NaN marks a failed replicate or a time past the follow-up, and infinity pads the times.
    (jax.debug_nans, False, ()),
    (jax.debug_infs, False, ()),
]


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
    _refuse_if_forked()
    with ExitStack() as stack:
        for setting, value, alike in _RULES:
            if setting.value != value and setting.value not in alike:  # asking is much quicker
                stack.enter_context(setting(value))
        yield


def require_float64() -> None:
    """Refuse 32-bit mode, which merges distinct times into ties without a word."""
    _refuse_if_forked()
    if not jax.enable_x64.value:
        raise InputError(
            "jaxipw computes in float64, but JAX is in 32-bit mode. Call "
            'jax.config.update("jax_enable_x64", True) first, or work inside '
            "`with jax.enable_x64(True):`."
        )


def _refuse_if_forked() -> None:
    """A process that was forked while JAX was running would hang."""
    if _lacks_threads:
        raise InputError(
            "This process was forked from one in which JAX was running. It lacks JAX's threads, "
            "and would wait for them for ever. Start processes with spawn, as in "
            'multiprocessing.get_context("spawn").Pool().'
        )


def _note_fork() -> None:
    global _lacks_threads
    # JAX has no public way to ask whether it has started that does not start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _lacks_threads = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
