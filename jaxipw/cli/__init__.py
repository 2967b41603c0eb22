"""The `jaxipw` command: the start of its process, its signals and its end.

No module here imports JAX or pandas before a command needs them.
"""

import atexit
import gc
import io
import os
import signal
import sys
from contextlib import suppress
from typing import NoReturn

__all__ = ["main"]

# Imports and tracing make a million objects and little garbage, so frequent collection is wasted.
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def main() -> NoReturn:
    """Run the command in `sys.argv`, and end the process."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # A batch system's time limit should save the checkpoint and tidy up, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from jaxipw.cli._app import run_command

        status = run_command(sys.argv[1:])
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    _leave(status)


def _leave(status: int) -> NoReturn:
    """End without freeing every object in turn, or waiting for a thread that is compiling."""
    with suppress(KeyboardInterrupt):
        atexit._run_exitfuncs()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError):  # every write was flushed, so a failure has been reported
            stream.flush()
    os._exit(status)
