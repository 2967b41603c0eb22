"""The times at which estimates are asked for."""

from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._errors import InputError
from jaxipw.inputs._column import Column, read_column
from jaxipw.inputs._messages import Rows, show
from jaxipw.inputs._numbers import durations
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
    if isinstance(times, Iterator | Set):
        times = sorted(times, key=_sortable) if isinstance(times, Set) else list(times)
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
