"""What the runner is asked to compute, where it is to do so, and the outputs that it fills in."""

import math
import os
import sys
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PyTree, Shaped

from jaxipw._backend import fingerprint
from jaxipw._util.errors import InputError, whole_number
from jaxipw._util.limits import bounded

NUMBERS = "the data or options"

Task = Callable[[Any, Any], dict[str, Any]]
Outputs = dict[str, Shaped[np.ndarray, "replicate ..."]]

# A smaller budget is almost surely megabytes or gigabytes given where bytes are meant.
_LEAST_MEMORY = 1_000_000


class Job(NamedTuple):
    """Stack `task(fold_in(key(seed), r), shared)` over `r` in `range(replicates)`, in 64 bits.

    Attributes:
        task: A pure, hashable JAX function that returns a dict of arrays. Equal tasks share one
            compiled program, so they must compute the same thing: as under `jax.jit`, a change to
            a global that the task reads goes unseen. One that `is_long` is compiled more cheaply.
            It may instead be a `PythonTask`, with nothing shared and a chunk size of 1.
        shared: A pytree of arrays that every replicate reads.
        replicates: How many times to run the task.
        seed: Together with `r`, all that the key of replicate `r` depends on. With None, the task
            is given `r` itself.
        bytes_per_replicate: An estimate of one replicate's working memory.
        folder: A checkpoint.
        settings: JSON that identifies the task and `shared` to the checkpoint. The list of numbers
            under `"probe"` may differ, but the stored replicates are then checked.
        optional: Outputs that the checkpoint may lack. If it does, the result lacks them too.
        is_counted: Whether the progress bar counts its replicates.
        code: A digest of each function that a user can edit, under its name in a message.
        vet: Is shown outputs as they come, and may raise to end the whole run.
        family: Jobs that have the same one draw the same data, and are computed together if they
            lack the same replicates. Their tasks have `joined` and `apart`. `shared` is a tuple.
    """

    task: Task
    shared: PyTree
    replicates: int
    seed: int | None
    bytes_per_replicate: float
    folder: str | os.PathLike[str] | None = None
    settings: dict[str, Any] | None = None
    optional: Collection[str] = ()
    is_counted: bool = True
    code: Mapping[str, Any] = {}
    vet: Callable[[Outputs], object] | None = None
    family: Hashable = None

    def digests(self) -> dict[str, str]:
        """Of all that its replicates depend on. Where one differs, they may yet be the same."""
        numbers = fingerprint(jax.tree.leaves(self.shared)), self.settings
        parts = {**self.code, NUMBERS: numbers}
        return {name: sha256(repr(x).encode()).hexdigest()[:32] for name, x in parts.items()}


def shares_data(task: Task) -> bool:
    """Whether its replicates differ only in weights, so that they are quickest in lanes."""
    return getattr(task, "shares_data", False)


class Results:
    """The outputs of a job, filled in as spans finish."""

    def __init__(self, replicates: int) -> None:
        self.outputs: Outputs = {}
        self.done = np.zeros(replicates, bool)

    def store(self, span: range, outputs: Outputs) -> None:
        if not self.outputs:
            self.outputs = {
                name: np.empty((len(self.done), *output.shape[1:]), output.dtype)
                for name, output in sorted(outputs.items())
            }
        for name, output in outputs.items():
            self.outputs[name][span.start : span.stop] = output
        # Marked last, so that an interrupt cannot leave a half-copied span counted as done.
        self.done[span.start : span.stop] = True


