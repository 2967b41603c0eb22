"""The programs that a job would hand to an accelerator, and the loops in them."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from unittest.mock import patch

import jax

from jaxipw import JaxipwWarning
from jaxipw._backend import Memo, _calls, pinned_settings
from jaxipw.analysis.fitting import Fitted
from jaxipw.inference import passes_at_once
from jaxipw.replicates import _engine


class Program(NamedTuple):
    name: str
    function: Callable[..., Any]
    arrays: list[Any]

    def exported(self) -> jax.export.Exported:
        """For `cuda`, which takes no CUDA package. It can still be called on the CPU."""
        anywhere = [jax.export.DisabledSafetyCheck.platform()]
        export = jax.export.export(
            jax.jit(self.function), platforms=["cuda"], disabled_checks=anywhere
        )
        with pinned_settings():
            return export(*self.arrays)


class _Enough(Exception):
    """The rest of a job is not needed."""


def programs_of(job: Callable[[], Any], last: int | None = None) -> list[Program]:
    """Run the job on the CPU, with an accelerator's batches, and keep all that it compiles.

    With `last`, it stops before it runs the program of that number, counting from 1.
    """
    found, executable = [], _calls.executable

    def record(function: Any, arrays: list[Any], identity: Any, *rest: Any) -> Any:
        name = getattr(identity[0], "__name__", type(identity[0]).__name__)
        found.append(Program(name.lstrip("_"), function, arrays))
        if len(found) == last:
            raise _Enough
        return executable(function, arrays, identity, *rest)

    with (
        patch.multiple(_calls, executable=record, _programs=Memo(size=64)),
        patch.multiple(_engine, executable=record, _programs=Memo(size=64)),
        patch.object(Fitted, "batch", property(lambda self: passes_at_once(self.data, "gpu"))),
        warnings.catch_warnings(action="ignore", category=JaxipwWarning),
        suppress(_Enough),
    ):
        job()
    return found


def loop_bounds(exported: jax.export.Exported) -> Iterator[int | None]:
    """The most steps of each loop, or None if its condition holds no whole number."""
    for function in exported.mlir_module().split("func.func "):
        constants = dict(
            re.findall(r"(%\w+) = \w+\.constant dense<(\d+)> : tensor<u?i\d+>", function)
        )
        for condition in re.findall(r"\bcond \{(.*?)\} do \{", function, re.DOTALL):
            used = [int(constants[x]) for x in re.findall(r"%\w+", condition) if x in constants]
            yield max(used, default=None)
