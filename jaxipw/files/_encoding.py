"""Bytes in any encoding to UTF-8."""

import codecs
import re
from collections.abc import Collection
from typing import Any

from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import listing
from jaxipw.files._source import BINARY_FORMATS

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gbk"]
_SAMPLE_BYTES = 2**12
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_LONE_RETURN = re.compile(rb"\r(?!\n)")
# Two bytes of one character, or the first of an accented letter where no capital would stand.
_SIGN_OF_UTF8 = re.compile(rb"[\xc2-\xf4][\x80-\xbf]|[^A-Z]\xc3$")


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """A text file as UTF-8, without a byte-order mark, and with a line feed in each line end.

    A file that is all that already is not copied.
    """
    if encoding := encoding or _unicode_encoding(data):
        data = _transcode(data, encoding)
    _check_is_text(data)
    if encoding is None and not data.isascii() and not _decodes(data, "utf-8"):
        data = _transcode(data, guess_encoding(data))
    if b"\r" in data and _LONE_RETURN.search(data):
        data = re.sub(rb"\r\r\n|\r\n?", b"\n", data)
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def _transcode(data: bytes, encoding: str) -> bytes:
    if encoding == "utf-8" and (text := data.removeprefix(codecs.BOM_UTF8)).isascii():
        return text
    return _decode(data, encoding).lstrip("\ufeff").encode(errors="replace")


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} holds {data[error.start : error.end]!r}, which is not {encoding} text. "
            "Set the encoding option to the file's encoding, or save it again as UTF-8."
        ) from None
    except UnicodeError:
        raise InputError(f"it is not {encoding} text. Check the encoding option.") from None


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of every digit and delimiter.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _check_is_text(data: bytes) -> None:
    control = _CONTROL.search(data, 0, _SAMPLE_BYTES)
    # pandas would end a cell at a NUL and lose the rest of it.
    position = control.start() if control else data.find(b"\0")
    if position >= 0:
        line = data.count(b"\n", 0, position) + 1
        raise InputError(
            f"line {line} holds binary data (byte {data[position]:#04x}), so this is not text, nor "
            f"an {BINARY_FORMATS} file. Export the table again."
        )


def guess_encoding(data: bytes) -> str:
    """UTF-8 if the bytes are that. Otherwise the likeliest code page, with a warning."""
    if _decodes(data, "utf-8"):
        return "utf-8"
    if _is_mostly_utf8(data):
        # No code page fits a mixture: one label would come out in two spellings.
        _decode(data, "utf-8")
    cells = re.split(rb'[\r\n\t,;"]+', b"\n".join(_foreign_lines(data)))
    words = [cell for cell in dict.fromkeys(cells) if not cell.isascii()]
    encoding = next(page for page in _code_pages(words) if _decodes(data, page))
    warn(
        f"The file is not UTF-8 and does not name its encoding. It was read as {encoding}, which "
        f"gives {words[0].decode(encoding, 'replace')[:40]!r}. If that is misspelt, set the "
        "encoding option."
    )
    return encoding


def decode_cells(cells: Collection[bytes], encoding: str | None) -> dict[bytes, str] | None:
    """Texts that may have been cut to a width in bytes, or None if they are in another encoding.

    Without an encoding they must show that they are UTF-8: "café" in Latin-1 looks cut too.
    """
    if encoding is None and not any(map(_SIGN_OF_UTF8.search, cells)):
        return None
    texts, cut = {}, []
    for cell in cells:
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        try:
            texts[cell] = decoder.decode(cell)
        except UnicodeError:
            return None
        if decoder.getstate()[0]:
            cut.append(texts[cell])
    if cut:
        warn(
            f"The text {listing(cut, 3)} was cut short inside a {encoding or 'UTF-8'} character, "
            "which is dropped."
        )
    return texts


def _foreign_lines(data: bytes) -> list[bytes]:
    return [line for line in data.splitlines() if not line.isascii()][:2000]


def _is_mostly_utf8(data: bytes) -> bool:
    runs = re.findall(rb"[\x80-\xff]+", data)
    invalid = {run for run in set(runs) if not _decodes(run, "utf-8")}
    n_invalid = sum(run in invalid for run in runs)
    # Two-byte code pages form valid UTF-8 by chance, but they do not leave only lone bytes over.
    lone = all(len(run) == 1 for run in invalid)
    return n_invalid < len(runs) and (lone or n_invalid < len(runs) / 20)


def _code_pages(words: list[bytes]) -> list[str]:
    """Code pages to try, the likeliest first. The last decodes anything."""
    text = b"\n".join(words)
    # Detectors do badly on a few accents among Latin letters, which is the commonest case.
    if sum(byte > 127 for byte in text) < len(b"".join(words)) / 2 and _decodes(text, "cp1252"):
        return ["cp1252", "latin-1"]
    from charset_normalizer import from_bytes

    matches = from_bytes(text, cp_isolation=_CODE_PAGES)
    return [*(match.encoding for match in matches), "cp1252", "latin-1"]


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def is_encoding(value: Any) -> bool:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        return False
    return True
