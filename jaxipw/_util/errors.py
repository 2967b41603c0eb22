"""The package's errors and its warning."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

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
