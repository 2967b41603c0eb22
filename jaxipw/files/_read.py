"""`read_table`: checks its options, and hands the file to the reader of its format."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import IO, Any

import pandas as pd

from jaxipw._util.errors import InputError, one_of
from jaxipw._util.limits import bounded
from jaxipw._util.text import MISSING_SPELLINGS
from jaxipw.files._cells import OTHER_MARK, ReadOptions, plain_number
from jaxipw.files._delimited import read_text, read_text_in_place
from jaxipw.files._encoding import is_encoding
from jaxipw.files._excel import read_excel
from jaxipw.files._source import (
    detect_format,
    load_path,
    load_stream,
    local_path,
    source_name,
    unpack,
)
from jaxipw.files._typed import read_feather, read_parquet, read_sas, read_spss, read_stata

# Each format's reader, and the options that it takes beside `na_values` and `text_columns`.
_READERS: dict[str, tuple[Callable[[bytes, ReadOptions], pd.DataFrame], set[str]]] = {
    "csv": (read_text, {"encoding", "delimiter", "decimal", "thousands", "skip_rows"}),
    "excel": (read_excel, {"sheet", "decimal", "thousands", "skip_rows"}),
    "parquet": (read_parquet, set()),
    "feather": (read_feather, set()),
    "stata": (read_stata, set()),
    "sas": (read_sas, {"encoding"}),
    "spss": (read_spss, {"encoding"}),
}


def read_table(
    source: str | os.PathLike[str] | IO[bytes] | IO[str],
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    skip_rows: int | None = None,
    sheet: str | int | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    text_columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text, Excel, Parquet, Feather, Stata, SAS or SPSS.

    The file may be compressed. The format and layout are worked out from the content, and each
    option overrides one guess.

    Args:
        source: A local path, "-" for standard input, or an open file. Never a URL.
        format: "csv" (any delimited text), "excel", "parquet", "feather", "stata", "sas" or
            "spss".
        encoding: The encoding of a text, SAS or SPSS file, such as "cp1250".
        delimiter: The character between the cells of a text file, or "tab".
        decimal: The decimal mark of numbers written as text: "." or ",".
        thousands: Their thousands mark: ",", ".", " ", "'", or "" for none.
        skip_rows: The number of lines above the column names, empty ones included.
        sheet: The name of an Excel sheet, or its position counted from 0.
        na_values: Values that mean missing, in addition to the usual spellings.
        text_columns: Columns of codes, to be kept as text. In them "007" is not "7", and only an
            empty cell or one of `na_values` is missing, so "NA" can be Namibia. The frame's
            `attrs` record their names, and `fit` then takes each text for a label.

    Raises:
        InputError: The file cannot be read, or could be read as two different sets of numbers.

    Examples:
        >>> import io, os, jaxipw
        >>> lines = ["id;days;dose", "007;12;1,5", "008;30;2,25"]
        >>> jaxipw.read_table(io.StringIO(os.linesep.join(lines)), text_columns="id")
            id  days  dose
        0  007    12  1.50
        1  008    30  2.25
    """
    if format is not None:
        one_of("format", format, _READERS)
    options = _checked_options(
        encoding, delimiter, decimal, thousands, skip_rows, sheet, na_values, text_columns
    )
    try:
        return _read(source, format, options)
    except InputError as error:
        raise InputError(f"Cannot read {source_name(source)}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"Cannot read {source_name(source)}: it does not fit in memory.") from None


def _read(source: Any, format: str | None, options: ReadOptions) -> pd.DataFrame:
    path = local_path(source)
    may_be_plain = format in (None, "csv") and not options.given & {"encoding", "sheet"}
    if path and may_be_plain and os.path.isfile(path):  # noqa: PTH113 (Path's can raise)
        with suppress(OSError):  # `load_path` explains it
            if (frame := read_text_in_place(path, options)) is not None:
                return frame
    stored = load_path(path) if path else load_stream(source)
    if isinstance(stored, str):
        if options.encoding:
            raise InputError("it is open as text, so the encoding option comes too late.")
        stored = stored.encode(errors="surrogatepass")
    data = unpack(stored)
    if not data:
        raise InputError("the file is empty.")
    format = format or detect_format(data)
    reader, accepted = _READERS[format]
    if unused := sorted(options.given - accepted):
        raise InputError(f"the {unused[0]} option does not apply to {format} files. Leave it out.")
    return reader(data, options)


def _checked_options(
    encoding: Any,
    delimiter: Any,
    decimal: Any,
    thousands: Any,
    skip_rows: Any,
    sheet: Any,
    na_values: Any,
    text_columns: Any,
) -> ReadOptions:
    if delimiter in ("tab", "\\t"):
        delimiter = "\t"
    _check("encoding", encoding, is_encoding(encoding), "an encoding such as 'cp1252'")
    _check("delimiter", delimiter, _is_delimiter(delimiter), "one mark, such as ';', or 'tab'")
    _check("decimal", decimal, decimal in (".", ","), "'.' or ','")
    marks = (",", ".", " ", "'", "")
    _check("thousands", thousands, thousands in marks, f"one of {marks}")
    _check("thousands", thousands, thousands != decimal, "different from decimal")
    _check("skip_rows", skip_rows, _is_count(skip_rows), "a whole number, 0 or more")
    _check("sheet", sheet, isinstance(sheet, str) or _is_count(sheet), "a name or a position")
    values = (encoding, delimiter, decimal, thousands, skip_rows, sheet)
    given = frozenset(n for n, v in zip(ReadOptions._fields, values, strict=False) if v is not None)
    decimal = decimal or OTHER_MARK.get(thousands)
    extra = _na_texts(na_values)
    codes = frozenset(float(n) for text in extra if (n := plain_number(text, ".", "")))
    missing = MISSING_SPELLINGS | extra
    layout = encoding, delimiter, decimal, thousands, skip_rows, sheet
    return ReadOptions(*layout, frozenset(extra), missing, codes, _names(text_columns), given)


def _check(name: str, value: Any, valid: bool, expected: str) -> None:
    if value is not None and not valid:
        raise InputError(f"{name} must be {expected}, not {value!r}.")


def _is_delimiter(value: Any) -> bool:
    if not (isinstance(value, str) and len(value) == 1 and value.isascii()):
        return False
    return not value.isalnum() and value not in '"\r\n\0.'


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _listed(option: str, given: Any) -> list[Any]:
    if given is None:
        return []
    many = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    return list(bounded(option, given)) if many else [given]


def _names(text_columns: Any) -> tuple[str, ...]:
    names = _listed("text_columns", text_columns)
    valid = all(isinstance(name, str) for name in names)
    _check("text_columns", text_columns, valid, "a list of column names")
    return tuple(names)


def _na_texts(na_values: Any) -> set[str]:
    values = _listed("na_values", na_values)
    valid = all(isinstance(value, str | Real) for value in values)
    _check("na_values", na_values, valid, "a list of texts and numbers")
    return {str(value).strip() for value in values}
