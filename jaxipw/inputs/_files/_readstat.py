"""What SAS and SPSS files share: parsing by pyreadstat, and the finishing of text and dates.

Text is parsed as Latin-1, which keeps every byte, and decoded afterwards. The encodings are then
Python's, as for every other format, and one that the file does not name can be guessed.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw.inputs._files._encoding import decode_cells, guess_encoding
from jaxipw.inputs._files._formats import MAX_UNPACKED_BYTES
from jaxipw.inputs._files._isolated import BYTES, isolated, run_pyreadstat
from jaxipw.inputs._files._libraries import CUT_SHORT
from jaxipw.inputs._files._options import is_encoding

Precision = Literal["s", "ms"]
Labels = dict[str, dict[Any, str]]  # by column, the label of each code

_SMALL_BYTES = 2**23  # up to here, lists of Python objects cost less than importing pandas again


class Calendar(NamedTuple):
    """How a program stores dates: as numbers, which only a display format tells from others."""

    origin: str
    formats: Mapping[str, tuple[int, Precision]]  # by pattern; the number is the unit in seconds


class Parsed(NamedTuple):
    """A file's content, with its text not yet decoded."""

    frame: pd.DataFrame
    labels: Labels
    encoding: str | None  # the one that the file declares
    row_bytes: int


def parse(reader: str, data: bytes, calendar: Calendar, packing: int = 1) -> Parsed:
    """Use the pyreadstat function of that name. A byte of the file can hold `packing` rows."""
    most_rows, most_cells = packing * len(data), max(len(data), MAX_UNPACKED_BYTES // 8)
    output = "dict" if len(data) <= _SMALL_BYTES else "pandas"
    try:
        columns, found = isolated(run_pyreadstat, reader, data, most_rows, most_cells, output)
    except ValueError as error:
        if repeated := re.match("column .* is duplicated", str(error)):
            raise InputError(f"{repeated[0]}. Rename one of them.") from None
        raise
    if columns is None:
        if found["number_rows"] > most_rows:
            raise InputError(CUT_SHORT)
        raise InputError(
            f"it unpacks to more than {most_cells:,} cells. Save it with fewer columns, or as CSV."
        )
    frame = _with_dates(pd.DataFrame(columns), found["original_variable_types"], calendar)
    # Programs declare ASCII when they have not been told what the other bytes mean.
    declared = found["encoding"]
    encoding = declared if is_encoding(declared) and "ASCII" not in declared else None
    row_bytes = sum(found["variable_storage_width"].values())
    return Parsed(frame, found["variable_value_labels"], encoding, row_bytes)


def _with_dates(
    frame: pd.DataFrame, formats: dict[str, str | None], calendar: Calendar
) -> pd.DataFrame:
    for name, shown_as in formats.items():
        for pattern, (seconds, unit) in calendar.formats.items():
            is_date = re.fullmatch(rf"({pattern})[\d.]*", shown_as or "", re.IGNORECASE)
            if is_date and frame[name].dtype.kind == "f":
                frame[name] = _dates(frame[name] * seconds, calendar.origin, unit)
    return frame


def _dates(seconds: pd.Series, origin: str, unit: Precision) -> np.ndarray:
    ticks = (seconds * (np.timedelta64(1, "s") / np.timedelta64(1, unit))).round()
    if (ticks.abs() > 2.0**62).any():
        raise InputError(f"column {seconds.name!r} is shown as dates, but holds no such date.")
    return np.datetime64(origin, unit) + ticks.to_numpy().astype(f"m8[{unit}]")


def decode(
    frame: pd.DataFrame, labels: Labels, encoding: str | None
) -> tuple[pd.DataFrame, Labels]:
    """Decode the names, cells and value labels that `parse` gave."""
    columns = frame.columns[[dtype.kind not in "fM" for dtype in frame.dtypes]]
    cells = (value for name in columns for value in frame[name].unique())
    labelled = (part for codes in labels.values() for pair in codes.items() for part in pair)
    spell = _decoder([*frame.columns, *cells, *labelled], encoding)
    if spell is None:
        return frame, labels
    for name in columns:
        frame[name] = frame[name].map(spell)
    return frame.rename(columns=spell), {
        spell(name): {spell(code): spell(label) for code, label in codes.items()}
        for name, codes in labels.items()
    }


def _decoder(values: list[Any], encoding: str | None) -> Callable[[Any], Any] | None:
    """A function that decodes any of these values, or None if they are all ASCII."""
    raw = {v: v.encode(BYTES) for v in values if isinstance(v, str) and not v.isascii()}
    if not raw:
        return None
    if (texts := decode_cells(raw.values(), encoding)) is not None:
        return lambda value: texts[raw[value]] if value in raw else value
    encoding = encoding or guess_encoding(b"\n".join(raw.values()))
    spelling = {}
    for value, encoded in raw.items():
        try:
            spelling[value] = encoded.decode(encoding)
        except UnicodeError:
            raise InputError(f"{encoded!r} is not {encoding}. Set the encoding option.") from None
    return lambda value: spelling.get(value, value)
