"""Delimited text: once the layout is known, pandas parses the whole of it.

A survey of the bytes shows whether that reading can be trusted. If not, the rows are checked one by
one and written out regularly, and pandas parses those.
"""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, JaxipwWarning
from jaxipw._util.text import EXACT_INTEGERS, has_leading_zero
from jaxipw.files._cells import Numerals, ReadOptions, proven_marks
from jaxipw.files._encoding import to_utf8
from jaxipw.files._frame import NO_ROWS, SAMPLE_ROWS, column_names, finish_untyped
from jaxipw.files._layout import Layout, TextRow, find_layout, line_offset, rewrite_rows, split_rows
from jaxipw.files._source import detect_format, library_errors

# Given to pandas as the decimal mark, this leaves every number that has a mark as text.
_NO_MARK = "\x01"
_EXACT_FLOATS = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)

_BLOCK_BYTES = 2**18  # small enough to stay in the cache

_NEWLINE, _SPACE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _NINE = b'\n "+-.09'
_NUMERAL = re.compile(r"[-+.\d]")


class CodeSigns(NamedTuple):
    """The positions of the columns that show a sign of holding codes, and not numbers.

    pandas discards leading zeros and quotes as it parses, so that 0117 becomes 117 and "250.10"
    becomes 250.1. Only these columns are parsed again, as text, to see if two codes became one.
    """

    prefixed: frozenset[int] = frozenset()  # a leading zero, or a quoted plus sign
    quoted: frozenset[int] = frozenset()


class Survey(NamedTuple):
    """What a quick pass over the lines finds, which shows if pandas has read them whole."""

    n_lines: int
    n_delimiters: int
    quoted: bool
    padded: bool  # a cell may start or end with a space
    unusual: bool  # a cell may need trimming of something else
    binary: bool
    signs: CodeSigns | None  # None if the lines do not show which column each sign is in


def read_text(data: bytes, options: ReadOptions) -> pd.DataFrame:
    data = to_utf8(data, options.encoding)
    layout = find_layout(data, options)
    start = line_offset(data, layout.first_line - 1)
    frame = _read_if_regular(io.BytesIO(data), start, layout, options)
    if frame is not None:
        return frame
    signs = CodeSigns()

    def rows() -> Iterator[TextRow]:
        nonlocal signs
        text = data[start:].decode()
        for row in split_rows(text, layout.delimiter, layout.first_line, whole=True):
            signs = _signs_in_row(row, layout.delimiter, signs)
            yield row

    if not (body := rewrite_rows(rows(), layout.delimiter, len(layout.header))):
        raise InputError(NO_ROWS)
    return _finish(_parse(io.BytesIO(body), 0, layout, options, signs), layout, options, signs)


def read_text_in_place(path: Path, options: ReadOptions) -> pd.DataFrame | None:
    """A shortcut for a file in UTF-8 with regular rows, which is never loaded whole. Else None."""
    with path.open("rb") as file:
        head = b"".join(islice(file, min(options.skip_rows or 0, 10**6) + SAMPLE_ROWS + 2))
        try:
            if detect_format(head) != "csv" or head.count(b"\r") != head.count(b"\r\n"):
                return None
            with warnings.catch_warnings(action="error", category=JaxipwWarning):
                layout = find_layout(to_utf8(head, "utf-8"), options)
        except (InputError, JaxipwWarning):  # `read_text` mends the fault or explains it, once
            return None
        return _read_if_regular(file, line_offset(head, layout.first_line - 1), layout, options)


