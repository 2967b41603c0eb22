"""One way to find and fetch a column, whichever library holds the table."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw._util.limits import sized
from jaxipw.inputs._messages import listing, show, suggest
from jaxipw.inputs._spelling import EXACT_INTEGERS, TEXT_MARK, fold


class Table:
    """The user's table. Only the columns that are asked for are ever converted."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self.names = _column_names(data)

    def find(self, name: Any, option: str) -> Hashable:
        """The table's own spelling of a name, which may differ in case and spaces."""
        name = name.item() if isinstance(name, np.generic) else name
        if not isinstance(name, str | int | float | tuple):
            raise InputError(f"{option} takes the name of a column, not {_kind(name)}.")
        found = [own for own in self.names if own is not pd.NA and own == name]
        found = found or [own for own in self.names if fold(str(own)) == fold(str(name))]
        if len(found) > 1:
            raise InputError(
                f"{option}: {show(name)} could be any of the columns {listing(found)}. "
                "Give them distinct names."
            )
        if not found:
            raise InputError(f"{option}: there is no column {show(name)}.{self._hint(name)}")
        return found[0]

    def _hint(self, name: Hashable) -> str:
        if isinstance(self._data, pd.DataFrame) and name in self._data.index.names:
            return " It is in the index: call reset_index() on the frame first."
        return suggest(name, self.names) or f" The columns are {listing(self.names, 20)}."

    def fetch(self, names: list[Hashable]) -> tuple[pd.Index, dict[Hashable, pd.Series]]:
        """The index of the rows, and these columns."""
        columns = {name: as_series(self._data[name], f"Column {show(name)}") for name in names}
        if isinstance(self._data, pd.DataFrame) and TEXT_MARK in self._data.attrs:
            for column in columns.values():  # pandas 2 can hand out one cached before the mark
                column.attrs[TEXT_MARK] = self._data.attrs[TEXT_MARK]
        index = self._data.index if isinstance(self._data, pd.DataFrame) else self._index(columns)
        if len(index) == 0:
            raise InputError("The data have no rows.")
        return index, columns

    def _index(self, columns: dict[Hashable, pd.Series]) -> pd.Index:
        first, *others = columns
        for name in others:
            if len(columns[name]) != len(columns[first]):
                raise InputError(
                    f"Column {show(name)} has {len(columns[name]):,} values but column "
                    f"{show(first)} has {len(columns[first]):,}. They must be equally long."
                )
        labelled = [name for name in columns if isinstance(self._data[name], pd.Series)] or [first]
        index = columns[labelled[0]].index
        for name in labelled[1:]:
            if not columns[name].index.equals(index):
                raise InputError(
                    f"Columns {show(labelled[0])} and {show(name)} have different indexes, so "
                    "their rows may not line up. Join them in one data frame first."
                )
        return index


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _kind(value: Any) -> str:
    return "None" if value is None else f"an object of type {type(value).__name__}"


def _column_names(data: Any) -> list[Any]:
    if isinstance(data, pd.DataFrame):
        return data.columns.tolist()
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return data.column_names
    if _library(data) == "polars" and hasattr(data, "get_column"):
        return data.columns
    hint = ""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        hint = " Read a file with jaxipw.read_table first."
    elif hasattr(type(data), "collect"):
        hint = " Call collect() on it first."
    raise InputError(
        "data must be a pandas or Polars frame, an Arrow table or a dict of arrays, "
        f"not {_kind(data)}.{hint}"
    )


def as_series(values: Any, title: str) -> pd.Series:
    """Any one-dimensional collection, with plain or categorical values, copied only if need be."""
    sized(title, values)
    try:
        return _convert(values)
    except (TypeError, ValueError, NotImplementedError, OverflowError) as error:
        raise InputError(f"{title} cannot be read as one value for each row: {error}") from None


def _convert(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        if not isinstance(values.dtype, pd.ArrowDtype):
            return values
        series = _from_arrow(values.array.__arrow_array__()).set_axis(values.index)
        series.name, series.attrs = values.name, values.attrs
        return series
    if _library(values) == "polars":
        # An Enum declares the order of its levels. A Categorical has none, and reads as text.
        if type(values.dtype).__name__ == "Enum":
            levels = values.dtype.categories.to_list()
            return pd.Series(pd.Categorical(values.to_numpy(), levels, ordered=True))
        if values.dtype.is_integer() and str(values.dtype).endswith("128"):
            return pd.Series(values.to_list(), dtype=object)
        if values.dtype.is_integer() and values.null_count():
            return _with_gaps(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
        values = values.to_numpy()
    elif _library(values) == "pyarrow":
        return _from_arrow(values)
    if isinstance(values, str | bytes | Mapping) or not hasattr(values, "__len__"):
        raise TypeError(f"it is {_kind(values)}.")
    if hasattr(values, "__array__") and _library(values) != "pandas":
        values = np.asanyarray(values)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu" and values.ndim == 1:
        return _with_gaps(values.data, np.ma.getmaskarray(values))
    series = pd.Series(values, copy=False)
    is_rounded = not hasattr(values, "dtype") and may_be_rounded(series)
    return pd.Series(values, dtype=object) if is_rounded else series


def may_be_rounded(series: pd.Series) -> bool:
    """Whether floating point holds numbers so long that different ids could have become equal."""
    return series.dtype.kind == "f" and bool((series.abs() >= EXACT_INTEGERS).any())


def _from_arrow(values: Any) -> pd.Series:
    from pyarrow import types

    if types.is_integer(values.type) and values.null_count:
        return _with_gaps(np.asarray(values.fill_null(0)), np.asarray(values.is_null()))
    return values.to_pandas()


def _with_gaps(values: np.ndarray, missing: np.ndarray) -> pd.Series:
    """Whole numbers kept whole. For the sake of NaN, every library would make them floats."""
    return pd.Series(pd.arrays.IntegerArray(values, missing))