def spans_of(mask: Bool[np.ndarray, " replicate"]) -> list[range]:
    """Return the unbroken stretches where `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


@dataclass(frozen=True)
class Resources:
    """Where and how replicates run. That changes a result by rounding at most.

    Attributes:
        executor: A `concurrent.futures.Executor` or a Dask client. By default, a thread per core.
        checkpoint: A folder that keeps finished replicates, so that a run can be resumed.
        chunk_size: Replicates computed together under `vmap`. By default, chosen from `memory`.
        memory: Bytes of working memory for all local workers together, or for each Dask worker.
            By default 512 MB, or half of what the accelerators have.
        devices: JAX devices, or a platform name such as `"cpu"`. By default, every visible device.
        progress: Whether to draw a bar on standard error. By default, in terminals and notebooks.
    """

    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    chunk_size: int | None = None
    memory: float | None = None
    devices: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        _check_executor(self.executor)
        _check_checkpoint(self.checkpoint)
        if self.chunk_size is not None:
            whole_number("chunk_size", self.chunk_size, least=1, bits=31)
        _check_memory(self.memory)
        object.__setattr__(self, "devices", _checked_devices(self.devices))
        if not (self.progress is None or isinstance(self.progress, bool)):
            raise InputError(f"progress must be True, False or None, not {self.progress!r}.")

    @property
    def is_local(self) -> bool:
        return self.executor is None or isinstance(self.executor, ThreadPoolExecutor)

    def here(self) -> "Resources":
        """For the part of a run that this process does, such as one that begins after it ends."""
        devices = self.devices
        if not self.is_local:  # the workers' platform may be one that this process lacks
            devices = None
            with suppress(InputError):
                devices = self.devices and find_devices(self.devices)
        return replace(self, executor=None, checkpoint=None, devices=devices)

    def on(self, executor: Any) -> "Resources":
        """With another executor. Another process knows these devices only by their platform."""
        moved = replace(self, executor=executor)
        if moved.is_local or not isinstance(self.devices, tuple):
            return moved
        return replace(moved, devices=self.devices[0].platform)

    def on_device(self) -> AbstractContextManager[Any]:
        """Within this, what is computed outside the runner follows `devices` too."""
        devices = self.here().devices
        return jax.default_device(find_devices(devices)[0]) if devices else nullcontext()

    def __getstate__(self) -> dict[str, Any]:
        """A stored result may be opened on a machine with other devices."""
        return vars(self) | {"executor": None, "devices": None}


def find_devices(devices: str | tuple[Any, ...] | None) -> tuple[Any, ...]:
    """Resolve the `devices` option in this process."""
    if devices is None:
        return tuple(jax.local_devices())
    if not isinstance(devices, str):
        return devices
    try:
        return tuple(jax.local_devices(backend=devices))
    except RuntimeError as error:
        raise InputError(
            f"devices={devices!r} was asked for, but JAX finds no such device ({error}). "
            "Leave devices unset to use those it finds."
        ) from None


def is_dask_client(executor: Any) -> bool:
    # Whoever holds a client has imported Dask already.
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _check_executor(executor: Any) -> None:
    if is_dask_client(executor):
        if executor.asynchronous:
            raise InputError("executor is an asynchronous Dask client. Pass a blocking one.")
    elif not (executor is None or isinstance(executor, Executor)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}. "
            "For a Dask cluster or its address, pass dask.distributed.Client(cluster)."
        )
    # A process pool has no public record of how it starts its workers.
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "executor starts its processes by forking, which deadlocks once JAX is running. Use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _check_checkpoint(checkpoint: Any) -> None:
    if checkpoint == "" or not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)):
        raise InputError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")


def _check_memory(memory: Any) -> None:
    if memory is None or (isinstance(memory, Real) and _LEAST_MEMORY <= float(memory) < math.inf):
        return
    raise InputError(
        f"memory must be a number of bytes, at least {_LEAST_MEMORY:,}, not {memory!r}. "
        "For 2 GB, pass memory=2e9."
    )


def _checked_devices(devices: Any) -> str | tuple[Any, ...] | None:
    if devices is None or (isinstance(devices, str) and devices):
        return devices
    listed = tuple(bounded("devices", devices)) if isinstance(devices, Sequence) else (devices,)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(
            'devices must be a platform name such as "cpu" or "gpu", or JAX devices such as '
            f"jax.devices()[:2], not {devices!r}."
        )
    if len({device.platform for device in listed}) > 1:
        raise InputError(f"devices must all be of one platform, not {devices!r}.")
    return tuple(dict.fromkeys(listed))