def _read_if_regular(
    stream: IO[bytes], start: int, layout: Layout, options: ReadOptions
) -> pd.DataFrame | None:
    """The table, if each line from byte `start` on proves to be one full row."""
    width = len(layout.header)
    found = _survey_lines(stream, start, layout.delimiter, width)
    if found.binary or found.signs is None or layout.delimiter == " " or width < 2:
        return None
    try:
        frame = _parse(stream, start, layout, options, found.signs, padded=found.padded)
    except InputError:
        return None
    if len(frame) != found.n_lines or _may_have_blank_row(frame):
        return None
    # pandas refuses a long row and fills a short one with missing values. A short one lowers the
    # total of delimiters, unless one inside quotes makes up for it.
    may_hide_short_row = found.quoted and frame.iloc[:, -1].hasnans
    adds_up = found.n_delimiters == len(frame) * (width - 1) and not may_hide_short_row
    if not (adds_up or _has_width(stream, start, layout.delimiter, width)):
        return None
    return _finish(frame, layout, options, found.signs, trimmed=not (found.padded or found.unusual))


def _finish(
    frame: pd.DataFrame,
    layout: Layout,
    options: ReadOptions,
    signs: CodeSigns,
    *,
    trimmed: bool = False,
) -> pd.DataFrame:
    names = column_names(layout.header)
    marked = {names[i] for i in signs.quoted if not _needs_quotes(frame[i], layout.delimiter)}
    return finish_untyped(
        frame,
        layout.header,
        options,
        parsed=_evidence(frame, layout, options),
        marked=marked,
        usual_mark=_usual_mark(layout),
        trimmed=trimmed,
    )


def _needs_quotes(column: pd.Series, delimiter: str) -> bool:
    """Quotes do not mark "1,5" as text if commas are what delimits the cells."""
    if column.dtype.kind in "iufb" or delimiter not in ", '":
        return False
    return bool(column.astype(str).str.strip().str.contains(delimiter, regex=False).any())


def _may_have_blank_row(frame: pd.DataFrame) -> bool:
    if any(dtype.kind in "iub" for dtype in frame.dtypes):
        return False
    for position in frame.columns:
        column = frame[position]
        is_space = False if column.dtype.kind == "f" else column.astype(str).str.isspace()
        frame = frame[column.isna() | is_space]
    return not frame.empty


def _parse(
    stream: IO[bytes],
    start: int,
    layout: Layout,
    options: ReadOptions,
    signs: CodeSigns,
    *,
    padded: bool = False,
) -> pd.DataFrame:
    """Parse the rows from byte `start` on."""
    path = getattr(stream, "name", None)  # pandas shares a file among threads only given its path
    float_options = _float_options(stream)
    names = column_names(layout.header)
    options = options.for_columns(names)
    missing = {i: sorted(options.of_column(name).missing) for i, name in enumerate(names)}

    def parse(as_text: list[int], only: list[int] | None = None) -> pd.DataFrame:
        stream.seek(start)
        with library_errors("text table"):
            return pd.read_csv(
                path or stream,
                skiprows=layout.first_line - 1 if path else 0,
                compression=None,
                sep=layout.delimiter,
                header=None,
                usecols=only,
                dtype=dict.fromkeys(as_text, str) or None,
                decimal=_parser_mark(layout, options),
                na_values=missing if options.text_columns else sorted(options.missing),
                keep_default_na=False,
                skipinitialspace=padded,
                **float_options,
            )

    frame = parse([i for i, name in enumerate(names) if name in options.text_columns])
    if frame.shape[1] != len(layout.header):
        raise InputError(f"the cells on line {layout.first_line} do not match the column names.")
    doubtful = [position for position, column in frame.items() if _is_doubtful(column)]
    coded = [i for i, column in frame.items() if _may_have_merged(column, i, signs)]
    if again := sorted({*doubtful, *coded}):
        for position, texts in parse(again, only=again).items():
            if position in doubtful or texts.nunique() > frame[position].nunique():
                frame[position] = texts
    return frame


def _may_have_merged(column: pd.Series, position: int, signs: CodeSigns) -> bool:
    """Whether a number repeats that may have been two codes. Quotes alone make no second 117."""
    kind = column.dtype.kind
    has_sign = position in signs.prefixed or (kind == "f" and position in signs.quoted)
    return kind in "iuf" and has_sign and not column.is_unique


