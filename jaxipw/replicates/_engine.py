"""What one process does with a span of replicates: a compiled loop over chunks of them.

The memory allowed settles how many replicates are in a chunk, and how many threads compute at once.
"""

import queue
import time
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from jaxipw._backend import (
    LANES,
    Memo,
    executable,
    in_lanes,
    pinned_settings,
    replicate_options,
    settings,
    without_deadlock,
)
from jaxipw.replicates._job import Job, Outputs, Resources, Task, shares_data
from jaxipw.replicates._python import PythonTask

# Every call fills a buffer of fixed size, however few chunks it computes, so the buffer is small.
_BUFFER_BYTES = 256_000
_BUFFER_REPLICATES = 1024

_loops = Memo(size=64)
_programs = Memo(size=256, of_programs=True)

_DEFAULT_MEMORY = 512_000_000
# On a CPU, a chunk whose working set leaves the cache is slower than several that fit.
CPU_CHUNK_BYTES = 4_000_000
_LANES_BYTES = 100_000_000  # in lanes, the gain outweighs that up to here
# On a CPU the chunk size ignores the number of replicates, so that another number compiles nothing.
# This cap bounds the padding that a short run of a small task pays for that.
_CPU_CHUNK_REPLICATES = 64
_ACCELERATOR_CHUNK_REPLICATES = 2**14


