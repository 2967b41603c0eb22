"""Keeps JAX's compiled programs between runs. A cache that fails only costs time."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from platformdirs import user_cache_path

MOST_BYTES = 256_000_000

# Takes a warning's text, and says whether that was about the cache and has been dealt with.
Repair = Callable[[str], bool]

_FAILURE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def no_repair(warning: str) -> bool:
    return False


@contextmanager
def compilation_cache() -> Iterator[Repair]:
    """Point JAX, which must not be imported yet, at our folder, unless the user has settled it."""
    folder = _own_folder()
    if folder is None:
        yield no_repair
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    before = _last_change(folder)
    try:
        yield partial(_repair, folder)
    finally:
        if _last_change(folder) != before:
            trim(folder, MOST_BYTES)


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the entries that were used longest ago. JAX's own limit would need a file lock."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        entries.sort(key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime), reverse=True)
        for status, path in entries:
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink(missing_ok=True)


def _own_folder() -> Path | None:
    enabled = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "true").lower()
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or enabled.startswith(("0", "f", "n", "off")):
        return None
    try:
        folder = user_cache_path("jaxipw", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # the entries are machine code
    except (OSError, RuntimeError):
        return None
    return folder


def _last_change(folder: Path) -> int | None:
    with suppress(OSError):
        return folder.stat().st_mtime_ns
    return None


def _repair(folder: Path, warning: str) -> bool:
    """JAX never replaces an entry, so a damaged one would be compiled again in every run."""
    failure = _FAILURE.match(warning)
    if failure and failure[1] == "reading":
        with suppress(OSError):
            for path in folder.glob("*-cache"):
                if path.name.startswith(f"{failure[2]}-"):
                    path.unlink(missing_ok=True)
    return failure is not None
