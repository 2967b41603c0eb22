"""Stata files."""

import io
import warnings
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from jaxipw._util.errors import InputError, warn
from jaxipw.inputs._files._encoding import decode_cells
from jaxipw.inputs._files._finish import finish_typed
from jaxipw.inputs._files._libraries import CUT_SHORT, library_errors
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._files._value_labels import with_value_labels

Texts = dict[bytes, str]


class _Reader(StataReader):
    """Spells what is not ASCII as `texts` does, and adds to them pandas' reading of the rest.

    pandas takes a text that is cut inside a character for Latin-1, and only here are its bytes
    still to be seen.
    """

    texts: Texts

    def _decode(self, s: bytes) -> str:
        if (stored := s.partition(b"\0")[0]).isascii():
            return stored.decode()
        if stored not in self.texts:
            self.texts[stored] = super()._decode(stored)
        return self.texts[stored]


def _parse(data: bytes, texts: Texts, **settings: Any) -> pd.DataFrame:
    with _Reader(io.BytesIO(data), **settings) as reader:
        reader.texts = texts
        frame = reader.read()
        reader.value_labels()
        return frame


def read_stata(data: bytes, options: Options) -> pd.DataFrame:
    # The value labels come last, and pandas does not notice their loss.
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-64:]:
        raise InputError(CUT_SHORT)
    texts: Texts = {}
    with library_errors("Stata file"), warnings.catch_warnings(record=True) as caught:
        frame = _parse(data, texts, convert_categoricals=False)
    if (in_utf8 := decode_cells(texts, None)) is None and any(
        issubclass(each.category, UnicodeWarning) for each in caught
    ):
        warn("Some text in the Stata file is not UTF-8 and was read as Latin-1. Check the labels.")
    with library_errors("Stata file"):
        if in_utf8 and in_utf8 != texts:
            texts = in_utf8
            frame = _parse(data, texts, convert_categoricals=False)
        frame = _restore_years(data, texts, frame)
        labels = _value_labels(data, texts, frame)
    return finish_typed(with_value_labels(frame, labels, options), options)


def _restore_years(data: bytes, texts: Texts, frame: pd.DataFrame) -> pd.DataFrame:
    """A column in the format %ty holds years, which pandas turns into their first days."""
    dated = [name for name, column in frame.items() if _holds_dates(column)]
    if not dated:
        return frame
    stored = _parse(data, texts, columns=dated, convert_dates=False, convert_categoricals=False)
    for name in dated:
        pairs = zip(frame[name].dropna(), stored[name].dropna(), strict=False)
        if all((day.year, day.month, day.day) == (int(number), 1, 1) for day, number in pairs):
            frame[name] = stored[name]
    return frame


def _holds_dates(column: pd.Series) -> bool:
    # Before pandas 3, dates beyond the reach of nanoseconds are Python objects.
    return pd.api.types.infer_dtype(column).startswith("datetime") and column.notna().any()


def _value_labels(
    data: bytes, texts: Texts, codes: pd.DataFrame
) -> dict[str, dict[Any, str] | None]:
    """The labels of the codes that occur. pandas shows whose they are only by applying them."""
    names = list(codes.columns)
    try:
        frame = _parse(data, texts, columns=names, convert_dates=False)
    except ValueError:  # one column in which labels repeat fails the whole read, so close in on it
        if len(names) <= 1:
            return dict.fromkeys(names)
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        early, late = (_value_labels(data, texts, codes[half]) for half in halves)
        return early | late
    labels: dict[str, dict[Any, str] | None] = {}
    for name, column in frame.select_dtypes("category").items():
        first = ~column.duplicated()
        pairs = zip(codes[name][first], column[first], strict=True)
        labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return labels
