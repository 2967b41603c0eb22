"""Hands spans of replicates to threads or processes, and collects what they finish."""

import itertools
import os
import pickle
import threading
import uuid
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    InvalidStateError,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Protocol

import jax

from jaxipw._backend import Memo
from jaxipw._util.errors import InputError
from jaxipw._util.host import available_cores
from jaxipw.replicates._engine import Assignment, Engine, Finished, Machine, assign
from jaxipw.replicates._job import Job, Outputs, Resources, find_devices
from jaxipw.replicates._python import PythonTask

Ended = tuple[int, range, Outputs | BaseException]  # a job, a span of it, and what came of that

_SPAN_BYTES = 8_000_000
# The longest wait between chances to save a checkpoint, or to notice that a cluster has grown.
_POLL_SECONDS = 0.25

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"

# A function is not equal to a second copy of itself, so a task that is sent again must be
# recognised by its bytes if it is to find its compiled program.
_tasks = Memo(size=64)
_opening = threading.Lock()


class Workers(Protocol):
    """Somewhere that spans can be computed."""

    jobs: list[Assignment]
    span_seconds: float  # long enough to hide the cost of handing a span over

    def in_flight(self) -> int:
        """Return how many spans to have out: two a worker, so that none idles between spans."""

    def submit(self, index: int, span: range) -> Future[Finished]: ...


def compute_spans(workers: Workers, gaps: list[list[range]]) -> Generator[list[Ended]]:
    """Compute each job's `gaps`, yielding several times a second whatever has ended.

    A job is given up at its first error.
    """
    backlog = _Backlog(gaps, workers.jobs, workers.span_seconds)
    running: dict[Future[Finished], tuple[int, range]] = {}
    try:
        while backlog.remaining or running:
            limit = workers.in_flight()
            while backlog.remaining and len(running) < limit:
                piece = backlog.take(shares=limit)
                running[workers.submit(*piece)] = piece
            wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            finished: list[Ended] = []
            failed: list[Ended] = []
            # What `wait` returns omits jobs that were cancelled before they started.
            for future in [future for future in running if future.done()]:
                job, span = running.pop(future)
                if error := _error_of(future):
                    backlog.drop(job)
                    failed.append((job, span, error))
                else:
                    backlog.learn(job, span, future.result())
                    finished.append((job, span, future.result().outputs))
            # Failures come last, so that the spans which finished beside them are kept.
            yield finished + failed
    finally:
        for future in running:
            future.cancel()


def _error_of(job: Future[Finished]) -> BaseException | None:
    if job.cancelled() or isinstance(job.exception(), CancelledError):
        return BrokenExecutor(
            "The executor cancelled the run, as it does when a pool or cluster is shut down. "
            "Run again on a live one. With a checkpoint, the finished replicates are kept."
        )
    return job.exception()


