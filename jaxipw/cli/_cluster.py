"""A client of the Dask scheduler that `--scheduler` names."""

from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import Any

from jaxipw._util.errors import InputError
from jaxipw.cli._terminal import say

_RESUME = "With --checkpoint, finished replicates are kept, and the same command resumes."


@contextmanager
def executor_at(address: str | None) -> Iterator[Any]:
    """Yield a client, or None without an address. A failure of the cluster is a BrokenExecutor."""
    if address is None:
        yield None
        return
    with _connect(address) as client:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            if not client.nthreads():
                say(f"The scheduler at {address!r} has no workers yet. Waiting for one.")
            yield client
        except KilledWorker:
            raise BrokenExecutor(
                "The same replicates killed several workers, as happens when memory runs out. "
                f"Lower --memory or --chunk-size, or see the workers' logs. {_RESUME}"
            ) from None
        except (BrokenExecutor, CancelledError, CommClosedError):
            raise BrokenExecutor(
                f"The cluster at {address!r} went away or cancelled the run. {_RESUME}"
            ) from None


def _connect(address: str) -> Any:
    if not address.strip():
        raise InputError("--scheduler is empty. Give an address, such as tcp://127.0.0.1:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'jaxipw[dask]'.") from None
    say(f"Connecting to the scheduler at {address!r}.")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check that it is running, "
            "and that the address is like tcp://127.0.0.1:8786."
        ) from None
