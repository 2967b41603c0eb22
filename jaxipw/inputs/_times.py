"""Times: those of follow-up, those at which estimates are asked for, and their near ties."""

from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util import limits
from jaxipw._util.errors import InputError, one_of
from jaxipw._util.text import show
from jaxipw.inputs._columns import (
    Column,
    Floats,
    Mask,
    RowNames,
    as_series,
    read_column,
    read_numbers,
)

Times = Float[np.ndarray, " time"]

_TOLERANCE = 1e-10  # of the mean time
_MOST_SKEW = 100  # of the mean against the median, lest one huge time merge all the others
_MERE_ROUNDING = 1e-3  # of the tolerance. A longer interval was made short on purpose.
_NONE = np.zeros(0)


def as_times(
    times: Any, time_unit: str | None, option: str = "times"
) -> Float[np.ndarray, " time"]:
    """One time or several, in the order given, as numbers on the scale of the data.

    Args:
        times: Numbers or, if the data's times were durations, durations.
        time_unit: "days" if the data's times were durations, and otherwise None.
        option: The argument that held them, for messages.
    """
    times = limits.bounded(option, times, limits.MAX_TIMES)
    if isinstance(times, Set):
        times = sorted(times, key=_sortable)
    elif isinstance(times, str | bytes | Mapping) or not pd.api.types.is_list_like(times):
        times = times.reshape(1) if hasattr(times, "reshape") else [times]
    series = as_series(times, option)
    if series.empty:
        raise InputError(f"{option} is empty. Give at least one time.")
    column = read_column(option, series, RowNames(series.index))
    _check_times(option, column, series)
    values, unit = read_durations(column)
    if unit and not time_unit:
        raise InputError(
            f"{option} holds durations, but the data's times are plain numbers, whose unit is "
            "unknown. Give numbers in that unit."
        )
    return values


def as_horizon(horizon: Any, of: str, time_unit: str | None) -> float | None:
    """Where the areas of a test end, if that is given."""
    if one_of("of", of, ("hazard", "cif")) == "hazard" and horizon is not None:
        raise InputError('horizon is for test(of="cif"). The log-rank test uses all follow-up.')
    return None if horizon is None else as_length(horizon, time_unit, "horizon")


def as_length(value: Any, time_unit: str | None, option: str, may_be_zero: bool = False) -> float:
    length, *others = as_times(value, time_unit, option)
    if others or not (length or may_be_zero):
        raise InputError(
            f"{option} must be one {'' if may_be_zero else 'positive '}time, not {value!r}."
        )
    return float(length)


def _sortable(value: Any) -> tuple[str, Any]:
    return ("", value) if pd.api.types.is_number(value) else (type(value).__name__, value)


def _check_times(option: str, column: Column, series: pd.Series) -> None:
    if column.kind == "date":
        raise InputError(f"{option} holds dates. Give lengths of time from the start of follow-up.")
    if column.is_coded or column.values.dtype == bool:
        odd = next((v for v in series.tolist() if type(v) not in (int, float)), series.iloc[0])
        raise InputError(f"{option} must be numbers, as in [1, 2, 5], but it holds {show(odd)}.")
    bad = ~np.isfinite(column.values) | (column.values < 0)
    if column.missing is not None:
        bad |= column.missing
    if bad.any():
        odd = series.iloc[bad.argmax()]
        raise InputError(f"{option} must be finite and not negative, but it holds {show(odd)}.")


def read_durations(column: Column) -> tuple[Floats, str | None]:
    """Times since the start of follow-up, and their unit if the column has one."""
    values = read_numbers(column)
    if values.dtype == bool:
        raise InputError(f"{column} holds True and False, but lengths of time are needed.")
    if values.min() < 0:
        raise column.refuse(values < 0, "negative times", "Count time from the start of follow-up.")
    return widen(values), "days" if column.kind == "duration" else None


def widen(values: np.ndarray) -> Floats:
    """A float64 copy. A time typed as 0.1 and kept in single precision must not fall after 0.1."""
    wide = np.add(values, 0.0, dtype=float)  # the sum also turns -0.0 into 0.0
    if values.dtype == np.float32:
        for decimals in range(5):
            if np.array_equal((typed := wide.round(decimals)).astype(np.float32), values):
                return typed
    return wide


def read_interval(start: Column, stop: Column) -> tuple[Floats, Floats, str | None]:
    """The two ends of some intervals, and their common unit."""
    (lower, lower_unit), (upper, unit) = read_durations(start), read_durations(stop)
    if lower_unit != unit:
        timed, plain = (stop, start) if unit else (start, stop)
        raise InputError(
            f"{timed} holds durations but column {plain.name!r} holds plain numbers, whose unit is "
            "unknown. Give both in the same form."
        )
    return lower, upper, unit


def refuse_empty(empty: Mask, start: Column, stop: Column, remedy: str) -> None:
    if empty.any():
        raise InputError(
            f"{start} is not less than column {stop.name!r} in {start.rows.name(empty)}. {remedy}"
        )


class Ties(NamedTuple):
    """The times of a data set, and what became of them. By default, no time is near another.

    Times such as `(end - start) / 365.25` differ in their last bits where they should tie, which
    can put a censoring before an event of the same day. So each run of times whose gaps are within
    a tolerance takes the value of its smallest, and a requested time joins the run that it is near.
    """

    ordered: Times = _NONE
    tolerance: float = 0.0
    moved: Times = _NONE  # sorted
    targets: Times = _NONE

    @classmethod
    def among(cls, entry: Times | None, exit: Times, least_tolerance: float = 0.0) -> "Ties":
        ordered = np.sort(exit if entry is None else np.concatenate([entry, exit]))
        positive = ordered[np.searchsorted(ordered, 0, side="right") :]
        if not len(positive):
            return cls()
        with np.errstate(over="ignore"):
            typical = min(exit.mean(), _MOST_SKEW * positive[len(positive) // 2])
        tolerance = max(_TOLERANCE * typical, least_tolerance)
        gaps = np.diff(ordered)
        near = np.flatnonzero((gaps <= tolerance) & (gaps > 0))
        low, high = ordered[near], ordered[near + 1]
        ties = cls(ordered, tolerance, high, _first_of_run(low, high))
        if entry is None or not len(near):
            return ties
        lost = (ties.merge(entry) == ties.merge(exit)) & (exit - entry > _MERE_ROUNDING * tolerance)
        kept = ~np.isin(high, exit[lost])
        return cls(ordered, tolerance, high[kept], _first_of_run(low[kept], high[kept]))

    def merge(self, times: Times) -> Times:
        """Some of the data's own times, with their near ties made exact."""
        if not len(self.moved):
            return times
        rows = np.flatnonzero(pd.Series(times, copy=False).isin(self.moved))
        merged = times.copy()
        merged[rows] = self.targets[np.searchsorted(self.moved, times[rows])]
        return merged

    def snap(self, times: Times) -> Times:
        """Any times, each replaced by the data's time that it nearly ties with, if there is one."""
        if not len(self.ordered):
            return times
        after = np.searchsorted(self.ordered, times)
        below, above = (self.ordered.take(k, mode="clip") for k in (after - 1, after))
        nearest = np.where(times - below < above - times, below, above)
        return np.where(np.abs(nearest - times) <= self.tolerance, self.merge(nearest), times)


NO_TIES = Ties()


def _first_of_run(low: Times, high: Times) -> Times:
    """For each link from a time to the next, the time at which its chain of links begins."""
    continues = low == np.roll(high, 1)
    return low[np.maximum.accumulate(np.where(continues, 0, np.arange(len(low))))]
