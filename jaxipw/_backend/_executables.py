"""From a function to an executable: found on disk if it is there, and otherwise compiled."""

import hashlib
import pickle
import re
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, cast

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered, Traced

from jaxipw._backend import _disk
from jaxipw._backend._code import constants_in
from jaxipw._backend._identity import Foreign, describe, surroundings
from jaxipw._backend._mappings import make_room
from jaxipw._util.errors import InputError

Options = dict[str, Any]

# Up to this many rows, an array operation ends before a second thread could wake for it.
_ONE_THREAD_ENOUGH = 2**18
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Unoptimised code compiles five times as fast, and runs a third as fast. Below this many rows
# times passes through them, the time lost in ten calls is less than the time saved.
_LITTLE_WORK = 2**19
# Before 0.11 there is also an older code generator, which takes a quarter less time.
_QUICK_GENERATOR = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version_info__ < (0, 11) else {}
)

# JAX remembers a trace only once it is complete, so threads that start together must take turns.
_tracing = threading.RLock()


def compiler_options(platform: str, rows: int, passes: float) -> Options:
    """For a program that passes so many times through so many rows."""
    options: Options = {}
    if platform == "cpu" and rows <= _ONE_THREAD_ENOUGH:
        options |= _ONE_THREAD
    if platform == "cpu" and rows * passes <= _LITTLE_WORK:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
        options |= _QUICK_GENERATOR
    return options


def replicate_options(platform: str, chunk: int, is_long: bool) -> Options:
    """For a chunk of replicates. Several fit in one only if they are small, and fill the cores."""
    if platform != "cpu":
        return {}
    return (_ONE_THREAD if chunk > 1 else {}) | (_QUICK_GENERATOR if is_long else {})


def executable(
    function: Callable[..., Any],
    arrays: list[Any],
    identity: Hashable,
    options: Options,
    device: Any,
) -> Compiled:
    """Compile `function(*arrays)` for a device. `identity` is all else that it depends on."""

    def trace() -> tuple[Traced, Lowered]:
        # JAX releases disagree on how to construct the sharding of a single device.
        here = jax.device_put(np.zeros(()), device).sharding
        program = jax.jit(function, in_shardings=here, out_shardings=here, keep_unused=True)
        with _tracing, jax.disable_jit(False):
            traced = program.trace(*arrays)
            return traced, traced.lower()

    make_room()
    try:
        lowered, program = None, describe(identity)
    except Foreign:
        traced, lowered = trace()
        # From JAX 0.12 the text leaves out large arrays, which a stored program still holds.
        program = f"{lowered.out_tree} {lowered.as_text()} {constants_in(traced.jaxpr)}"
        if "callback" in program:  # which is the address of a Python function
            return cast(Compiled, _WithCallbacks(_compile(lowered, options)))
    shapes = [(array.shape, str(array.dtype)) for array in arrays]
    text = f"{surroundings(device)} {options} {shapes} {program}"
    key = hashlib.sha256(text.encode()).hexdigest()
    if (stored := _disk.read(key)) is not None:
        with suppress(Exception):  # it is compiled afresh, and replaced
            return _load(stored, device)
    compiled = _compile(lowered or trace()[1], options)
    with suppress(Exception):  # not every program, or back end, can be stored
        _disk.write(key, pickle.dumps(serialize(compiled)))
    return compiled


def _compile(lowered: Lowered, options: Options) -> Compiled:
    """Options only save time, so one that this release of XLA rejects is left out."""
    try:
        return lowered.compile(options)
    except Exception as error:
        accepted = {name: value for name, value in options.items() if name not in str(error)}
        if accepted == options:
            raise
    return _compile(lowered, accepted)


def _load(stored: bytes, device: Any) -> Compiled:
    if b"lapack_" in stored:
        # JAX links LAPACK only as it lowers a call to it. Without that, the program would crash.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
    program, in_tree, out_tree = pickle.loads(stored)
    return deserialize_and_load(program, in_tree, out_tree, device.client, [device])


class _WithCallbacks:
    """XLA may run a callback on a thread of its own, where only the global 64-bit mode holds."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compiled, name)

    def __call__(self, *arrays: Any) -> Any:
        try:
            return jax.block_until_ready(self._compiled(*arrays))
        except Exception as error:
            was_cut = re.search(r"Expected: \w+(64|128), Actual", str(error))
            if not was_cut or jax.enable_x64.get_global():
                raise
            raise InputError(
                "Your function has a callback that must return 64-bit numbers, but JAX runs it in "
                '32 bits. Call jax.config.update("jax_enable_x64", True) first. For the workers of '
                "an executor, set the environment variable JAX_ENABLE_X64=1 before they start."
            ) from error
