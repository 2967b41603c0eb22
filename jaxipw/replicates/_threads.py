"""Workers that are threads of this process."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from jaxipw._util.host import available_cores
from jaxipw.replicates._engine import Engine, Finished
from jaxipw.replicates._job import Job
from jaxipw.replicates._resources import find_devices
from jaxipw.replicates._sizing import Assignment, Budget, Machine


class Threads:
    span_seconds = 0.05

    def __init__(
        self, pool: Executor, engine: Engine, jobs: list[Assignment], threads: int
    ) -> None:
        self.jobs = jobs
        self._pool = pool
        self._engine = engine
        self._threads = threads

    def in_flight(self) -> int:
        return 2 * self._threads

    def submit(self, index: int, span: range) -> Future[Finished]:
        return self._pool.submit(self._engine.compute, index, span)


@contextmanager
def thread_workers(
    executor: ThreadPoolExecutor | None, jobs: Sequence[Job], budget: Budget, devices: Any
) -> Iterator[Threads]:
    """Use the caller's thread pool, or else start one for this run."""
    devices = find_devices(devices)
    platform = devices[0].platform
    if executor is not None:
        wanted = pool_size(executor)
    elif platform == "cpu":
        # XLA keeps little more than one core busy with one call.
        wanted = max(available_cores(), len(devices))
    else:
        wanted = len(devices)
    assigned, threads = budget.assign(jobs, Machine.of(devices, wanted))
    pool = executor or ThreadPoolExecutor(threads, thread_name_prefix="jaxipw")
    try:
        yield Threads(pool, Engine(assigned, threads, devices), assigned, threads)
    finally:
        if executor is None:
            # A compiled call cannot be interrupted, and Ctrl-C should not wait for one.
            pool.shutdown(wait=False)


def pool_size(executor: Executor) -> int:
    # Executors have no public size, but the standard ones and loky's agree on this attribute.
    return getattr(executor, "_max_workers", None) or available_cores()
