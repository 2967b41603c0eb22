"""From a path or a stream to the unpacked bytes of a table, their format, and its library."""

import importlib
import io
import os
import re
import sys
import tarfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from jaxipw._util.errors import InputError
from jaxipw._util.text import listing

MAX_UNPACKED_BYTES = 2 * 2**30
_MAX_LAYERS = 4

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}
_FORMATS = {
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "feather": rb"ARROW1\0|FEA1\0",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas": rb"HEADER RECORD\*{7}LIB|\0{12}\xc2\xea\x81\x60",
    # A portable file opens with five titles, each in another character set.
    "spss": rb"(?s)\$FL[23]@|.{40}ASCII SPSS PORT FILE",
}
_WORKBOOK = re.compile(rb"(spreadsheetml|ms-excel)\.(sheet|template)(\.macroEnabled)?\.main\+xml")
_UNSUPPORTED = {
    "a PDF document": rb"%PDF-",
    "an R data file": rb"RD[XA]\d\n|X\n\0\0",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an SQLite database": rb"SQLite format 3",
    "a Zstandard, 7-Zip or RAR archive": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "an HTML or XML page": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
}

BINARY_FORMATS = "Excel, Parquet, Feather, Stata, SAS or SPSS"
CUT_SHORT = "the file is cut short. Export or copy it again."


def source_name(source: Any) -> str:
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


def unpack(data: bytes) -> bytes:
    """The content of a compressed file or a one-file archive. Anything else is returned as is."""
    for _ in range(_MAX_LAYERS):
        with library_errors("compressed file"):
            inner = _unpack_once(data)
        if inner is None:
            return data
        data = inner
    raise InputError("it holds archives within archives. Unpack it first.")


def _unpack_once(data: bytes) -> bytes | None:
    if module := _match(_COMPRESSIONS, data):
        with importlib.import_module(module).open(io.BytesIO(data)) as stream:
            return _read_bounded(stream)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _unzip(data)
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            name = _only_file([member.name for member in archive if member.isfile()])
            return _read_bounded(archive.extractfile(name) or io.BytesIO())
    return None


def _unzip(data: bytes) -> bytes | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        _check_size(sum(member.file_size for member in archive.infolist()))
        parts = archive.read("[Content_Types].xml") if "[Content_Types].xml" in names else b""
        if "xl/workbook.xml" in names or _WORKBOOK.search(parts):
            return None
        if parts or "mimetype" in names:
            raise InputError("this kind of office document is not read. Save it as .xlsx or CSV.")
        with archive.open(_only_file(names)) as stream:
            return _read_bounded(stream)


def _only_file(names: list[str]) -> str:
    # macOS adds these to every archive that it makes.
    names = [n for n in names if not PurePosixPath(n).name.startswith(("._", ".DS_Store"))]
    if not names:
        raise InputError("the archive is empty.")
    if len(names) > 1:
        raise InputError(
            f"the archive holds {len(names)} files ({listing(names)}). Unpack the one to read."
        )
    return names[0]


def _read_bounded(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**24):
        content.write(block)
        _check_size(content.tell())
    return content.getvalue()


def _check_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes. Give it as an uncompressed CSV."
        )


def detect_format(data: bytes) -> str:
    """The format that the first bytes announce. Extensions are too often wrong to be consulted."""
    if kind := _match(_UNSUPPORTED, data):
        raise InputError(f"it is {kind}. Save the table as CSV, {BINARY_FORMATS}.")
    return _match(_FORMATS, data) or "csv"


def _match(signatures: dict[str, bytes], data: bytes) -> str | None:
    return next((name for name, start in signatures.items() if re.match(start, data[:256])), None)


def require_library(module: str, purpose: str) -> None:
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
