"""`jit` for the programs that run while the host is busy too."""

from collections.abc import Callable
from typing import Any

import jax

from jaxipw.core._sample import Sample

# Up to this many subjects, an array operation ends before a second thread could wake for it.
_ONE_THREAD_ENOUGH = 2**18
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def jit_by_size(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """One of the function's arguments must be a `Sample`."""
    large = jax.jit(function, **options)
    small = jax.jit(function, compiler_options=_UNSPLIT, **options)

    def call(*arguments: Any) -> Any:
        sample = next(each for each in arguments if isinstance(each, Sample))
        return (small if len(sample.arm) <= _ONE_THREAD_ENOUGH else large)(*arguments)

    return call
