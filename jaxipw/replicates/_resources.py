"""The options for where and how replicates run. They change a result by rounding at most."""

import math
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax

from jaxipw._util.errors import InputError
from jaxipw._util.limits import bounded
from jaxipw._util.options import whole_number

# A smaller budget is almost surely megabytes or gigabytes given where bytes are meant.
_LEAST_MEMORY = 1_000_000


@dataclass(frozen=True)
class Resources:
    """Where and how replicates run.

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
