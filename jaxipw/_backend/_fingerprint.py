"""Identity by value for users' objects, so that equal settings share one compiled program."""

import hashlib
from collections.abc import Hashable, Mapping
from typing import Any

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


def attributes(value: Any) -> dict[str, Any]:
    """The attributes of an instance, whether it keeps them in a dict or in slots."""
    slots = [name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ())]
    held = {name: getattr(value, name) for name in slots if not name.startswith("__")}
    return held | getattr(value, "__dict__", {})
