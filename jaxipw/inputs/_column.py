"""A column in one of a few plain forms, whatever its dtype was, with its missing values found."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxipw._util.errors import InputError
from jaxipw.inputs._messages import Mask, Rows, listing, show
from jaxipw.inputs._spelling import MISSING_SPELLINGS, TEXT_MARK, trim

Kind = Literal["number", "duration", "date", "text", "category"]


@dataclass(frozen=True, eq=False)
class Column:
    """For text and categories, `values` are positions in `levels`. Durations are in days."""

    name: Hashable
    rows: Rows
    kind: Kind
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

    def take(self, chosen: np.ndarray, rows: Rows) -> Self:
        """The chosen values, none of which may be missing, which `rows` now describes."""
        return replace(self, rows=rows, values=self.values[chosen], missing=None)

    def refuse(self, bad: Mask, problem: str, remedy: str) -> InputError:
        """The error for the rows that are `bad`, with their values."""
        values = pd.unique(self.values[bad])
        shown = listing([self.levels[code] for code in values] if self.is_coded else values, 3)
        return InputError(f"{self} has {problem} ({shown}) in {self.rows.name(bad)}. {remedy}")


def read_column(name: Hashable, series: pd.Series, rows: Rows) -> Column:
    dtype = series.dtype
    verbatim = isinstance(series.name, str) and series.name in series.attrs.get(TEXT_MARK, ())
    if isinstance(dtype, pd.CategoricalDtype):
        column = Column(name, rows, "category", series.array.codes, ordered=bool(dtype.ordered))
        return _coded(replace(column, verbatim=verbatim), dtype.categories.tolist())
    if dtype.kind in "biuf":
        return Column(name, rows, "number", *_numbers(series))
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


def _numbers(series: pd.Series) -> tuple[np.ndarray, Mask | None]:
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
