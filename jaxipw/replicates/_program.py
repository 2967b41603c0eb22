"""The compiled loop over chunks of replicates.

The seed, the first replicate and the number of chunks are arguments, so one program serves every
run of a task, and a call can be as long or as short as the scheduler likes.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, Shaped, UInt32

from jaxipw._backend import (
    Memo,
    executable,
    pinned_settings,
    replicate_options,
    settings,
    without_deadlock,
)

Task = Callable[[Any, Any], dict[str, Array]]
Outputs = dict[str, Shaped[np.ndarray, "replicate ..."]]

# Every call fills a buffer of fixed size, however few chunks it computes, so the buffer is small.
_BUFFER_BYTES = 256_000
_BUFFER_REPLICATES = 1024

_loops = Memo(size=64)
_programs = Memo(size=256, of_programs=True)


class Program:
    """A task compiled for one device, one chunk size and the shapes of `shared`."""

    def __init__(
        self, task: Task, is_random: bool, chunk: int, shared: PyTree, device: Any
    ) -> None:
        leaves, structure = jax.tree.flatten(shared)
        # Devices share one loop, and so its trace.
        loop = _loops.get(
            (kind_of(task, shared), is_random, chunk),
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

    @property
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


def program_for(task: Task, is_random: bool, chunk: int, shared: PyTree, device: Any) -> Program:
    """Compile `task`, unless an equal task has been compiled for these shapes and this device."""
    with pinned_settings():
        key = kind_of(task, shared), is_random, chunk, device, settings()
        return _programs.get(key, lambda: Program(task, is_random, chunk, shared, device))


def kind_of(task: Task, shared: PyTree) -> Hashable:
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
        return jax.vmap(one)(first + jnp.arange(chunk, dtype=jnp.uint32))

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