class Machine(NamedTuple):
    """What some workers have between them."""

    platform: str
    threads: int
    usual_memory: float = _DEFAULT_MEMORY

    @classmethod
    def of(cls, devices: Sequence[Any], threads: int) -> "Machine":
        platform = str(devices[0].platform)
        if platform == "cpu":
            return cls(platform, threads)
        room = sum((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)
        return cls(platform, threads, room / 2 or _DEFAULT_MEMORY)


class Assignment(NamedTuple):
    """A job as a worker gets it."""

    task: Task
    shared: PyTree
    seed: int | None
    kind: int  # equal for jobs that share a program
    chunk: int
    memory: float | None  # that a compiled chunk may need, unless the user chose its size


class Finished(NamedTuple):
    outputs: Outputs
    seconds: float  # of computing, without compiling or waiting


def assign(
    jobs: Sequence[Job], resources: Resources, machine: Machine
) -> tuple[list[Assignment], int]:
    """The jobs as workers get them, and how many threads can each hold a chunk of any job."""
    sizes = [
        divide(resources, machine, job.bytes_per_replicate, job.replicates, shares_data(job.task))
        for job in jobs
    ]
    threads = min(threads for _, threads in sizes)
    each = None if resources.chunk_size else (resources.memory or machine.usual_memory) / threads
    kinds: dict[Any, int] = {}
    assignments = []
    for job, (chunk, _) in zip(jobs, sizes, strict=True):
        kind = kinds.setdefault((_kind_of(job.task, job.shared), chunk), len(kinds))
        assignments.append(Assignment(job.task, job.shared, job.seed, kind, chunk, each))
    return assignments, threads


def divide(
    resources: Resources, machine: Machine, cost: float, replicates: int, shares: bool = False
) -> tuple[int, int]:
    """The chunk size, and how many threads can each hold one, if a replicate costs so much."""
    memory, cost = resources.memory or machine.usual_memory, max(cost, 1)
    fitting = memory / machine.threads / cost
    if resources.chunk_size:
        chunk = min(int(resources.chunk_size), replicates)
    elif machine.platform == "cpu" and shares and LANES * cost <= min(fitting * cost, _LANES_BYTES):
        chunk = LANES
    elif machine.platform == "cpu":  # a power of 2 fills the vector registers
        chunk = _power_of_two(min(fitting, CPU_CHUNK_BYTES / cost, _CPU_CHUNK_REPLICATES))
    else:  # every device gets work, and little of it is padding
        share = _power_of_two(2 * -(-replicates // machine.threads) - 1)
        while share > 1 and share * (machine.threads - 1) >= replicates:
            share //= 2
        chunk = _power_of_two(min(fitting, share, _ACCELERATOR_CHUNK_REPLICATES))
    return chunk, max(1, min(int(memory / (chunk * cost)), machine.threads))


def _power_of_two(most: float) -> int:
    """The largest that is at most so much, or 1."""
    return 1 << (max(int(most), 1).bit_length() - 1)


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
        if isinstance(self._jobs[index].task, PythonTask):
            return in_python(self._jobs[index], span)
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

        prepare = partial(_program_for, job.task, job.seed is not None, chunk, shared, device)
        try:
            program = self._programs.get((job.kind, chunk, device), prepare)
            if chunk == 1 or job.memory is None or program.working_bytes <= job.memory:
                began = time.perf_counter()
                outputs = program(job.seed or 0, span, shared)
                return Finished(outputs, time.perf_counter() - began)
            shrink = program.working_bytes / job.memory
        except jax.errors.JaxRuntimeError as error:
            if chunk == 1 or not _is_out_of_memory(error):
                raise
        self._chunks[job.kind] = min(self._chunks[job.kind], _power_of_two(chunk / shrink))
        return None


def in_python(job: Assignment, span: range) -> Finished:
    began = time.perf_counter()
    return Finished(job.task(job.seed, span), time.perf_counter() - began)


def _place(shared: PyTree, device: Any) -> PyTree:
    with pinned_settings():
        return jax.device_put(shared, device)


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


class Program:
    """A task compiled for one device, one chunk size and the shapes of `shared`.

    The seed, the first replicate and the number of chunks are arguments, so one program serves
    every run of a task, and a call can be as long or as short as the scheduler likes.
    """

    def __init__(
        self, task: Task, is_random: bool, chunk: int, shared: PyTree, device: Any
    ) -> None:
        leaves, structure = jax.tree.flatten(shared)
        # Devices share one loop, and so its trace.
        loop = _loops.get(
            (_kind_of(task, shared), is_random, chunk),
            lambda: _loop_over_chunks(task, is_random, chunk),
        )
        loop = without_deadlock(loop, device.platform)
        self._compiled = executable(
            lambda request, *arrays: loop(request, jax.tree.unflatten(structure, arrays)),
            [np.zeros(4, np.uint32), *leaves],
            (task, is_random, chunk, structure),
            replicate_options(device.platform, chunk, getattr(task, "is_long", False)),
            device,
        )
        self._chunk = chunk
        self._capacity = jax.tree.leaves(self._compiled.out_info)[0].shape[0]

    @cached_property  # since asking takes as long as hundreds of replicates
    def working_bytes(self) -> int:
        """As the compiler planned them, or 0 if it does not say."""
        planned = self._compiled.memory_analysis()
        return planned.temp_size_in_bytes if planned else 0

    def __call__(self, seed: int, span: range, shared: PyTree) -> Outputs:
        # Starting on a multiple of the chunk size keeps each replicate in the same vector lane,
        # so that not even its last bit depends on how the run was cut into spans.
        firsts = range(span.start - span.start % self._chunk, span.stop, self._capacity)
        parts = []
        for first in firsts:
            count = min(self._capacity, span.stop - first)
            request = np.array([*divmod(seed, 2**32), first, -(-count // self._chunk)], np.uint32)
            with pinned_settings(), jax.disable_jit(False):
                buffers = self._compiled(request, *jax.tree.leaves(shared))
            wanted = slice(max(span.start - first, 0), count)
            parts.append({name: np.asarray(buffer)[wanted] for name, buffer in buffers.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _program_for(task: Task, is_random: bool, chunk: int, shared: PyTree, device: Any) -> Program:
    """Compile `task`, unless an equal task has been compiled for these shapes and this device."""
    with pinned_settings():
        key = _kind_of(task, shared), is_random, chunk, device, settings()
        return _programs.get(key, lambda: Program(task, is_random, chunk, shared, device))


def _kind_of(task: Task, shared: PyTree) -> Hashable:
    """Jobs of one kind share their programs."""
    leaves, structure = jax.tree.flatten(shared)
    return task, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _loop_over_chunks(task: Task, is_random: bool, chunk: int) -> Callable[..., dict[str, Array]]:
    @jax.jit
    def one_chunk(key: PRNGKeyArray, first: UInt32[Array, ""], shared: PyTree) -> dict[str, Array]:
        def one(replicate: UInt32[Array, ""]) -> dict[str, Array]:
            return task(jax.random.fold_in(key, replicate) if is_random else replicate, shared)

        if chunk == 1:
            # Without vmap, the task's branches and loops stay real ones.
            return jax.tree.map(lambda output: jnp.asarray(output)[None], one(first))
        numbers = first + jnp.arange(chunk, dtype=jnp.uint32)
        return in_lanes(one, numbers) if shares_data(task) else jax.vmap(one)(numbers)

    def loop(request: UInt32[Array, "4"], shared: PyTree) -> dict[str, Array]:
        key = jax.random.wrap_key_data(request[:2], impl="threefry2x32")
        first, chunks = request[2], request[3]

        def step(index: UInt32[Array, ""], buffers: dict[str, Array]) -> dict[str, Array]:
            row = index * chunk
            outputs = one_chunk(key, first + row, shared)
            return {
                name: jax.lax.dynamic_update_slice_in_dim(buffer, outputs[name], row, axis=0)
                for name, buffer in buffers.items()
            }

        buffers = _empty_buffers(one_chunk.eval_shape(key, first, shared), chunk)
        return jax.lax.fori_loop(jnp.uint32(0), chunks, step, buffers)

    return loop


def _empty_buffers(outputs: dict[str, jax.ShapeDtypeStruct], chunk: int) -> dict[str, Array]:
    chunk_bytes = sum(output.size * output.dtype.itemsize for output in outputs.values())
    chunks = max(1, min(_BUFFER_BYTES // max(chunk_bytes, 1), _BUFFER_REPLICATES // chunk))
    return {
        name: jnp.zeros((chunks * chunk, *output.shape[1:]), output.dtype)
        for name, output in outputs.items()
    }
