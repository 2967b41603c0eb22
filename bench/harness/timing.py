"""Clocks, and a count of compilations."""

import gc
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

MOST_ROUNDS = 7
PATIENCE = 15  # seconds, after which no new round begins
SHORTEST_TURN = 0.1  # seconds; a faster job is repeated within its turn


def timed(job: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def race(*jobs: Callable[[], Any], quick: bool) -> list[float]:
    """The median seconds of each warm job. They take turns, so that all meet the same load."""
    # A peer that makes many objects must not pay for the collector's walks over those of JAX.
    gc.collect()
    gc.freeze()
    deadline = time.perf_counter() + (0 if quick else PATIENCE)
    rounds = [[_turn(job) for job in jobs]]
    while len(rounds) < MOST_ROUNDS and time.perf_counter() < deadline:
        rounds.append([_turn(job) for job in jobs])
    gc.unfreeze()
    return [statistics.median(turns) for turns in zip(*rounds, strict=True)]


def _turn(job: Callable[[], Any]) -> float:
    spent, calls = 0.0, 0
    while spent < SHORTEST_TURN:
        spent, calls = spent + timed(job)[0], calls + 1
    return spent / calls


@contextmanager
def compilations() -> Iterator[list[float]]:
    """Collects the seconds that XLA spends on each program that it compiles in the block."""
    from jax import monitoring

    seconds: list[float] = []

    def listen(event: str, duration_secs: float, **kwargs: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            seconds.append(duration_secs)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        monitoring.unregister_event_duration_listener(listen)
