"""Progress on standard error, in terminals and notebooks, once there is something to wait for."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO, TypeVar

T = TypeVar("T")

_REPLICATES_DELAY_SECONDS = 0.5
_TABLE_DELAY_SECONDS = 3.0  # which most compilations are within
_REFRESH_SECONDS = 0.5

# For each loop that a table is in, the outermost first: the steps done, and their number or 0.
_loops = ContextVar[list[list[int]] | None]("loops", default=None)


@contextmanager
def replicates_bar(
    show: bool | None, label: str, *, done: int, total: int
) -> Iterator[Callable[[int], object]]:
    """Yields a function that counts newly finished replicates."""
    if show is None and _loops.get() is None and _is_watched():
        delay = _REPLICATES_DELAY_SECONDS
    elif show:
        delay = 0
    else:
        with _loop(done, total) as advance:
            yield advance
        return
    from tqdm import tqdm

    with tqdm(desc=label, initial=done, total=total, delay=delay, file=sys.stderr) as bar:
        yield bar.update


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """If the block takes long, show its time so far, and the share done of its `counted` loops.

    Another thread draws, since this one may be inside a single compiled call for minutes.
    """
    if _loops.get() is not None or not _is_watched():
        yield
        return
    loops: list[list[int]] = []
    ended, token = threading.Event(), _loops.set(loops)
    drawing = threading.Thread(target=_draw, args=(label, loops, ended, sys.stderr), daemon=True)
    drawing.start()
    try:
        yield
    finally:
        _loops.reset(token)
        ended.set()
        drawing.join()


@contextmanager
def unwatched() -> Iterator[None]:
    """Nothing in the block draws a bar unless it is told to."""
    token = _loops.set([])
    try:
        yield
    finally:
        _loops.reset(token)


def counted(steps: Iterable[T]) -> Iterator[T]:
    with _loop(0, len(steps) if isinstance(steps, Sized) else 0) as advance:
        for step in steps:
            yield step
            advance(1)


@contextmanager
def _loop(done: int, total: int) -> Iterator[Callable[[int], None]]:
    own, loops = [done, total], _loops.get()
    loops = [] if loops is None else loops
    depth = len(loops)

    def advance(steps: int) -> None:
        own[0] += steps

    loops.append(own)
    try:
        yield advance
    finally:
        del loops[depth:]


def _draw(label: str, loops: list[list[int]], ended: threading.Event, stream: TextIO) -> None:
    if ended.wait(_TABLE_DELAY_SECONDS):
        return
    from tqdm import tqdm

    plain, with_share = "{desc}: {elapsed}", "{l_bar}{bar}| {elapsed}"
    with tqdm(desc=label, total=1, leave=False, file=stream, bar_format=plain) as bar:
        if bar.disable:  # by TQDM_DISABLE=1
            return
        bar.start_t -= _TABLE_DELAY_SECONDS
        while not ended.is_set():
            bar.n = _share_done(list(loops))
            bar.bar_format = with_share if bar.n else plain
            bar.refresh()
            ended.wait(_REFRESH_SECONDS)


def _share_done(loops: list[list[int]]) -> float:
    share = 0.0
    for done, total in reversed(loops):
        share = min((done + share) / total, 1) if total else 0
    return share


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
