"""Checking tidy tables and splitting them into panels and series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.errors import InputError
from jaxipw.plots._text import label

PANELS = ("subgroup", "cause", "state", "transition")  # the columns that divide a figure

Key = tuple[Any, ...]
Column = Float[np.ndarray, " row"]


def require(table: pd.DataFrame, *columns: str, name: str = "table") -> None:
    """Refuse anything but a data frame with rows and with these columns."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"`{name}` must be a pandas DataFrame, not {type(table).__name__}.")
    if absent := [column for column in columns if column not in table]:
        raise InputError(f"`{name}` lacks the columns {absent}; it has {list(table.columns)}.")
    if table.empty:
        raise InputError(f"`{name}` has no rows, so there is nothing to draw.")


def present(table: pd.DataFrame, *columns: str) -> list[str]:
    return [column for column in columns if column in table]


def numbers(table: pd.DataFrame, column: str) -> Column:
    """A column as floats, with NaN for whatever has no place on an axis."""
    if column not in table:
        return np.full(len(table), np.nan)
    if table[column].dtype.kind in "mM":
        raise InputError(f"Column {column!r} must hold numbers; convert it to days or years.")
    try:
        values = table[column].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {column!r} must hold numbers: {error}.") from None
    return np.where(np.isfinite(values), values, np.nan)


def split(table: pd.DataFrame, columns: Sequence[str]) -> dict[Key, pd.DataFrame]:
    """The rows of each combination of labels, in order of first appearance."""
    if not columns:
        return {(): table}
    groups = dict(iter(table.groupby(list(columns), sort=False, observed=True)))
    if sum(map(len, groups.values())) < len(table):
        raise InputError(f"Some rows have no label in {list(columns)}; fill or drop them.")
    return groups


def grid(
    table: pd.DataFrame, panels: Sequence[str], series: Sequence[str]
) -> tuple[dict[Key, dict[Key, pd.DataFrame]], list[Key]]:
    """The rows of each series within each panel, and the series of the whole table."""
    cells: dict[Key, dict[Key, pd.DataFrame]] = {}
    groups = split(table, [*panels, *series])
    for key, rows in groups.items():
        cells.setdefault(key[: len(panels)], {})[key[len(panels) :]] = rows
    return cells, list(dict.fromkeys(key[len(panels) :] for key in groups))


def by_time(rows: pd.DataFrame, *columns: str) -> Float[np.ndarray, "column row"]:
    """The times of one series and the given columns, in order of time."""
    time = numbers(rows, "time")
    if np.isnan(time).any():
        raise InputError("Column 'time' must be finite in every row.")
    values = np.stack([time, *(numbers(rows, column) for column in columns)])
    if (np.diff(time) > 0).all():
        return values
    values = values[:, np.argsort(time, kind="stable")]
    repeats = np.flatnonzero(np.diff(values[0]) == 0)
    same = np.isclose(values[:, repeats], values[:, repeats + 1], equal_nan=True).all(axis=0)
    if not same.all():
        raise InputError(
            f"One curve has different values at time {values[0, repeats[~same][0]]:g}. "
            "Draw stacked tables one at a time, or give their curves different labels."
        )
    return np.delete(values, repeats, axis=1)


def describe(columns: Sequence[str], key: Key, *, nouns: bool = True) -> str:
    """Name a panel or a series: "Relapse", "Arm 1, Cause 2", "Drug vs placebo"."""
    text = ""
    for column, value in zip(columns, key, strict=True):
        if column == "transition" and isinstance(value, str):
            value = value.replace(" -> ", " \N{RIGHTWARDS ARROW} ")
        if column == "reference":
            text += f" vs {label(value)}"
        else:
            text += (", " if text else "") + label(value, column if nouns else None)
    return text
