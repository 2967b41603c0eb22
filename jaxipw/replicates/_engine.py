"""What one process does with a span of replicates."""

import queue
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from jaxipw._backend import Memo, pinned_settings
from jaxipw.replicates._program import Outputs, Program, program_for
from jaxipw.replicates._sizing import Assignment, power_of_two


class Finished(NamedTuple):
    outputs: Outputs
    seconds: float  # of computing, without compiling or waiting


class Engine:
    """Computes spans of some jobs for up to `threads` callers at once, spread over `devices`."""

    def __init__(self, jobs: Sequence[Assignment], threads: int, devices: Sequence[Any]) -> None:
        self._jobs = jobs
        self._chunks = {job.kind: job.chunk for job in jobs}  # which shrink if memory is short
        self._placed, self._programs = (Memo(size=len(jobs) * len(devices)) for _ in range(2))
        # A caller holds a seat while it computes, which keeps any executor within the budget.
        self._seats: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for seat in range(threads):
            self._seats.put(devices[seat % len(devices)])

    def compute(self, index: int, span: range) -> Finished:
        device, job = self._seats.get(), self._jobs[index]
        try:
            shared = self._placed.get((index, device), lambda: _place(job.shared, device))
            while (finished := self._attempt(job, span, shared, device)) is None:
                pass
            return finished
        finally:
            self._seats.put(device)

    def _attempt(
        self, job: Assignment, span: range, shared: PyTree, device: Any
    ) -> Finished | None:
        """None if the chunk needs too much memory. It is then smaller from now on."""
        chunk, shrink = self._chunks[job.kind], 2.0

        def prepare() -> tuple[Program, int]:
            program = program_for(job.task, job.seed is not None, chunk, shared, device)
            return program, program.working_bytes

        try:
            program, needed = self._programs.get((job.kind, chunk, device), prepare)
            if chunk == 1 or job.memory is None or needed <= job.memory:
                began = time.perf_counter()
                outputs = program(job.seed or 0, span, shared)
                return Finished(outputs, time.perf_counter() - began)
            shrink = needed / job.memory
        except jax.errors.JaxRuntimeError as error:
            if chunk == 1 or not _is_out_of_memory(error):
                raise
        self._chunks[job.kind] = min(self._chunks[job.kind], power_of_two(chunk / shrink))
        return None


def _place(shared: PyTree, device: Any) -> PyTree:
    with pinned_settings():
        return jax.device_put(shared, device)


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
