"""From the user's table, whichever library holds it, to columns in a few plain forms.

`Table` finds and fetches a column. `read_column` gives it a kind, whatever its dtype was, and finds
its missing values. `read_numbers` is for the columns that must hold numbers.
"""

import datetime
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxipw._util.errors import InputError
from jaxipw._util.limits import sized
from jaxipw._util.text import (
    MISSING_SPELLINGS,
    TEXT_MARK,
    find_column,
    fold,
    listing,
    may_be_rounded,
    parse_number,
    resembles_number,
    show,
    trim,
)

ColumnKind = Literal["number", "duration", "date", "text", "category"]

Mask = Bool[np.ndarray, " row"]

Floats = Float[np.ndarray, " row"]

_FOR_TIMES = "subtract the date on which follow-up starts, as in data['end'] - data['start']."


class Table:
    """The user's table. Only the columns that are asked for are ever converted."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self.names = _column_names(data)

    def find(self, name: Any, option: str) -> Hashable:
        """The table's own spelling of a name, which may differ in case and spaces."""
        name = name.item() if isinstance(name, np.generic) else name
        if not isinstance(name, str | int | float | tuple):
            raise InputError(f"{option} takes the name of a column, not {_type_of(name)}.")
        in_index = isinstance(self._data, pd.DataFrame) and name in self._data.index.names
        hint = " It is in the index: call reset_index() on the frame first." if in_index else ""
        return find_column(name, self.names, option, hint)

    def has(self, name: Hashable) -> bool:
        return any(fold(str(own)) == fold(str(name)) for own in self.names)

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


def _type_of(value: Any) -> str:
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
        f"not {_type_of(data)}.{hint}"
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
        if zone := getattr(values.dtype, "time_zone", None):  # which NumPy would lose
            return pd.Series(values.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
        values = values.to_numpy()
    elif _library(values) == "pyarrow":
        return _from_arrow(values)
    if isinstance(values, str | bytes | Mapping) or not hasattr(values, "__len__"):
        raise TypeError(f"it is {_type_of(values)}.")
    if hasattr(values, "__array__") and _library(values) != "pandas":
        values = np.asanyarray(values)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu" and values.ndim == 1:
        return _with_gaps(values.data, np.ma.getmaskarray(values))
    series = pd.Series(values, copy=False)
    is_rounded = not hasattr(values, "dtype") and may_be_rounded(series)
    return pd.Series(values, dtype=object) if is_rounded else series


def _from_arrow(values: Any) -> pd.Series:
    from pyarrow import types

    if types.is_integer(values.type) and values.null_count:
        return _with_gaps(np.asarray(values.fill_null(0)), np.asarray(values.is_null()))
    return values.to_pandas()


def _with_gaps(values: np.ndarray, missing: np.ndarray) -> pd.Series:
    """Whole numbers kept whole. For the sake of NaN, every library would make them floats."""
    return pd.Series(pd.arrays.IntegerArray(values, missing))


@dataclass(frozen=True, eq=False)
class RowNames:
    """How a message points into the data: by index label or, in long data, by subject."""

    index: pd.Index
    noun: str = "row"
    owner: Int[np.ndarray, " row"] | None = None  # positions in `index`, if rows share labels

    @property
    def subject(self) -> Int[np.ndarray, " row"]:
        """Each row's position in `index`."""
        return np.arange(len(self.index)) if self.owner is None else self.owner

    def name(self, mask: Mask) -> str:
        places = np.flatnonzero(mask) if self.owner is None else np.unique(self.owner[mask])
        return f"{self.noun}{'' if len(places) == 1 else 's'} {listing(self.index[places])}"


@dataclass(frozen=True, eq=False)
class Column:
    """For text and categories, `values` are positions in `levels`. Durations are in days."""

    name: Hashable
    rows: RowNames
    kind: ColumnKind
    values: Shaped[np.ndarray, " row"]
    missing: Mask | None = None
    levels: tuple[Any, ...] = ()
    spellings: tuple[str, ...] = ()  # the texts that were read as missing
    ordered: bool = False  # whether a category's levels run from low to high
    verbatim: bool = False  # whether each text is a label of its own, be it "NA" or "007"
    as_levels: bool | None = None  # whether the texts are levels, if other rows have settled it

    def __str__(self) -> str:
        return f"Column {show(self.name)}"

    @property
    def is_coded(self) -> bool:
        return self.kind in ("text", "category")

    def take(self, chosen: np.ndarray, rows: RowNames) -> Self:
        """The chosen values, none of which may be missing, which `rows` now describes."""
        return replace(self, rows=rows, values=self.values[chosen], missing=None)

    def refuse(self, bad: Mask, problem: str, remedy: str) -> InputError:
        """The error for the rows that are `bad`, with their values."""
        values = pd.unique(self.values[bad])
        shown = listing([self.levels[code] for code in values] if self.is_coded else values, 3)
        return InputError(f"{self} has {problem} ({shown}) in {self.rows.name(bad)}. {remedy}")


def read_column(name: Hashable, series: pd.Series, rows: RowNames) -> Column:
    dtype = series.dtype
    verbatim = isinstance(series.name, str) and series.name in series.attrs.get(TEXT_MARK, ())
    if isinstance(dtype, pd.CategoricalDtype):
        column = Column(name, rows, "category", series.array.codes, ordered=bool(dtype.ordered))
        return _coded(replace(column, verbatim=verbatim), dtype.categories.tolist())
    if dtype.kind in "biuf":
        return Column(name, rows, "number", *_stored_numbers(series))
    if dtype.kind == "m":
        days = series.to_numpy() / np.timedelta64(1, "D")
        return Column(name, rows, "duration", days, _any(np.isnan(days)))
    try:
        # Given a Series of objects, pandas 2 infers their type, and can fail at it.
        codes, distinct = pd.factorize(series.to_numpy() if dtype == np.object_ else series)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {show(name)} holds lists or other collections. Each cell must be one value."
        ) from None
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return Column(name, rows, "date", codes, _any(codes < 0))
    return _unboxed(_coded(Column(name, rows, "text", codes, verbatim=verbatim), distinct.tolist()))


