"""Calls a function as a compiled program, leaving the user's JAX settings as they are."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipw._backend._executables import compiler_options, executable
from jaxipw._backend._identity import settings
from jaxipw._backend._memo import Memo
from jaxipw._backend._precision import pinned_settings

_DATA = np.ndarray, np.generic, jax.Array, float

_programs = Memo(size=512, of_programs=True)


def run_compiled(function: Callable[..., Any], *arguments: Any, rows: int, passes: float) -> Any:
    """Start `function(*arguments)` in float64. Its results are JAX arrays, still being computed.

    Arrays and floats among the arguments are data. Anything else, such as a flag or a quantity, is
    static, and must be hashable. `rows` and `passes` through them say how much work there is.
    """
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [np.asarray(x) if isinstance(x, float) else x for x in leaves if isinstance(x, _DATA)]
    statics = tuple(None if isinstance(x, _DATA) else x for x in leaves)

    def program(*arrays: Any) -> Any:
        rest = iter(arrays)
        filled = [next(rest) if x is None else x for x in statics]
        return function(*jax.tree.unflatten(structure, filled))

    with pinned_settings():
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return program(*map(jnp.asarray, arrays))
        device = default_device()
        identity, options = (
            (function, structure, statics),
            compiler_options(device.platform, rows, passes),
        )
        shapes = tuple((x.shape, x.dtype) for x in arrays)
        key = identity, device, tuple(options), shapes, settings()
        compiled = _programs.get(
            key, lambda: executable(program, arrays, identity, options, device)
        )
        return compiled(*arrays)


def default_device() -> Any:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
