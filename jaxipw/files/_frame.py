"""From rows of cells to the finished frame: where the column names are, and the last step.

Text files and sheets look for their header here. Every format ends in `finish_untyped` or
`finish_typed`.
"""

import re
from collections import Counter
from collections.abc import Container, Sequence

import numpy as np
import pandas as pd
from numpy import median

from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import EXACT_INTEGERS, MISSING_SPELLINGS, TEXT_MARK, trim
from jaxipw.files._cells import Numerals, ReadOptions, clean, convert_text, is_number

SAMPLE_ROWS = 200

NO_ROWS = "the table has no rows of data."
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The position of the column names among the first rows: after any titles and notes."""
    filled = {i: cells for i, row in enumerate(rows) if (cells := _filled(row))}
    if not filled:
        raise InputError("there is no table in it, only empty rows.")
    sizes = {i: len(cells) for i, cells in filled.items()}
    fullest = max(sizes, key=sizes.__getitem__)
    above = max((size for i, size in sizes.items() if i < fullest), default=0)
    below = [cells for i, cells in filled.items() if i > fullest]
    if fullest and _lacks_only_first(rows[fullest - 1], rows[fullest]):
        return fullest - 1
    if (
        _is_words(filled[fullest])
        and not all(map(_is_words, below))
        and (above <= sizes[fullest] / 2 or above < median([len(cells) for cells in below]))
    ):
        return fullest
    # The header has gaps or numbers, or the data are words too: take the first row of some width.
    typical = median(list(sizes.values())[len(sizes) // 2 :])
    wide = next(i for i, size in sizes.items() if size > typical / 2)
    previous = max((i for i in sizes if i < wide), default=wide)
    is_sparse_header = len(rows[previous]) == len(rows[wide]) and sizes[previous] >= sizes[wide] - 1
    return previous if is_sparse_header and _is_data(rows[wide]) else wide


def _lacks_only_first(row: Sequence[str], full: Sequence[str]) -> bool:
    """Whether the row names every column of the next but the first, which holds row names."""
    gaps = [i for i, cell in enumerate(row) if not cell.strip()]
    return len(row) == len(full) > 2 and gaps == [0] and _is_words(_filled(row))


def _filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip())]


def _is_words(cells: Sequence[str]) -> bool:
    return not any(is_number(cell) or cell in MISSING_SPELLINGS for cell in cells)


def _is_data(row: Sequence[str]) -> bool:
    """Whether the row has too many numbers to pass for column names."""
    cells = _filled(row)
    return sum(map(is_number, cells)) > len(cells) / 2


def check_header(row: Sequence[str], line: int, skip_rows: int | None) -> None:
    """Refuse a header that is empty or, unless the user pointed at it, that looks like data."""
    if not _filled(row):
        raise InputError(
            f"skip_rows={skip_rows} puts the column names on line {line}, which is empty."
        )
    if skip_rows is None and _is_data(row):
        raise InputError(
            f"line {line} should name the columns but holds numbers ({excerpt(row)}). Add a row "
            f"of names above it or, if these are the names, set skip_rows to {line - 1}."
        )


def skip_units(rows: Sequence[Sequence[str]], line: int, missing: frozenset[str]) -> bool:
    """Whether the first of the rows below the header holds units or labels. If so, say so."""
    if len(rows) < 3 or any(map(is_number, _filled(rows[0]))):
        return False
    columns = [
        [text for cell in cells[1:] if (text := cell.strip()) not in missing]
        for cells in zip(*rows, strict=True)
        if cells[0].strip() not in missing
    ]
    if sum(len(texts) > 1 and all(map(is_number, texts)) for texts in columns) < 2:
        return False
    warn(
        f"Line {line} ({excerpt(rows[0])}) has words above columns of numbers, so it was left out "
        "as a row of units or labels. To read it as data, set the skip_rows option."
    )
    return True


def excerpt(row: Sequence[str]) -> str:
    """The start of a row, for a message."""
    shown = ", ".join(repr(cell if len(cell) <= 20 else cell[:20] + "...") for cell in row[:6])
    return shown + (", ..." if len(row) > 6 else "")


def finish_untyped(
    frame: pd.DataFrame,
    header: Sequence[str],
    options: ReadOptions,
    *,
    parsed: Numerals,
    marked: Container[str],
    usual_mark: str | None = None,
    trimmed: bool = False,
) -> pd.DataFrame:
    """Finish a table from text or a sheet, where a number may be spelt in many ways.

    The keywords are what the parser has found out already. See `clean` and `convert_text`.
    """
    frame = _name_columns(frame, header)
    options = options.for_columns(frame.columns)
    frame = clean(frame, options, trimmed=trimmed)
    frame = convert_text(frame, options, parsed, usual_mark, marked)
    _warn_of_summary_row(frame)
    first = frame.columns[0]
    is_unnamed = first not in map(_tidy_name, header)
    if is_unnamed and _counts_rows(frame[first]):
        frame = frame.drop(columns=first)
    return _marked(frame, options)


def finish_typed(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Finish a table from a format that records the type of each column."""
    frame = _name_columns(frame, [str(name) for name in frame.columns])
    for name, column in frame.items():
        if column.dtype in (np.float16, np.float32):
            frame[name] = _as_typed(column.to_numpy())
        elif column.dtype == object and pd.api.types.infer_dtype(column) == "decimal":
            frame[name] = _from_decimals(column)
    options = options.for_columns(frame.columns)
    return _marked(clean(frame, options), options)


