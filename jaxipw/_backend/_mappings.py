"""Keeps a long session within Linux's limit on memory mappings.

Each kernel of a loaded program takes a few, so the usual limit of 65,530 holds only some hundreds
of programs. Past it, compiling fails with an error that names no cause, or the process dies.
"""

import gc
from pathlib import Path

import jax

from jaxipw._backend._memo import forget_programs

_MOST_USED = 0.7  # of the limit


def make_room() -> None:
    """Near the limit, let go of the programs. Those that are needed again come from the disk."""
    if _is_crowded():
        forget_programs()
        gc.collect()
        if _is_crowded():  # from 0.12, JAX holds on to them too
            jax.clear_caches()
            gc.collect()


def _is_crowded() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_USED * limit
    except (OSError, ValueError):  # other systems have no such limit
        return False