def _any(mask: Mask) -> Mask | None:
    return mask if mask.any() else None


def _stored_numbers(series: pd.Series) -> tuple[np.ndarray, Mask | None]:
    if isinstance(series.dtype, np.dtype):
        values, missing = series.to_numpy(), None
    else:  # nullable, with whole numbers kept whole: a long id does not survive as a float
        dtype = getattr(series.dtype, "numpy_dtype", np.dtype(float))
        missing = np.asarray(series.isna())
        values = series.to_numpy(dtype, na_value=np.nan if dtype.kind == "f" else dtype.type(0))
    if values.dtype.kind == "f":
        values = values if values.itemsize in (4, 8) else values.astype(float)
        missing = np.isnan(values)
    return values, None if missing is None else _any(missing)


def _tidy(value: Any) -> Any:
    if isinstance(value, np.timedelta64):  # NumPy counts it among the integers
        return pd.Timedelta(value) if np.datetime_data(value.dtype)[0] not in "YM" else str(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return trim(value)
    return value.item() if isinstance(value, np.bool_ | np.integer | np.floating) else value


def _coded(column: Column, distinct: list[Any]) -> Column:
    """Trim the texts, join those that become equal, and give missing ones the code -1."""
    tidy = [_tidy(value) for value in distinct]
    levels = dict.fromkeys(tidy)
    spellings = tuple(sorted(levels.keys() & ({""} if column.verbatim else MISSING_SPELLINGS)))
    codes = column.values
    if spellings or len(levels) < len(tidy):
        levels = {level: None for level in levels if level not in spellings}
        position = {level: code for code, level in enumerate(levels)}
        codes = np.array([*(position.get(value, -1) for value in tidy), -1])[codes]
    missing = _any(codes < 0)
    return replace(column, values=codes, missing=missing, levels=tuple(levels), spellings=spellings)


def _unboxed(column: Column) -> Column:
    """Python objects that are all numbers, all durations or all dates, as a column of that kind."""
    levels = column.levels

    def are(*types: type) -> bool:
        return bool(levels) and all(isinstance(level, types) for level in levels)

    if are(datetime.date, datetime.time, np.datetime64):
        return replace(column, kind="date", levels=())
    if are(datetime.timedelta):
        days = np.array([level / datetime.timedelta(days=1) for level in levels], float)
        return replace(column, kind="duration", values=days[column.values], levels=())
    if are(int, float, Decimal):
        exact = [_undecimal(level) for level in levels]
        numbers = np.array(exact)
        # Whole numbers that no one type of 64 bits can hold stay labels.
        if numbers.dtype != object and len(set(numbers.tolist())) == len(set(exact)):
            return replace(column, kind="number", values=numbers[column.values], levels=())
    return column


def _undecimal(number: float | Decimal) -> float:
    if not isinstance(number, Decimal):
        return number
    return int(number) if number.is_finite() and number == int(number) else float(number)


def read_numbers(
    column: Column, remedy: str = "", for_dates: str = _FOR_TIMES
) -> Shaped[np.ndarray, " row"]:
    """Finite numbers of any dtype, which may share memory with the user's table.

    `remedy` is further advice on stray text, and `for_dates` says how to get numbers from dates.
    """
    if column.kind == "date":
        advice = for_dates[0].upper() + for_dates[1:]
        raise InputError(f"{column} holds dates, but numbers are needed. {advice}")
    values = _parse_numbers(column, remedy, for_dates) if column.is_coded else column.values
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise column.refuse(np.isinf(values), "infinite values", "Correct or remove them.")
    return values


def _parse_numbers(column: Column, remedy: str, for_dates: str) -> Floats:
    values = np.array([parse_number(level) for level in column.levels], float)[column.values]
    if (stray := np.isnan(values)).any():
        advice = _advice(str(column.levels[column.values[stray.argmax()]]), for_dates)
        raise column.refuse(stray, "text where numbers are needed", advice + remedy)
    return values


def _advice(text: str, for_dates: str) -> str:
    digits = sum(map(str.isdigit, text))
    if digits >= 4 and any(text.count(mark) == 2 for mark in "-/."):
        return f"If these are dates, convert them and {for_dates}"
    if resembles_number(text):
        return "Write plain numbers, with a decimal point and no thousands mark or unit."
    return "Replace each with a number, or with a missing value."


def _unitless(column: Column) -> Floats:
    if column.kind in ("duration", "date"):
        raise InputError(f"{column} holds {column.kind}s, but plain numbers are needed.")
    return read_numbers(column).astype(float)


def read_weights(column: Column) -> Floats:
    values = _unitless(column)
    if values.min() < 0:
        raise column.refuse(values < 0, "negative weights", "A weight must be 0 or more.")
    if values.max() == 0:
        raise InputError(f"{column} gives every {column.rows.noun} a weight of 0.")
    return values


def read_probabilities(column: Column) -> Floats:
    values = _unitless(column)
    if (outside := (values <= 0) | (values >= 1)).any():
        remedy = "A propensity score must lie strictly between 0 and 1."
        raise column.refuse(outside, "impossible propensity scores", remedy)
    return values
