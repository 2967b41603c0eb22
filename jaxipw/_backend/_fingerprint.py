"""Identity by value for users' objects, so that equal settings share one compiled program."""

import hashlib
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np


def fingerprint(value: Any) -> Any:
    """A snapshot of an object's class and attributes, which later edits do not change."""
    if isinstance(value, Mapping):
        return tuple((key, fingerprint(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()
    if hasattr(value, "log_prob") or not isinstance(value, Hashable):
        return type(value), fingerprint(attributes(value))
    return value


def code_digest(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """What a function computes now. It changes when a global that the function reads is edited."""
    # JAX remembers the trace of a function that it has seen, so it is shown a new one.
    traced = jax.make_jaxpr(lambda *inner: function(*inner))(*arguments)
    text = re.sub(r"0x[0-9a-f]+", "", str(traced))
    return hashlib.sha256(text.encode()).hexdigest(), constants_in(traced)


def constants_in(jaxpr: Any) -> Hashable:
    return fingerprint(_constants(jaxpr))


def _constants(node: Any) -> list[Any]:
    """The arrays that a traced program holds, which its text leaves out or cuts short."""
    if isinstance(node, tuple | list):
        return [constant for item in node for constant in _constants(item)]
    held = list(getattr(node, "consts", ()))
    for equation in getattr(node, "eqns", ()):
        held += [variable.val for variable in equation.invars if hasattr(variable, "val")]
        held += _constants(list(equation.params.values()))
    return [jax.random.key_data(x) if _is_key(x) else x for x in held]


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def attributes(value: Any) -> dict[str, Any]:
    """The attributes of an instance, whether it keeps them in a dict or in slots."""
    slots = [name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ())]
    held = {name: getattr(value, name) for name in slots if not name.startswith("__")}
    return held | getattr(value, "__dict__", {})
