"""Replicates in plain Python: a draw from NumPy, and then some analyses of what was drawn."""

import json
import random
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Shaped, UInt32

from jaxipw._util.progress import unwatched

Texts = dict[str, Shaped[np.ndarray, "replicate analysis"]]  # of `bytes`

_OUTPUTS = "labels", "numbers", "error", "warnings"
_LONGEST_MESSAGE = 1000

# Python's filters of warnings and its global generators serve a whole process, so the threads of
# one take turns. The GIL would make them do so for the most part.
_turn = threading.RLock()


@dataclass(frozen=True, eq=False)
class PythonTask:
    """Whatever raises loses that replicate alone. Tasks with the same `draw` can share its data.

    Attributes:
        draw: Makes the data, from a generator that depends only on the seed and the replicate.
        analyses: Each is a function of the data, and one that turns its result into "labels" and
            float64 "numbers". An error in the second is one in the study, and ends it.
        x64: The user's setting of JAX, which another process would not have.
    """

    draw: Callable[[np.random.Generator], Any]
    analyses: tuple[tuple[Callable[[Any], Any], Callable[[Any], tuple[bytes, bytes]]], ...]
    x64: bool = field(default_factory=lambda: bool(jax.config.read("jax_enable_x64")))

    @staticmethod
    def joined(tasks: Sequence["PythonTask"]) -> "PythonTask":
        return replace(tasks[0], analyses=sum((task.analyses for task in tasks), ()))

    @staticmethod
    def apart(outputs: Texts, place: int) -> Texts:
        return {name: each[:, [place]] for name, each in outputs.items()}

    def __call__(self, seed: int, span: range) -> Texts:
        found = np.empty((len(span), len(self.analyses), len(_OUTPUTS)), object)
        with _turn, _global_generators_kept(), jax.enable_x64(self.x64), unwatched():
            for row, replicate in zip(found, span, strict=True):
                row[:] = list(self._replicate(np.random.SeedSequence(seed, spawn_key=[replicate])))
        return {name: found[..., place] for place, name in enumerate(_OUTPUTS)}

    def _replicate(self, seed: np.random.SeedSequence) -> Iterator[tuple[bytes, ...]]:
        _, of_draw, of_analyses = seed.generate_state(24).reshape(3, 8)  # the first is `draw`'s own
        data, failure, of_design = _tried(self.draw, np.random.default_rng(seed), of_draw)
        for analyse, read in self.analyses:
            result, error, heard = None, f"In the design: {failure}", of_design
            if not failure:  # on a copy, so that no analysis sees what another did to the data
                result, error, heard = _tried(analyse, deepcopy(data), of_analyses)
            heard = list(dict.fromkeys(of_design + heard))
            yield (
                *((b"", b"") if error else read(result)),
                error.encode(errors="replace"),
                json.dumps(heard).encode() if heard else b"",
            )


def _tried(
    function: Callable[[Any], Any], argument: Any, seed: UInt32[np.ndarray, " word"]
) -> tuple[Any, str, list[str]]:
    """Its result, its error and its warnings.

    The global generators are seeded, since scikit-learn and SciPy draw from them by default.
    """
    np.random.seed(seed)  # noqa: NPY002
    random.seed(int.from_bytes(seed.tobytes()))
    result, failure = None, ""
    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            result = function(argument)
            failure = "It returned None." if result is None else ""
        except Exception as error:
            failure = _message(error)
    return result, failure, [_message(each.message) for each in heard]


def _message(problem: Any) -> str:
    return f"{type(problem).__name__}: {problem}"[:_LONGEST_MESSAGE]


@contextmanager
def _global_generators_kept() -> Iterator[None]:
    of_numpy, of_python = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(of_numpy)  # noqa: NPY002
        random.setstate(of_python)


def has_failed(outputs: Texts) -> Bool[np.ndarray, " replicate"]:
    return np.count_nonzero(outputs["error"].astype(bool), axis=1) > 0


def differs(old: Texts, new: Texts) -> Bool[np.ndarray, " replicate"]:
    """By more than rounding. Warnings are not compared, since some come once in a process."""

    def is_close(*numbers: bytes) -> bool:
        a, b = map(np.frombuffer, numbers)
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-12, equal_nan=True)

    same = np.vectorize(is_close, [bool])(old["numbers"], new["numbers"])
    return ~np.all(same & (old["labels"] == new["labels"]), axis=1)
