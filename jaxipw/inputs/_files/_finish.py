"""The last step for every format: parsed columns to a table with names and final values."""

import re
from collections import Counter
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, warn
from jaxipw.inputs._files._cells import clean, convert_text
from jaxipw.inputs._files._numerals import Numerals
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._spelling import EXACT_INTEGERS, TEXT_MARK, trim

NO_ROWS = "the table has no rows of data."
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class Known(NamedTuple):
    """What the parser of a text file has found out already."""

    numerals: Numerals  # texts of numbers that it has read, as evidence of the decimal mark
    usual_mark: str | None = None  # a decimal mark that needs no evidence
    trimmed: bool = False
    marked: Container[str] = ()  # the columns in which the file marks numerals as text


def finish_untyped(
    frame: pd.DataFrame, header: Sequence[str], options: Options, known: Known
) -> pd.DataFrame:
    """Finish a table from text or a sheet, where a number may be spelt in many ways."""
    frame = _name_columns(frame, header)
    options = options.for_columns(frame.columns)
    frame = clean(frame, options, trimmed=known.trimmed)
    frame = convert_text(frame, options, known.numerals, known.usual_mark, known.marked)
    _warn_of_summary_row(frame)
    first = frame.columns[0]
    is_unnamed = first not in map(_tidy_name, header)
    if is_unnamed and _counts_rows(frame[first]):
        frame = frame.drop(columns=first)
    return _marked(frame, options)


def finish_typed(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Finish a table from a format that records the type of each column."""
    frame = _name_columns(frame, [str(name) for name in frame.columns])
    for name, column in frame.items():
        if column.dtype in (np.float16, np.float32):
            frame[name] = _as_typed(column.to_numpy())
        elif column.dtype == object and pd.api.types.infer_dtype(column) == "decimal":
            frame[name] = _from_decimals(column)
    options = options.for_columns(frame.columns)
    return _marked(clean(frame, options), options)


def _marked(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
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
