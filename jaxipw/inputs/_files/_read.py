"""`read_table`: a data file, however it was saved, to a data frame."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import IO, Any

import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw._util.options import one_of
from jaxipw.inputs._files._arrow import read_feather, read_parquet
from jaxipw.inputs._files._excel import read_excel
from jaxipw.inputs._files._formats import detect_format, unpack
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._files._sas import read_sas
from jaxipw.inputs._files._source import load_path, load_stream, local_path, name_of
from jaxipw.inputs._files._spss import read_spss
from jaxipw.inputs._files._stata import read_stata
from jaxipw.inputs._files._text import read_text, read_text_in_place

# Each format's reader, and the options that it takes beside `na_values` and `text_columns`.
_READERS: dict[str, tuple[Callable[[bytes, Options], pd.DataFrame], set[str]]] = {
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
    options = Options.checked(
        encoding, delimiter, decimal, thousands, skip_rows, sheet, na_values, text_columns
    )
    try:
        return _read(source, format, options)
    except InputError as error:
        raise InputError(f"Cannot read {name_of(source)}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"Cannot read {name_of(source)}: it does not fit in memory.") from None


def _read(source: Any, format: str | None, options: Options) -> pd.DataFrame:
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
