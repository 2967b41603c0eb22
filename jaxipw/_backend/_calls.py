"""Calls a function as a compiled program: one in memory, one on disk, or else a new one."""

import gc
import hashlib
import os
import pickle
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast
from weakref import WeakSet

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered, Traced

from jaxipw._backend._disk import (
    Foreign,
    identity_text,
    read_entry,
    settings,
    surroundings,
    write_entry,
)
from jaxipw._backend._settings import pinned_settings
from jaxipw._backend._users_code import constants_in
from jaxipw._util.errors import InputError

T = TypeVar("T")

_of_programs: WeakSet["Memo"] = WeakSet()

_DATA = np.ndarray, np.generic, jax.Array, float

CompilerOptions = dict[str, Any]

# Up to this many rows, an array operation ends before a second thread could wake for it.
_ONE_THREAD_ENOUGH = 2**18
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Past them, each page of scratch memory has to be mapped afresh in every call.
_FRUGAL = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# Unoptimised code compiles five times as fast, and runs a third as fast. Below this many rows
# times passes through them, the time lost in ten calls is less than the time saved.
_LITTLE_WORK = 2**19
_LONG = 4  # times as much is saved on a program with Cox models in it
_WORTH_OPTIMISING = 2**25  # in all of a program's calls, by when they have lost about as much
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# XLA would use only half the width of the widest vectors. With all of it, release 0.10 gets arctan
# wrong, so it is only for programs that are wholly ours, whose few functions are tested that way.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_OPTIMISED = {"xla_backend_optimization_level": 2} | _WIDE  # the third level gains nothing
# Before 0.11 there is also an older code generator, which takes a quarter less time.
_QUICK_GENERATOR = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version_info__ < (0, 11) else {}
)
# Triton cannot tile some thin products of 64-bit matrices, and the compilation then fails.
_ON_GPU: CompilerOptions = {"xla_gpu_enable_triton_gemm": False}

# JAX remembers a trace only once it is complete, so threads that start together must take turns.
_tracing = threading.RLock()

_MOST_USED = 0.7  # of the limit


class Memo:
    """Keeps the `size` values used last.

    Unlike with `functools.lru_cache`, threads that miss together wait for one of them to make it.
    """

    def __init__(self, size: int, of_programs: bool = False) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()
        if of_programs:
            _of_programs.add(self)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            lock, box = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with lock:
            if not box:
                box.append(make())
            return box[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


def forget_programs() -> None:
    for memo in list(_of_programs):
        memo.clear()


_programs = Memo(size=512, of_programs=True)
_work_done = Memo(size=512)


def run_compiled(
    function: Callable[..., Any], *arguments: Any, rows: int, passes: float, is_long: bool = False
) -> Any:
    """Start `function(*arguments)` in float64. Its results are JAX arrays, still being computed.

    Arrays and floats among the arguments are data. Anything else, such as a flag or a quantity, is
    static, and must be hashable. `rows` and `passes` through them say how much work there is.
    """
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [np.asarray(x) if isinstance(x, float) else x for x in leaves if isinstance(x, _DATA)]
    statics = tuple(None if isinstance(x, _DATA) else x for x in leaves)

    def program(*arrays: Any) -> Any:
        rest = iter(arrays)
        filled = [next(rest) if x is None else x for x in statics]
        return function(*jax.tree.unflatten(structure, filled))

    with pinned_settings():
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return program(*map(jnp.asarray, arrays))
        device, identity = default_device(), (function, structure, statics)
        key = identity, device, tuple((x.shape, x.dtype) for x in arrays), settings()
        done = _work_done.get(key, lambda: [0.0])
        done[0] += rows * passes
        is_little = rows * passes <= _LITTLE_WORK * (_LONG if is_long else 1)
        options = _compiler_options(
            device.platform, rows, is_little and done[0] < _WORTH_OPTIMISING
        )
        compile_it = partial(executable, program, arrays, identity, options, device)
        return _programs.get((key, *options.values()), compile_it)(*arrays)


def default_device() -> Any:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _compiler_options(platform: str, rows: int, is_quick: bool) -> CompilerOptions:
    if platform != "cpu":
        return _ON_GPU if platform == "gpu" else {}
    effort = _UNOPTIMISED | _QUICK_GENERATOR if is_quick else _OPTIMISED
    return effort | (_ONE_THREAD if rows <= _ONE_THREAD_ENOUGH else _FRUGAL)


def replicate_options(platform: str, chunk: int, is_long: bool) -> CompilerOptions:
    """For a chunk of replicates. Several fit in one only if they are small, and fill the cores."""
    if platform != "cpu":
        return _ON_GPU if platform == "gpu" else {}
    return _OPTIMISED | (_ONE_THREAD if chunk > 1 else {}) | (_QUICK_GENERATOR if is_long else {})


def executable(
    function: Callable[..., Any],
    arrays: list[Any],
    identity: Hashable,
    options: CompilerOptions,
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
    flags = os.environ.get("XLA_FLAGS", "")  # which have the last word
    options = {name: value for name, value in options.items() if f"--{name}=" not in flags}
    try:
        lowered, program = None, identity_text(identity)
    except Foreign:
        options = {name: value for name, value in options.items() if name not in _WIDE}
        traced, lowered = trace()
        # From JAX 0.12 the text leaves out large arrays, which a stored program still holds.
        program = f"{lowered.out_tree} {lowered.as_text()} {constants_in(traced.jaxpr)}"
        if "callback" in program:  # which is the address of a Python function
            return cast(Compiled, _WithCallbacks(_compile(lowered, options)))
    shapes = [(array.shape, str(array.dtype)) for array in arrays]
    text = f"{surroundings(device)} {options} {shapes} {program}"
    key = hashlib.sha256(text.encode()).hexdigest()
    if (stored := read_entry(key)) is not None:
        with suppress(Exception):  # it is compiled afresh, and replaced
            return _load(stored, device)
    compiled = _compile(lowered or trace()[1], options)
    with suppress(Exception):  # not every program, or back end, can be stored
        write_entry(key, pickle.dumps(serialize(compiled)))
    return compiled


def _compile(lowered: Lowered, options: CompilerOptions) -> Compiled:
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


def make_room() -> None:
    """Near the limit, let go of the programs. Those that are needed again come from the disk.

    This is Linux's limit on memory mappings. Each kernel of a loaded program takes a few, so the
    usual 65,530 hold only some hundreds of programs. Past it, compiling fails with an error that
    names no cause, or the process dies.
    """
    if _is_crowded():
        forget_programs()
        gc.collect()
        if _is_crowded():  # from 0.12, JAX holds on to them too
            jax.clear_caches()
            gc.collect()


def _is_crowded() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_USED * limit
    except (OSError, ValueError):  # other systems have no such limit
        return False