def _marked(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Record the columns kept as text, so that `fit` does not read numbers or NA into them."""
    frame.attrs.pop(TEXT_MARK, None)  # a Parquet file can bring an earlier record with it
    if options.text_columns:
        frame = frame.copy(deep=False)  # pandas 2 would hand out cached columns without the record
        frame.attrs[TEXT_MARK] = list(options.text_columns)
    return frame


def _from_decimals(column: pd.Series) -> pd.Series:
    """Floating point, or text if they are whole numbers too long for it, which are identifiers."""
    floats = column.astype(float)
    if floats.abs().max() >= EXACT_INTEGERS and all(n == int(n) for n in column.dropna()):
        return column.map(lambda number: str(int(number)), na_action="ignore")
    return floats


def column_names(header: Sequence[str]) -> list[str]:
    """The names in a row of cells. A column with none is named by its position."""
    return [_tidy_name(cell) or f"unnamed_{i}" for i, cell in enumerate(header, start=1)]


def _tidy_name(cell: str) -> str:
    return " ".join(line.strip() for line in trim(cell).splitlines())


def _name_columns(frame: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Name the columns, and drop those with neither a name nor a value."""
    if frame.empty:
        raise InputError(NO_ROWS)
    names = {
        i: name
        for i, name in enumerate(column_names(header))
        if trim(header[i]) or any(str(value).strip() for value in frame.iloc[:, i].dropna())
    }
    if not names:
        raise InputError("no column has a name or a value.")
    for name, count in Counter(names.values()).items():
        if count > 1:
            places = " and ".join([str(i + 1) for i in names if names[i] == name][:2])
            raise InputError(f"columns {places} are both named {name!r}. Rename one of them.")
    if len(names) < frame.shape[1]:
        frame = frame.iloc[:, list(names)].copy()
    frame.columns = list(names.values())
    return frame


def _counts_rows(column: pd.Series) -> bool:
    """Whether the column is the row numbers that R and pandas write, from 1 or from 0."""
    if column.dtype.kind != "i":
        return False
    return column.iloc[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _warn_of_summary_row(frame: pd.DataFrame) -> None:
    for _, column in frame.items():
        last = column.iloc[-1]
        if isinstance(last, str) and _SUMMARY.fullmatch(last) and (column == last).sum() == 1:
            warn(f"The last row, marked {last!r}, was read as data. If it is a summary, remove it.")
            return


def _as_typed(values: np.ndarray) -> np.ndarray:
    """Single precision as the decimals that were typed: a time of 0.1 must not fall after 0.1."""
    distinct, codes = np.unique(values, return_inverse=True)
    with np.errstate(invalid="ignore"):
        whole = distinct == np.floor(distinct)
        return np.where(whole, distinct, distinct.astype(str).astype(float))[codes]
