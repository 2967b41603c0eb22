"""Refuses to compute in a process that was forked while JAX was running, which would hang."""

import os
import sys

from jaxipw._util.errors import InputError

_lacks_threads = False


def refuse_if_forked() -> None:
    if _lacks_threads:
        raise InputError(
            "This process was forked from one in which JAX was running. It lacks JAX's threads, "
            "and would wait for them for ever. Start processes with spawn, as in "
            'multiprocessing.get_context("spawn").Pool().'
        )


def _note_fork() -> None:
    global _lacks_threads
    # JAX has no public way to ask whether it has started that does not start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _lacks_threads = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
