"""The times at which estimates are asked for, and those at which follow-up starts and stops."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw._util.options import one_of
from jaxipw.inputs._column import Column, read_column
from jaxipw.inputs._messages import Mask, Rows, show
from jaxipw.inputs._numbers import Floats, durations
from jaxipw.inputs._table import as_series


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
    column = read_column(option, series, Rows(series.index))
    _check(option, column, series)
    values, unit = durations(column)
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
    if horizon is None:
        return None
    time, *others = as_times(horizon, time_unit, "horizon")
    if others or time == 0:
        raise InputError(f"horizon must be one positive time, not {horizon!r}.")
    return float(time)


def _sortable(value: Any) -> tuple[str, Any]:
    return ("", value) if pd.api.types.is_number(value) else (type(value).__name__, value)


def _check(option: str, column: Column, series: pd.Series) -> None:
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


def read_interval(start: Column, stop: Column) -> tuple[Floats, Floats, str | None]:
    """The two ends of some intervals, and their common unit."""
    (lower, lower_unit), (upper, unit) = durations(start), durations(stop)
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
