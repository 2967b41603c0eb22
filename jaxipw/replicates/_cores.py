"""Where Python replicates run by default: here at first, and in a process per core if they last.

They hold the GIL, so threads would gain nothing, and a process takes seconds to start. This one
goes on computing until the first of the others has reproduced one of its replicates. If that fails,
it computes them all.
"""

import math
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxipw._util.errors import warn
from jaxipw._util.host import available_cores
from jaxipw.replicates._engine import Finished, Machine, assign, in_python
from jaxipw.replicates._job import Job, Outputs, Resources
from jaxipw.replicates._python import differs, has_failed
from jaxipw.replicates._workers import Processes

_SECONDS_EACH = 4.0  # of work, for a process to be worth starting
_ENVIRONMENT = {
    **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # or it would take compiled programs for a leak
}


class Cores:
    span_seconds = 0.25

    def __init__(self, jobs: Sequence[Job], left: list[int], stack: ExitStack) -> None:
        self.jobs, _ = assign(jobs, Resources(chunk_size=1), Machine("cpu", 1))
        self._given, self._left, self._stack = jobs, left, stack
        self._pace: dict[int, float] = {}  # seconds for a replicate, where the first has passed
        self._begun: set[int] = set()
        self._began = time.monotonic()
        self._may_start = True
        self._trial: tuple[Processes, Future[Finished], Outputs] | None = None
        self._processes: Processes | None = None

    def in_flight(self) -> int:
        if self._trial is not None and self._trial[1].done():
            self._judge(*self._trial)
        return 1 if self._processes is None else self._processes.in_flight()

    def submit(self, index: int, span: range) -> Future[Finished]:
        if self._processes is not None:
            return self._processes.submit(index, span)
        finished, answer = in_python(self.jobs[index], span), Future[Finished]()
        self._left[index] -= len(span)
        if index in self._begun:  # the first replicate may have had to import and to compile
            self._pace[index] = finished.seconds / len(span)
        self._begun.add(index)
        first = {name: output[:1] for name, output in finished.outputs.items()}
        if self._may_start and (count := self._worth_starting(finished.seconds / len(span))) > 1:
            self._start(count, index, span[:1], first)
        answer.set_result(finished)
        return answer

    def _worth_starting(self, latest: float) -> int:
        if time.monotonic() - self._began < 0.5 or not (self._pace or len(self._begun) > 2):
            return 0
        usual = min(self._pace.values(), default=latest)
        seconds = sum(left * self._pace.get(index, usual) for index, left in enumerate(self._left))
        return min(available_cores(), math.floor(seconds / _SECONDS_EACH), sum(self._left))

    def _start(self, count: int, index: int, span: range, expected: Outputs) -> None:
        self._may_start = False
        try:
            # Unlike those of `multiprocessing`, these do not run the user's script again.
            from loky import ProcessPoolExecutor, cpu_count  # type: ignore[import-untyped]

            if (count := min(count, cpu_count())) < 2:  # which knows a container's quota
                return
            pool = ProcessPoolExecutor(
                count, initializer=_end_with, initargs=(os.getpid(),), env=_ENVIRONMENT
            )
            self._stack.callback(pool.shutdown, kill_workers=True)
            processes = Processes(self._given, Resources(pool, chunk_size=1))
            trials = [processes.submit(index, span) for _ in range(count)]  # which warm them up
            self._trial = processes, trials[0], expected
        except Exception as error:
            self._stay(error)

    def _judge(self, processes: Processes, trial: Future[Finished], expected: Outputs) -> None:
        self._trial = None
        if (error := trial.exception()) is not None:
            self._stay(error)
        elif differs(expected, found := trial.result().outputs).any():
            self._stay(
                found["error"].max().decode()
                if has_failed(found).any()
                else "There a replicate comes out differently, as when a generator has no seed, "
                "or a module was changed after it was imported"
            )
        else:
            self._processes = processes

    def _stay(self, reason: Any) -> None:
        warn(f"The study runs on one core, since other processes cannot run it. {reason}")


def _end_with(caller: int) -> None:
    """A caller that is killed cannot stop its processes, so they watch for that."""

    def watch() -> None:
        while os.getppid() == caller:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":  # elsewhere a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def own_cores(jobs: Sequence[Job], spans: list[list[range]]) -> Iterator[Cores]:
    with ExitStack() as stack:
        yield Cores(jobs, [sum(map(len, each)) for each in spans], stack)
