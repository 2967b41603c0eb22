"""The package's errors and its warning."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class InputError(ValueError):
    """The data or the options cannot be used as given."""


class EstimationError(RuntimeError):
    """The input is well formed, but a model has no usable solution on it."""


class JaxipwWarning(UserWarning):
    """The result is computed, but needs care in reading."""


def warn(message: str) -> None:
    """Issue a `JaxipwWarning` that points at the caller's line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxipwWarning, stacklevel=level)
