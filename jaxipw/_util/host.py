"""Memory and cores for the NumPy work around the compiled programs."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

ALIGNMENT = 64  # JAX reads a host array in place if it starts on such a boundary
_HUGE_PAGE = 2**21
_BLOCK = 2**14  # values at a time, so that a formula's intermediate results stay in cache
_MOST_THREADS = 8

T = TypeVar("T")


def empty(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An uninitialised array that JAX can read in place, and that is quick to fill.

    Faulting in small pages takes longer than filling them. NumPy asks for huge pages for any block
    of two or more, so a large array is laid on whole ones. What it leaves over is never touched.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    unit = _HUGE_PAGE if size > _HUGE_PAGE // 2 else ALIGNMENT
    memory = np.empty(size + 2 * unit, np.uint8)
    start = -memory.ctypes.data % unit
    return memory[start : start + size].view(dtype).reshape(shape)


def available_cores() -> int:
    """Count the cores this process may use, which under Slurm or `taskset` is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_blocks(work: Callable[[slice], None], size: int) -> None:
    """Call `work` on slices that together cover `range(size)`, from several threads."""
    blocks = [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]
    threads = max(min(available_cores(), len(blocks) // 2, _MOST_THREADS), 1)

    def take_turn(thread: int) -> None:
        for block in blocks[
            thread * len(blocks) // threads : (thread + 1) * len(blocks) // threads
        ]:
            work(block)

    jobs = [_helpers(os.getpid()).submit(take_turn, thread) for thread in range(1, threads)]
    take_turn(0)
    for job in jobs:
        job.result()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Kept, since a thread takes half a millisecond to start. A forked process needs its own."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="jaxipw-host")


class Background(Generic[T]):
    """The result of work on `size` values, which another thread starts on if they are many."""

    def __init__(self, work: Callable[[], T], size: int) -> None:
        self._job: Future[T] | None = None
        if size < 2 * _BLOCK or available_cores() < 2:
            self._value = work()
        else:
            self._job = _helpers(os.getpid()).submit(work)

    def result(self) -> T:
        return self._value if self._job is None else self._job.result()

    def __getstate__(self) -> dict[str, Any]:
        return {"_job": None, "_value": self.result()}
