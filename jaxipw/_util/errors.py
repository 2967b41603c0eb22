"""The package's errors and its warning, and the checks that refuse the value of an option."""

import difflib
import re
import sys
import traceback
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]
_gathered = ContextVar[list[str] | None]("gathered", default=None)


class InputError(ValueError):
    """The data or the options cannot be used as given."""


class EstimationError(RuntimeError):
    """The input is well formed, but a model has no usable solution on it."""


class JaxipwWarning(UserWarning):
    """The result is computed, but needs care in reading."""


def warn(message: str) -> None:
    """Issue a `JaxipwWarning` that points at the caller's line outside this package."""
    if (gathered := _gathered.get()) is not None:
        gathered.append(message)
        return
    # The outermost, since calls within the package can pass through contextlib or pandas.
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = [k for k, frame in enumerate(frames) if frame.f_code.co_filename.startswith(_PACKAGE)]
    warnings.warn(message, JaxipwWarning, stacklevel=ours[-1] + 2)


@contextmanager
def gathering() -> Iterator[list[str]]:
    """Hold back what `warn` is given, in this thread alone, for the caller to pass on."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    typed = str(value).lower()
    # In an abbreviation every letter counts: "atm" and "atet" are not slips for "att" and "ate".
    names = [x for x in choices if len(x) > 3 or x == typed]
    begun = [x for x in names if x.startswith(typed)]
    nearest = misspelt(typed, begun) or misspelt(typed, names, likeness=0.8)
    hint = f" Did you mean {nearest!r}?" if nearest else ""
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")


def misspelt(typed: str, names: Collection[str], likeness: float = 0.6) -> str | None:
    """The name that was probably meant.

    A prefix or a number makes another thing of a name, as in "untreated", "odds_ratio" or "arm 3".
    """
    for name in difflib.get_close_matches(typed, names, cutoff=likeness):
        short, long = sorted((typed, name), key=len)
        has_prefix = long.endswith(short) and len(long) > len(short) + 1
        if not has_prefix and re.findall(r"\d+", typed) == re.findall(r"\d+", name):
            return name
    return None


def between(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    raise InputError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}.")


def whole_number(name: str, value: Any, *, least: int, bits: int = 31) -> int:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and least <= int(value) < 2**bits:
        return int(value)
    raise InputError(
        f"{name} must be an integer of at least {least} and below 2**{bits}, not {value!r}."
    )