class _Backlog:
    """Cuts the replicates still to do into spans that take about `seconds` each.

    A replicate may take microseconds or minutes, so the first spans are single chunks and the
    later ones are sized by how long those took. Every kind of job is begun before any is gone on
    with, so that workers compile different programs rather than wait for the same one.
    """

    def __init__(self, gaps: list[list[range]], jobs: list[Assignment], seconds: float) -> None:
        self.remaining = sum(len(gap) for each in gaps for gap in each)
        self._gaps = {job: deque(each) for job, each in enumerate(gaps) if each}
        self._jobs, self._seconds = jobs, seconds
        self._longest: dict[int, int] = {}  # for each kind that has been timed
        self._unbegun = list({jobs[job].kind: job for job in self._gaps}.values())

    def take(self, shares: int) -> tuple[int, range]:
        if self._unbegun:
            job = self._unbegun.pop()
        else:
            timed = (job for job in self._gaps if self._jobs[job].kind in self._longest)
            job = next(timed, next(iter(self._gaps)))
        chunk, longest = self._jobs[job].chunk, self._longest.get(self._jobs[job].kind, 1)
        # Spans shrink towards the end, so that the workers finish together.
        size = min(longest, max(self.remaining // shares, longest // 32, 1))
        gap = self._gaps[job].popleft()
        stop = min(-(-(gap.start + size) // chunk) * chunk, gap.stop)
        if stop < gap.stop:
            self._gaps[job].appendleft(range(stop, gap.stop))
        elif not self._gaps[job]:
            del self._gaps[job]
        self.remaining -= stop - gap.start
        return job, range(gap.start, stop)

    def learn(self, job: int, span: range, result: Finished) -> None:
        size = sum(output.nbytes for output in result.outputs.values())
        growth = min(self._seconds / max(result.seconds, 1e-6), _SPAN_BYTES / max(size, 1))
        if isinstance(self._jobs[job].task, PythonTask):  # which may have failed at once
            growth = min(growth, 4)
        self._longest[self._jobs[job].kind] = max(1, int(len(span) * growth))

    def drop(self, job: int) -> None:
        self.remaining -= sum(map(len, self._gaps.pop(job, ())))


class Threads:
    """Workers that are threads of this process."""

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
def thread_workers(jobs: Sequence[Job], resources: Resources) -> Iterator[Threads]:
    """Use the caller's thread pool, or else start one for this run."""
    executor, devices = resources.executor, find_devices(resources.devices)
    platform = devices[0].platform
    if executor is not None:
        wanted = _pool_size(executor)
    elif platform == "cpu":
        # XLA keeps little more than one core busy with one call.
        wanted = max(available_cores(), len(devices))
    else:
        wanted = len(devices)
    assigned, threads = assign(jobs, resources, Machine.of(devices, wanted))
    pool = executor or ThreadPoolExecutor(threads, thread_name_prefix="jaxipw")
    try:
        yield Threads(pool, Engine(assigned, threads, devices), assigned, threads)
    finally:
        if executor is None:
            # A compiled call cannot be interrupted, and Ctrl-C should not wait for one.
            pool.shutdown(wait=False)


def _pool_size(executor: Executor) -> int:
    # Executors have no public size, but the standard ones and loky's agree on this attribute.
    return getattr(executor, "_max_workers", None) or available_cores()


class Parcel:
    """Jobs packed for workers in other processes.

    It travels as plain bytes, so that a failure to unpack it is an ordinary error of a span.
    """

    def __init__(self, jobs: Sequence[Assignment], threads: int, platform: str | None) -> None:
        self.name = f"jaxipw-{uuid.uuid4().hex}"
        compiled = {job.kind: job.task for job in jobs if not isinstance(job.task, PythonTask)}
        self._tasks = {kind: _pack(task) for kind, task in compiled.items()}
        # The others go together, so that whatever they all refer to goes once.
        tasks = [None if job.kind in compiled else job.task for job in jobs]
        pairs = zip(tasks, jobs, strict=True)
        self._jobs = _pack([(task, jax.device_get(job.shared), *job[2:]) for task, job in pairs])
        self._threads, self._platform = threads, platform
        self._engine: Engine | None = None

    def open(self, turn: int | None = None) -> Engine:
        """With a `turn`, this worker keeps to one of the devices."""
        devices = _worker_devices(self._platform)
        with _opening:
            if self._engine is None:
                tasks = {
                    kind: _tasks.get(packed, partial(pickle.loads, packed))
                    for kind, packed in self._tasks.items()
                }
                given = pickle.loads(self._jobs)
                jobs = [Assignment(task or tasks[rest[2]], *rest) for task, *rest in given]
                own = devices if turn is None else [devices[turn % len(devices)]]
                self._engine, self._jobs = Engine(jobs, self._threads, own), b""
            return self._engine


def portable(devices: Any) -> str | None:
    """Check that the `devices` option means something in another process."""
    if devices is None or isinstance(devices, str):
        return devices
    raise InputError(
        "devices lists devices of this process, which the executor's workers cannot use. "
        'Pass a platform name such as "cpu" or "gpu", or leave devices unset.'
    )


def machine_here(devices: str | None, threads: int) -> Machine:
    return Machine.of(_worker_devices(devices), threads)


def _worker_devices(platform: str | None) -> tuple[Any, ...]:
    """JAX takes most of a card as it starts, which would leave none for the next worker."""
    with _opening:
        if _PREALLOCATE in os.environ:
            return find_devices(platform)
        os.environ[_PREALLOCATE] = "false"
        try:
            return find_devices(platform)
        finally:
            del os.environ[_PREALLOCATE]


def _pack(value: Any) -> bytes:
    import cloudpickle  # type: ignore[import-untyped]

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"The study cannot be sent to other processes ({error}). Remove that object from what "
            "your functions and classes refer to, or leave executor unset."
        ) from error


# In a worker: the parcel of the latest run.
_held: Parcel | None = None


class Processes:
    """Workers behind any `concurrent.futures.Executor` that does not share our memory.

    An executor cannot address one worker, so a span goes without the study at first, and again
    with it if its worker turns out not to hold it yet.
    """

    span_seconds = 0.25

    def __init__(self, jobs: Sequence[Job], resources: Resources) -> None:
        executor, devices = resources.executor, portable(resources.devices)
        machine = Machine("cpu", _pool_size(executor))
        if not isinstance(jobs[0].task, PythonTask):
            machine = executor.submit(machine_here, devices, machine.threads).result()
        self.jobs, self._count = assign(jobs, resources, machine)
        self._executor, self._turns = executor, itertools.count()
        self._parcel = Parcel(self.jobs, self._count, devices)

    def in_flight(self) -> int:
        # When the budget allows only part of the pool, the rest would start any spare span.
        return self._count * (2 if self._count == _pool_size(self._executor) else 1)

    def submit(self, index: int, span: range) -> Future[Finished]:
        answer: Future[Finished] = Future()
        self._send(index, span, None, answer)
        return answer

    def _send(
        self, index: int, span: range, parcel: Parcel | None, answer: Future[Finished]
    ) -> None:
        def relay(job: Future[Finished | None]) -> None:
            # The answer may be cancelled at any moment, and then nobody is waiting for it.
            with suppress(InvalidStateError):
                try:
                    if (finished := job.result()) is not None:
                        answer.set_result(finished)
                    elif not answer.cancelled():
                        self._send(index, span, self._parcel, answer)
                except BaseException as error:
                    answer.set_exception(error)

        turn = 0 if parcel is None else next(self._turns)
        job = self._executor.submit(
            _compute_in_process, self._parcel.name, parcel, turn, index, span
        )
        answer.add_done_callback(lambda _: job.cancel())
        job.add_done_callback(relay)


def _compute_in_process(
    name: str, parcel: Parcel | None, turn: int, index: int, span: range
) -> Finished | None:
    global _held
    held = _held
    if held is None or held.name != name:
        if parcel is None:
            return None
        held = _held = parcel
    return held.open(turn).compute(index, span)
