"""What a compiled program depends on, as text that means the same in another process.

A program made from this package's code alone is fixed by the source, the arguments' shapes and the
static values, so it can be looked up without being traced. Nothing so short describes a user's
function, which may read any global. A program with one in it is known by its lowered text instead.
"""

import dataclasses
import hashlib
import os
import platform
import re
import sys
from enum import Enum
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib.version
from jax.extend.backend import get_compile_options

from jaxipw._util.host import available_cores

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = "jax", "jaxlib", "numpy", "optax"
_NO_EFFECT = re.compile("_log|cache|dump|traceback")  # among the names of JAX's settings
_SETTINGS = sorted(name for name in jax.config.values if not _NO_EFFECT.search(name))
_VARIABLES = "NPROC", "PJRT_NPROC", "LIBTPU_INIT_ARGS"  # XLA's count of threads, and a TPU's flags
_FIRST_CORES = available_cores()
_PROCESSOR = re.compile(r"(vendor_id|model|cpu family|flags|Features|CPU (implementer|part))\b")


class Foreign(Exception):
    """A value holds code from outside the package."""


def describe(value: Any) -> str:
    """Raises `Foreign` unless the value is plain data, or made of this package's own classes."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return repr(value)
    if isinstance(value, Enum) and _is_ours(type(value)):
        return describe((type(value), value.name))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe((value.node_data(), value.children()))
    if isinstance(value, dict):
        return describe(list(value.items()))
    if isinstance(value, tuple | list):
        return f"({','.join(map(describe, value))})"
    if isinstance(value, type) and (value.__module__ == "builtins" or _is_ours(value)):
        return f"{value.__module__}.{value.__qualname__}"
    # A function is placed by its file, since `functools.wraps` gives a user's the names of ours.
    if isinstance(value, FunctionType) and is_our_file(value.__code__.co_filename):
        if value.__closure__:
            raise Foreign
        return f"{value.__module__}.{value.__qualname__}:{value.__code__.co_firstlineno}"
    if dataclasses.is_dataclass(value) and _is_ours(type(value)):
        return describe((type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]))
    if _is_ours(type(value)) and not getattr(value, "__dict__", True):  # such as `Logistic()`
        return describe((type(value),))
    raise Foreign


def is_our_file(path: str) -> bool:
    return Path(path).is_relative_to(_PACKAGE)


def _is_ours(definition: Any) -> bool:
    return definition.__module__.startswith("jaxipw.")


def surroundings(device: Any) -> str:
    """Everything besides the function and its arguments."""
    target = device.platform, device.device_kind, device.id, device.client.platform_version
    # XLA reads XLA_FLAGS once, so the variable may not say which flags are in force.
    flags = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    # A program is cut into as many parts as there were cores when JAX started.
    threads = _FIRST_CORES, available_cores(), [os.environ.get(name) for name in _VARIABLES]
    return repr((_SOURCE, _installation(), target, flags, threads, settings()))


def settings() -> tuple[Any, ...]:
    """The values in this thread of those of JAX's settings that can change a program."""
    values = jax.config.values
    return tuple(repr(values[name]) for name in _SETTINGS)


def source_has_changed() -> bool:
    """After an edit, the code that this process runs may be the old, the new or a mixture."""
    return _stamps() != _STAMPS


@cache
def _installation() -> tuple[Any, ...]:
    # What is running differs from what is installed after an upgrade in the middle of a session.
    libraries = [version(name) for name in _LIBRARIES], jax.__version__, jaxlib.version.__version__
    return sys.version, libraries, platform.machine(), _processor()


def _processor() -> list[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    # Where the system does not list its features, a program stays on the machine that made it.
    return sorted(set(filter(_PROCESSOR.match, lines))) or [platform.processor(), platform.node()]


def _stamps() -> list[tuple[Path, int, int]]:
    found = ((path, path.stat()) for path in sorted(_PACKAGE.rglob("*.py")) if path.exists())
    return [(path, status.st_mtime_ns, status.st_size) for path, status in found]


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path, _, size in _STAMPS:
        digest.update(f"{path.relative_to(_PACKAGE).as_posix()} {size}".encode())
        digest.update(path.read_bytes())
    # Without source files, as in a zip archive, nothing could tell one release from the next.
    return digest.hexdigest() if _STAMPS else os.urandom(16).hex()


_STAMPS = _stamps()
_SOURCE = _source_digest()
