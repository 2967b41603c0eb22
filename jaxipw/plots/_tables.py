"""From a tidy table to what is drawn: its panels and series, their names, and their vertices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxipw._util.errors import InputError, between

PANELS = ("subgroup", "cause", "state", "transition")  # the columns that divide a figure

Key = tuple[Any, ...]
Floats = Float[np.ndarray, " row"]

# The first row holds times, the second estimates, and any others limits.
Polyline = Float[np.ndarray, "column point"]

_SLICES = 1200  # of the time axis: each is under a quarter of a point on a panel 4 inches wide


def require_columns(table: pd.DataFrame, *columns: str, name: str = "table") -> None:
    """Refuse anything but a data frame with rows and with these columns."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"`{name}` must be a pandas DataFrame, not {type(table).__name__}.")
    if absent := [column for column in columns if column not in table]:
        raise InputError(f"`{name}` lacks the columns {absent}; it has {list(table.columns)}.")
    if table.empty:
        raise InputError(f"`{name}` has no rows, so there is nothing to draw.")


def present(table: pd.DataFrame, *columns: str) -> list[str]:
    return [column for column in columns if column in table]


def floats_of(table: pd.DataFrame, column: str) -> Floats:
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
    time = floats_of(rows, "time")
    if np.isnan(time).any():
        raise InputError("Column 'time' must be finite in every row.")
    values = np.stack([time, *(floats_of(rows, column) for column in columns)])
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


def title_of(columns: Sequence[str], key: Key, *, nouns: bool = True) -> str:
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


def label(value: Any, noun: str | None = None) -> str:
    """Spell a label. A bare number says little, so it follows `noun`: "Cause 1"."""
    if isinstance(value, str):
        return value
    text = str(value).removesuffix(".0")
    return f"{noun.capitalize()} {text}" if noun else text


def with_level(text: str, level: float | None) -> str:
    """Put the confidence level, if it is known, before `text`."""
    if level is None:
        return text.capitalize()
    return f"{100 * between('level', level, 0, 1):g}% {text}"


def vertices(path: Polyline, *, steps: bool) -> Polyline:
    """Thin a curve, and add the corners of right-continuous steps."""
    if path.shape[1] > 2 * _SLICES:
        path = path[:, _visible(path)]
    if not steps:
        return path
    doubled = np.repeat(path, 2, axis=1)
    corners = np.vstack([doubled[:1, 1:], doubled[1:, :-1]])
    # A step must not run on to a time at which the curve is no longer known.
    corners[1:, np.isnan(doubled[1, 1:])] = np.nan
    return corners


def vertices_within(path: Polyline, window: tuple[float, float], *, steps: bool) -> Polyline:
    """Those of the part of a curve in a window, which runs right up to its edges."""
    time, (low, high) = path[0], window
    if low <= time[0] and time[-1] <= high:
        return vertices(path, steps=steps)
    first, last = np.searchsorted(time, window, side="right")
    edges = [_at(path, k, t, steps) for k, t in ((first, low), (last, high)) if 0 < k < len(time)]
    inside = np.hstack([path[:, (low <= time) & (time <= high)], *edges])
    inside = inside[:, np.unique(inside[0], return_index=True)[1]]
    return vertices(inside, steps=steps)


def _at(path: Polyline, following: int, time: float, steps: bool) -> Polyline:
    before, after = path[:, following - 1], path[:, following]
    share = 0.0 if steps else (time - before[0]) / (after[0] - before[0])
    point = before + share * (after - before)
    return np.append(time, point[1:])[:, None]


def _visible(path: Polyline) -> Bool[np.ndarray, " point"]:
    """The last point of each slice, with every spike and both edges of every gap."""
    time = path[0]
    position = np.floor((time - time[0]) / (time[-1] - time[0]) * _SLICES)
    # Slicing by rank as well keeps detail for a later zoom into where the events are.
    rank = np.arange(len(time)) * (_SLICES // 4) // len(time)
    moves = np.diff(position)
    edges = (moves > 1) | np.diff(np.isnan(path), axis=1).any(axis=0)
    keep = np.r_[(moves > 0) | (np.diff(rank) > 0) | edges, True] | np.r_[True, edges]
    last = np.flatnonzero(keep)
    first = np.r_[0, last[:-1] + 1]
    for values in (*path[1:], *-path[1:]):
        peak = np.maximum.reduceat(values, first)
        ends = np.fmax(values[last], values[np.maximum(first - 1, 0)])
        tolerance = (np.fmax.reduce(peak) - np.fmin.reduce(peak)) / _SLICES
        for i in np.flatnonzero(peak > ends + tolerance):
            spike = first[i] + np.argmax(values[first[i] : last[i] + 1])
            keep[spike] = True
    return keep
