"""A digest of plain Python: a function's code, and the values and functions that it refers to.

It is the same in every process, and comments and line numbers do not change it. Libraries are known
by their names alone, and it cannot see a file that is read. So it shows that something was edited,
but never that nothing was.
"""

import hashlib
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from numbers import Number
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_LIBRARIES = sysconfig.get_path("stdlib"), str(Path(__file__).parents[1] / "_")[:-1]
_SHOW_THEMSELVES = sys.stdlib_module_names | {"pandas"}  # whose dates and the like have a full repr
_DEEPEST = 24
# What wrappers and methods hold.
_PARTS = "__wrapped__", "__func__", "__self__", "func", "args", "keywords", "fget"


def python_digest(value: Any) -> str:
    digest = hashlib.sha256()
    for fact in _facts(value, {}, 0):
        digest.update(fact if isinstance(fact, bytes) else ascii(fact).encode())
        digest.update(b",")
    return digest.hexdigest()


def _facts(value: Any, seen: dict[int, Any], depth: int) -> Iterator[Any]:
    if value is None or isinstance(value, str | bytes | Number | Enum | PurePath | range):
        yield value
        return
    yield type(value).__qualname__
    if id(value) in seen or depth > _DEEPEST:
        return
    if not isinstance(value, tuple | frozenset):  # which Python may or may not share
        seen[id(value)] = value  # and so kept alive, lest another take its id
    for part in _parts(value):
        yield from _facts(part, seen, depth + 1)
    yield "end"


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):
        return sorted(map(python_digest, value))
    if isinstance(value, pd.DataFrame | pd.Series):
        return [value.index, *(value.items() if value.ndim == 2 else [value.to_numpy()])]
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        own = {k: x for k, x in vars(value).items() if callable(x) or not k.startswith("_")}
        return [value.__qualname__] if _is_library(value.__module__) else [value.__bases__, own]
    if hasattr(type(value), "__array__"):
        with suppress(TypeError):  # as from a key of JAX's
            array = np.asarray(value)
            return array.shape, repr(array.tolist()) if array.dtype == object else array.tobytes()
    return _of_object(value)


def _of_function(function: FunctionType) -> list[Any]:
    if _is_library(function.__globals__.get("__name__")):
        return [function.__qualname__, getattr(function, "__wrapped__", None)]
    held = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # if it has no value yet
            held.append(cell.cell_contents)
    names = sorted(_names_in(function.__code__))
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [x for x in read + held if isinstance(x, ModuleType)]:
        if not _is_library(module.__name__):
            read += [vars(module)[name] for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, held, read]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _of_object(value: Any) -> list[Any]:
    """Of a library's, only the settings: the rest is what it has cached or fitted."""
    kind, module = type(value), type(value).__module__
    held = dict(getattr(value, "__dict__", {}))
    if not _is_library(module):
        slots = [name for cls in kind.__mro__ for name in vars(cls).get("__slots__", ())]
        return [kind, held, [getattr(value, name, None) for name in slots if name[:2] != "__"]]
    is_wrapper = callable(value) or isinstance(value, property | classmethod)
    wrapped = [getattr(value, name, None) for name in _PARTS] if is_wrapper else []
    if module.partition(".")[0] in _SHOW_THEMSELVES and kind.__name__[-9:] != "Namespace":
        return [wrapped, re.sub("0x[0-9a-f]+", "", repr(value))]
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    return [wrapped, {name: x for name, x in held.items() if "_" not in (name[0], name[-1])}]


def _is_library(name: Any) -> bool:
    if name in (None, "__main__"):
        return False
    if name.partition(".")[0] in sys.stdlib_module_names:
        return True
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return path.startswith(_LIBRARIES) or "-packages" in path
