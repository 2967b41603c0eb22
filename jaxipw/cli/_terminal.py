"""Results to standard output and messages to standard error, with nothing that a terminal obeys."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import typer

from jaxipw._util.errors import JaxipwWarning
from jaxipw.cli._wording import in_flags

# Control characters, and the marks that reverse the direction of the text after them.
_UNSAFE = r"\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069"
_IN_LINE, _IN_LINES = re.compile(rf"[\n{_UNSAFE}]"), re.compile(f"[{_UNSAFE}]")
_CLOSED_PIPE = 141  # what a shell reports for a program that SIGPIPE ended


def printable(text: str, *, lines: bool = False) -> str:
    """The text with control characters spelt out, and line ends too unless it has `lines`."""
    return (_IN_LINES if lines else _IN_LINE).sub(lambda found: ascii(found[0])[1:-1], text)


def show(text: str) -> None:
    try:
        print(printable(text, lines=True), flush=True)
    except BrokenPipeError:
        raise typer.Exit(_CLOSED_PIPE) from None


def say(message: str) -> None:
    if sys.stderr is not None:  # `print` would take None to mean standard output
        with suppress(OSError):
            print(printable(message.replace("\n", " ")), file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Say each warning once, without the file and line that it came from."""
    said: set[str] = set()

    def report(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = in_flags(str(message)) if issubclass(category, JaxipwWarning) else str(message)
        if text not in said:
            said.add(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxipwWarning)
        warnings.showwarning = report
        yield
