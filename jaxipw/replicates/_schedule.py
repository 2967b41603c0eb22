"""Hands spans of replicates to workers and collects what they finish."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Protocol

from jaxipw.replicates._engine import Finished
from jaxipw.replicates._program import Outputs

_SPAN_BYTES = 8_000_000
# The longest wait between chances to save a checkpoint, or to notice that a cluster has grown.
_POLL_SECONDS = 0.25


class Workers(Protocol):
    """Somewhere that spans can be computed."""

    chunk: int
    span_seconds: float  # long enough to hide the cost of handing a span over

    def in_flight(self) -> int:
        """Return how many spans to have out: two a worker, so that none idles between spans."""

    def submit(self, span: range) -> Future[Finished]: ...


def compute(workers: Workers, gaps: list[range]) -> Generator[list[tuple[range, Outputs]]]:
    """Compute every replicate in `gaps`, yielding several times a second whatever has finished."""
    backlog = _Backlog(gaps, workers.chunk, workers.span_seconds)
    running: dict[Future[Finished], range] = {}
    try:
        while backlog.remaining or running:
            limit = workers.in_flight()
            while backlog.remaining and len(running) < limit:
                span = backlog.take(shares=limit)
                running[workers.submit(span)] = span
            wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            # What `wait` returns omits jobs that were cancelled before they started.
            errors = {job: _error_of(job) for job in running if job.done()}
            finished = [(running.pop(job), job.result()) for job in errors if errors[job] is None]
            for span, result in finished:
                backlog.learn(span, result)
            yield [(span, result.outputs) for span, result in finished]
            # Failures come last, so that the spans which finished beside them are kept.
            for error in errors.values():
                if error is not None:
                    raise error
    finally:
        for job in running:
            job.cancel()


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
    later ones are sized by how long those took.
    """

    def __init__(self, gaps: list[range], chunk: int, seconds: float) -> None:
        self.remaining = sum(map(len, gaps))
        self._gaps = deque(gaps)
        self._chunk = chunk
        self._seconds = seconds
        self._longest = 1

    def take(self, shares: int) -> range:
        # Spans shrink towards the end, so that the workers finish together.
        size = min(self._longest, max(self.remaining // shares, self._longest // 32, 1))
        gap = self._gaps.popleft()
        stop = min(-(-(gap.start + size) // self._chunk) * self._chunk, gap.stop)
        if stop < gap.stop:
            self._gaps.appendleft(range(stop, gap.stop))
        self.remaining -= stop - gap.start
        return range(gap.start, stop)

    def learn(self, span: range, result: Finished) -> None:
        size = sum(output.nbytes for output in result.outputs.values())
        growth = min(self._seconds / max(result.seconds, 1e-6), _SPAN_BYTES / max(size, 1))
        self._longest = max(1, int(len(span) * growth))
