"""Compiled programs, kept between runs in the user's cache folder. A failure only costs time.

An entry is one file, which appears whole by a rename and never changes, so processes need no lock.
Its first bytes are a checksum of its key and content. Entries are machine code, so only those that
the user alone could have written are read.

Its key is all that the program depends on, as text that means the same in another process. A
program made from this package's code alone is fixed by the source, the arguments' shapes and the
static values, so it can be looked up without being traced. Nothing so short describes a user's
function, which may read any global. A program with one in it is known by its lowered text instead.
"""

import dataclasses
import hashlib
import os
import platform
import re
import sys
import tempfile
from contextlib import suppress
from enum import Enum
from functools import cache
from importlib.metadata import version
from operator import itemgetter
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib.version
from jax.extend.backend import get_compile_options
from platformdirs import user_cache_path

from jaxipw._util.host import available_cores

MOST_BYTES = 256_000_000

_ENDING = "-cache"
_CHECKSUM_BYTES = 32
_OFF = ("0", "false", "no", "off")

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = "jax", "jaxlib", "numpy", "optax"
_NO_EFFECT = re.compile("_log|cache|dump|traceback")  # among the names of JAX's settings
_SETTINGS = itemgetter(*sorted(x for x in jax.config.values if not _NO_EFFECT.search(x)))
_VARIABLES = "NPROC", "PJRT_NPROC", "LIBTPU_INIT_ARGS"  # XLA's count of threads, and a TPU's flags
_FIRST_CORES = available_cores()
_PROCESSOR = re.compile(r"(vendor_id|model|cpu family|flags|Features|CPU (implementer|part))\b")


def read_entry(key: str) -> bytes | None:
    with suppress(OSError):
        if (folder := _folder()) is not None:
            with (folder / f"{key}{_ENDING}").open("rb") as file:
                status = os.fstat(file.fileno())
                is_sound = _is_private(status) and status.st_size <= MOST_BYTES
                checksum, content = file.read(_CHECKSUM_BYTES), file.read() if is_sound else b""
            if checksum == _checksum(key, content):
                with suppress(OSError):
                    os.utime(file.name)  # so that it is the last to be trimmed
                return content
    return None


def write_entry(key: str, content: bytes) -> None:
    with suppress(OSError):
        if (folder := _folder()) is not None:
            # One that a crash leaves behind has the same ending, so it is trimmed in time.
            descriptor, partial = tempfile.mkstemp(_ENDING, "partial-", folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_checksum(key, content) + content)
                Path(partial).replace(folder / f"{key}{_ENDING}")
            finally:
                Path(partial).unlink(missing_ok=True)
            trim_entries(folder, MOST_BYTES)


def trim_entries(folder: Path, most_bytes: int) -> None:
    """Remove the entries that were used longest ago."""
    entries = []
    for path in folder.glob(f"*{_ENDING}"):
        with suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: entry[0].st_mtime, reverse=True):
        most_bytes -= status.st_size
        if most_bytes < 0:
            with suppress(OSError):
                path.unlink()


def _folder() -> Path | None:
    settings = jax.config.values
    # Whoever has set up JAX's own cache, or has turned it off, has settled where programs go.
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    if os.environ.get("JAXIPW_CACHE", "").lower() in _OFF or _source_has_changed():
        return None
    try:
        folder = user_cache_path("jaxipw", appauthor=False)
    except RuntimeError:  # there is no home folder
        return None
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(status := folder.stat()):
        if status.st_uid != os.getuid():
            return None
        folder.chmod(status.st_mode & 0o700)
    return folder


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, where the user's profile is private already
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o077


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


class Foreign(Exception):
    """A value holds code from outside the package."""


def identity_text(value: Any) -> str:
    """Raises `Foreign` unless the value is plain data, or made of this package's own classes."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return repr(value)
    if isinstance(value, Enum) and _is_ours(type(value)):
        return identity_text((type(value), value.name))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return identity_text((value.node_data(), value.children()))
    if isinstance(value, dict):
        return identity_text(list(value.items()))
    if isinstance(value, tuple | list):
        return f"({','.join(map(identity_text, value))})"
    if isinstance(value, type) and (value.__module__ == "builtins" or _is_ours(value)):
        return f"{value.__module__}.{value.__qualname__}"
    # A function is placed by its file, since `functools.wraps` gives a user's the names of ours.
    if isinstance(value, FunctionType) and is_our_file(value.__code__.co_filename):
        if value.__closure__:
            raise Foreign
        return f"{value.__module__}.{value.__qualname__}:{value.__code__.co_firstlineno}"
    if dataclasses.is_dataclass(value) and _is_ours(type(value)):
        return identity_text(
            (type(value), [getattr(value, f.name) for f in dataclasses.fields(value)])
        )
    if _is_ours(type(value)) and not getattr(value, "__dict__", True):  # such as `Logistic()`
        return identity_text((type(value),))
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
    return tuple(_SETTINGS(jax.config.values))


def _source_has_changed() -> bool:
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
