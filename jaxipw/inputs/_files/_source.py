"""From a path or a stream to its bytes."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from jaxipw._util.errors import InputError


def name_of(source: Any) -> str:
    """What a message calls the source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else repr(os.fspath(source))
    name = getattr(source, "name", None)
    return repr(name) if isinstance(name, str) else "the input"


def local_path(source: Any) -> Path | None:
    """The source as an absolute path, which no library can take for a URL. None for a stream."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    name = os.fsdecode(source)
    if re.match(r"[A-Za-z][\w+.-]+://", name):
        raise InputError("only local files are read. Download it and give its path.")
    return Path(os.path.expanduser(name)).absolute()  # noqa: PTH111 (Path's fails on "~$a.xlsx")


def load_path(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise IsADirectoryError
        return path.read_bytes()
    except IsADirectoryError:
        raise InputError("it is a folder. Give the path of one file.") from None
    except FileNotFoundError:
        raise InputError("there is no such file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'strerror', None) or error}.") from None


def load_stream(source: Any) -> bytes | str:
    """All that is left of an open file or, for "-", of standard input."""
    if isinstance(source, str):
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in. Pipe a file in, or give its path.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if not callable(getattr(source, "read", None)):
        raise InputError(f"expected a path or an open file, not {type(source).__name__}.")
    try:
        content = source.read()
    except UnicodeError as error:
        raise InputError(f"{error}. Give its path, or open it in binary mode ('rb').") from None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"the stream failed ({error}).") from error
    return content if isinstance(content, str) else bytes(content)