def _is_doubtful(column: pd.Series) -> bool:
    """Whether pandas may have rounded identifiers, or given each chunk of rows its own type."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy()
        is_low = column.dtype.kind == "f" and np.fmin.reduce(values) <= -EXACT_INTEGERS
        return bool(is_low or np.fmax.reduce(values) >= EXACT_INTEGERS)
    return column.dtype == object and pd.api.types.infer_dtype(column) not in ("string", "boolean")


def _usual_mark(layout: Layout) -> str | None:
    """Between commas, 1.234 is a fraction: where points group thousands, semicolons delimit."""
    return "." if layout.delimiter == "," else None


def _parser_mark(layout: Layout, options: ReadOptions) -> str:
    """The decimal mark, if the first rows leave no doubt and it differs from the delimiter."""
    proven = proven_marks(layout.numerals, options.thousands)
    if len(proven) > 1 and not options.decimal:
        return _NO_MARK
    mark = options.decimal or next(iter(proven), _usual_mark(layout))
    return mark if mark and mark != layout.delimiter else _NO_MARK


def _float_options(stream: IO[bytes]) -> dict[str, str]:
    """Before pandas 3.1, only a slower parser rounds long numbers and exponents correctly."""
    if _EXACT_FLOATS:
        return {}
    stream.seek(0)
    shapes = stream.read().translate(bytes.maketrans(b"123456789.E", b"0000000000e"))
    # A decimal comma can split the digits of a long number into two shorter runs.
    at_risk = b"0e" in shapes or b"0" * 8 in shapes
    return {"float_precision": "round_trip"} if at_risk else {}


def _evidence(frame: pd.DataFrame, layout: Layout, options: ReadOptions) -> Numerals:
    """The numbers of the first rows and, if they prove no mark, a fraction that pandas has read."""
    is_assumed = not options.decimal and not proven_marks(layout.numerals, options.thousands)
    if is_assumed and _usual_mark(layout):
        for name, (_, column) in zip(column_names(layout.header), frame.items(), strict=True):
            if column.dtype.kind == "f":
                fractions = np.modf(column.to_numpy())[0]
                if (found := np.abs(fractions) > 0).any():
                    return {**layout.numerals, name: [str(column.iloc[found.argmax()])]}
    return layout.numerals


def _survey_lines(stream: IO[bytes], start: int, delimiter: str, width: int) -> Survey:
    """Survey the lines from byte `start` on."""
    is_edge = np.isin(np.arange(256), list(b'"\r\n' + delimiter.encode()))
    rare_spaces = b"\t\v\f".replace(delimiter.encode(), b"")
    n_lines = n_delimiters = 0
    quoted = padded = unusual = binary = False
    signs: CodeSigns | None = CodeSigns()
    for block in _blocks(stream, start):
        codes = np.frombuffer(block, np.uint8)
        n_lines += int(np.count_nonzero(codes == _NEWLINE))
        n_delimiters += int(np.count_nonzero(codes == ord(delimiter)))
        quoted = quoted or _QUOTE in block
        padded = padded or (_SPACE in block and _has_space_at_edge(codes, is_edge))
        unusual = unusual or not block.isascii() or any(space in block for space in rare_spaces)
        binary = binary or 0 in block or block.endswith(b"\x1a\n")
        signs = None if signs is None else _signs_in_block(block, delimiter, width, signs)
    return Survey(n_lines, n_delimiters, quoted, padded, unusual, binary, signs)


def _blocks(stream: IO[bytes], start: int) -> Iterator[bytes]:
    """Runs of whole lines, each with its line feed, without the empty lines at the end."""
    stream.seek(start)
    block = stream.read(_BLOCK_BYTES) + stream.readline()
    while following := stream.read(_BLOCK_BYTES) + stream.readline():
        yield block
        block = following
    yield block.rstrip(b"\r\n") + b"\n"


def _has_space_at_edge(codes: np.ndarray, is_edge: np.ndarray) -> bool:
    spaces = np.flatnonzero(codes == _SPACE)
    # Before the first byte comes, by wrapping round, the last: a line feed, as it should be.
    return bool(is_edge[codes[spaces - 1]].any() or is_edge[codes[spaces + 1]].any())


def _has_width(stream: IO[bytes], start: int, delimiter: str, width: int) -> bool:
    """Whether every line has that many cells. This is slower than the totals of a survey."""
    for block in _blocks(stream, start):
        codes = np.frombuffer(block, np.uint8)
        splits = (codes == ord(delimiter)) & ~np.logical_xor.accumulate(codes == _QUOTE)
        starts = np.append(0, np.flatnonzero(codes[:-1] == _NEWLINE) + 1)
        if np.any(np.add.reduceat(splits.view(np.uint8), starts, dtype=np.int32) != width - 1):
            return False
    return True


def _signs_in_block(block: bytes, delimiter: str, width: int, seen: CodeSigns) -> CodeSigns | None:
    """The signs `seen` and those in a run of whole lines, or None if these are not regular."""
    codes = np.frombuffer(b"\n" + block + b"\n", np.uint8)
    before, own, after = codes[:-2], codes[1:-1], codes[2:]
    # Blanks, quotes and signs all come before the point in ASCII.
    starts = before < _POINT
    if ord(delimiter) >= _POINT:
        starts |= before == ord(delimiter)
    zeros = own == _ZERO
    zeros &= starts
    zeros &= after >= _ZERO
    if not (_QUOTE in block or zeros.any()):
        return seen
    prefixed = np.flatnonzero(zeros & (after <= _NINE))
    # After a sign that follows a digit, the zero is that of a date or an exponent.
    signed = (before[prefixed] == _MINUS) | (before[prefixed] == _PLUS)
    earlier = codes[prefixed - 1]
    prefixed = prefixed[~signed | (earlier < _POINT) | (earlier == ord(delimiter))]
    quoted = prefixed[:0]
    if _QUOTE in block:
        opens = (after >= _PLUS) & (after <= _NINE) | (after == _SPACE)
        quoted = np.flatnonzero((own == _QUOTE) & starts & opens & (after != ord(delimiter)))
        prefixed = np.append(prefixed, quoted[after[quoted] == _PLUS])
    if not (len(prefixed) or len(quoted)):
        return seen
    if (ends := _cell_ends(own, delimiter, width, _QUOTE in block)) is None:
        return None

    def columns(places: np.ndarray) -> set[int]:
        return set(np.flatnonzero(np.bincount(np.searchsorted(ends, places) % width)).tolist())

    return CodeSigns(seen.prefixed | columns(prefixed), seen.quoted | columns(quoted))


def _cell_ends(codes: np.ndarray, delimiter: str, width: int, quoted: bool) -> np.ndarray | None:
    splits = codes == ord(delimiter)
    if quoted:
        splits &= ~np.logical_xor.accumulate(codes == _QUOTE)
    line_ends = codes == _NEWLINE
    ends = np.flatnonzero(splits | line_ends)
    is_regular = np.array_equal(ends[width - 1 :: width], np.flatnonzero(line_ends))
    return ends if is_regular else None


def _signs_in_row(row: TextRow, delimiter: str, seen: CodeSigns) -> CodeSigns:
    """The signs `seen` and those in a row that has been split."""
    text = "".join(row.source)
    if '"' not in text and not re.search(r"(?<![\w.])0\d", text):
        return seen
    mark = re.escape(delimiter)
    openings = re.findall(rf' *(?:(")[^"]*(?:""[^"]*)*")?[^{mark}]*{mark}?', text)
    cells = [cell.strip() for cell in row.cells]
    pairs = enumerate(zip(cells, openings, strict=False))
    quoted = {i for i, (cell, quote) in pairs if quote and _NUMERAL.match(cell)}
    prefixed = {i for i, cell in enumerate(cells) if has_leading_zero(cell)}
    prefixed |= {i for i in quoted if cells[i].startswith("+")}
    return CodeSigns(seen.prefixed | prefixed, seen.quoted | quoted)
