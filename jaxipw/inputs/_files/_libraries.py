"""Calls to the libraries that do the parsing."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxipw._util.errors import InputError

BINARY_FORMATS = "Excel, Parquet, Feather, Stata, SAS or SPSS"
CUT_SHORT = "the file is cut short. Export or copy it again."


def require(module: str, purpose: str) -> None:
    """Check that an optional library is installed."""
    try:
        importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}. Install it with: pip install 'jaxipw[files]'"
        ) from None


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Report whatever a parser raises as an `InputError`.

    Parsers of binary formats raise nearly every exception on a damaged file. Their warnings are
    about styles and the like.
    """
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            reason = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(
                f"it is not a readable {kind} ({reason}). It may be cut short, damaged or "
                "protected by a password: export or copy it again."
            ) from error
