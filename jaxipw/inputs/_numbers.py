"""Columns that must hold numbers: durations, weights, probabilities and numeric covariates."""

import numpy as np
from jaxtyping import Float, Shaped

from jaxipw._util.errors import InputError
from jaxipw.inputs._column import Column
from jaxipw.inputs._spelling import parse_number, resembles_number

Floats = Float[np.ndarray, " row"]

_FOR_TIMES = "subtract the date on which follow-up starts, as in data['end'] - data['start']."


def numbers(
    column: Column, remedy: str = "", for_dates: str = _FOR_TIMES
) -> Shaped[np.ndarray, " row"]:
    """Finite numbers of any dtype, which may share memory with the user's table.

    `remedy` is further advice on stray text, and `for_dates` says how to get numbers from dates.
    """
    if column.kind == "date":
        advice = for_dates[0].upper() + for_dates[1:]
        raise InputError(f"{column} holds dates, but numbers are needed. {advice}")
    values = _parse(column, remedy, for_dates) if column.is_coded else column.values
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise column.refuse(np.isinf(values), "infinite values", "Correct or remove them.")
    return values


def _parse(column: Column, remedy: str, for_dates: str) -> Floats:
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


def durations(column: Column) -> tuple[Floats, str | None]:
    """Times since the start of follow-up, and their unit if the column has one."""
    values = numbers(column)
    if values.dtype == bool:
        raise InputError(f"{column} holds True and False, but lengths of time are needed.")
    if values.min() < 0:
        raise column.refuse(values < 0, "negative times", "Count time from the start of follow-up.")
    return _widen(values), "days" if column.kind == "duration" else None


def _widen(values: np.ndarray) -> Floats:
    """A float64 copy. A time typed as 0.1 and kept in single precision must not fall after 0.1."""
    wide = np.add(values, 0.0, dtype=float)  # the sum also turns -0.0 into 0.0
    if values.dtype == np.float32:
        for decimals in range(5):
            if np.array_equal((typed := wide.round(decimals)).astype(np.float32), values):
                return typed
    return wide


def _unitless(column: Column) -> Floats:
    if column.kind in ("duration", "date"):
        raise InputError(f"{column} holds {column.kind}s, but plain numbers are needed.")
    return numbers(column).astype(float)


def weights(column: Column) -> Floats:
    values = _unitless(column)
    if values.min() < 0:
        raise column.refuse(values < 0, "negative weights", "A weight must be 0 or more.")
    if values.max() == 0:
        raise InputError(f"{column} gives every {column.rows.noun} a weight of 0.")
    return values


def probabilities(column: Column) -> Floats:
    values = _unitless(column)
    if (outside := (values <= 0) | (values >= 1)).any():
        remedy = "A propensity score must lie strictly between 0 and 1."
        raise column.refuse(outside, "impossible propensity scores", remedy)
    return values
