"""Delimited text: once the layout is known, pandas parses the whole of it."""

import io
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, JaxipwWarning
from jaxipw.inputs._files._codes import Signs, signs_in_row
from jaxipw.inputs._files._encoding import to_utf8
from jaxipw.inputs._files._finish import NO_ROWS, Known, column_names, finish_untyped
from jaxipw.inputs._files._formats import detect_format
from jaxipw.inputs._files._header import SAMPLE_ROWS
from jaxipw.inputs._files._layout import Layout, find_layout, line_offset
from jaxipw.inputs._files._libraries import library_errors
from jaxipw.inputs._files._numerals import Numerals, proven_marks
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._files._rows import Row, rewrite_rows, split_rows
from jaxipw.inputs._files._survey import has_width, survey
from jaxipw.inputs._spelling import EXACT_INTEGERS

# Given to pandas as the decimal mark, this leaves every number that has a mark as text.
_NO_MARK = "\x01"
_EXACT_FLOATS = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def read_text(data: bytes, options: Options) -> pd.DataFrame:
    data = to_utf8(data, options.encoding)
    layout = find_layout(data, options)
    start = line_offset(data, layout.first_line - 1)
    frame = _read_if_regular(io.BytesIO(data), start, layout, options)
    if frame is not None:
        return frame
    signs = Signs()

    def rows() -> Iterator[Row]:
        nonlocal signs
        text = data[start:].decode()
        for row in split_rows(text, layout.delimiter, layout.first_line, whole=True):
            signs = signs_in_row(row, layout.delimiter, signs)
            yield row

    if not (body := rewrite_rows(rows(), layout.delimiter, len(layout.header))):
        raise InputError(NO_ROWS)
    return _finish(_parse(io.BytesIO(body), 0, layout, options, signs), layout, options, signs)


def read_text_in_place(path: Path, options: Options) -> pd.DataFrame | None:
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
    stream: IO[bytes], start: int, layout: Layout, options: Options
) -> pd.DataFrame | None:
    """The table, if each line from byte `start` on proves to be one full row."""
    width = len(layout.header)
    found = survey(stream, start, layout.delimiter, width)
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
    if not (adds_up or has_width(stream, start, layout.delimiter, width)):
        return None
    return _finish(frame, layout, options, found.signs, trimmed=not (found.padded or found.unusual))


def _finish(
    frame: pd.DataFrame, layout: Layout, options: Options, signs: Signs, *, trimmed: bool = False
) -> pd.DataFrame:
    names = column_names(layout.header)
    marked = {names[i] for i in signs.quoted if not _needs_quotes(frame[i], layout.delimiter)}
    known = Known(_evidence(frame, layout, options), _usual_mark(layout), trimmed, marked)
    return finish_untyped(frame, layout.header, options, known)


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
    options: Options,
    signs: Signs,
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


def _may_have_merged(column: pd.Series, position: int, signs: Signs) -> bool:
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


def _parser_mark(layout: Layout, options: Options) -> str:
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


def _evidence(frame: pd.DataFrame, layout: Layout, options: Options) -> Numerals:
    """The numbers of the first rows and, if they prove no mark, a fraction that pandas has read."""
    is_assumed = not options.decimal and not proven_marks(layout.numerals, options.thousands)
    if is_assumed and _usual_mark(layout):
        for name, (_, column) in zip(column_names(layout.header), frame.items(), strict=True):
            if column.dtype.kind == "f":
                fractions = np.modf(column.to_numpy())[0]
                if (found := np.abs(fractions) > 0).any():
                    return {**layout.numerals, name: [str(column.iloc[found.argmax()])]}
    return layout.numerals
