"""Jobs packed for workers in other processes."""

import os
import pickle
import threading
import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax

from jaxipw._backend import Memo
from jaxipw._util.errors import InputError
from jaxipw.replicates._engine import Engine
from jaxipw.replicates._resources import find_devices
from jaxipw.replicates._sizing import Assignment, Machine

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"

# A function is not equal to a second copy of itself, so a task that is sent again must be
# recognised by its bytes if it is to find its compiled program.
_tasks = Memo(size=64)
_opening = threading.Lock()


class Parcel:
    """Travels as plain bytes, so that a failure to unpack it is an ordinary error of a span."""

    def __init__(self, jobs: Sequence[Assignment], threads: int, platform: str | None) -> None:
        self.name = f"jaxipw-{uuid.uuid4().hex}"
        self._tasks = {kind: _pack(task) for kind, task in {x.kind: x.task for x in jobs}.items()}
        self._jobs = _pack([(jax.device_get(job.shared), *job[2:]) for job in jobs])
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
                jobs = [Assignment(tasks[rest[2]], *rest) for rest in pickle.loads(self._jobs)]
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
