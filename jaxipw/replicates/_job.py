"""What the runner is asked to compute."""

import os
from collections.abc import Collection, Mapping
from hashlib import sha256
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from jaxipw._backend import fingerprint
from jaxipw.replicates._program import Task

NUMBERS = "the data or options"


class Job(NamedTuple):
    """Stack `task(fold_in(key(seed), r), shared)` over `r` in `range(replicates)`, in 64 bits.

    Attributes:
        task: A pure, hashable JAX function that returns a dict of arrays. Equal tasks share one
            compiled program, so they must compute the same thing: as under `jax.jit`, a change to
            a global that the task reads goes unseen. One that `is_long` is compiled more cheaply.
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

    def digests(self) -> dict[str, str]:
        """Of all that its replicates depend on. Where one differs, they may yet be the same."""
        numbers = fingerprint(jax.tree.leaves(self.shared)), self.settings
        parts = {**self.code, NUMBERS: numbers}
        return {name: sha256(repr(x).encode()).hexdigest()[:32] for name, x in parts.items()}
