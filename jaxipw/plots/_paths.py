"""From the rows of a curve to the vertices that are drawn."""

import numpy as np
from jaxtyping import Bool, Float

# The first row holds times, the second estimates, and any others limits.
Path = Float[np.ndarray, "column point"]

_SLICES = 1200  # of the time axis: each is under a quarter of a point on a panel 4 inches wide


def vertices(path: Path, *, steps: bool) -> Path:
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


def vertices_within(path: Path, window: tuple[float, float], *, steps: bool) -> Path:
    """Those of the part of a curve in a window, which runs right up to its edges."""
    time, (low, high) = path[0], window
    if low <= time[0] and time[-1] <= high:
        return vertices(path, steps=steps)
    first, last = np.searchsorted(time, window, side="right")
    edges = [_at(path, k, t, steps) for k, t in ((first, low), (last, high)) if 0 < k < len(time)]
    inside = np.hstack([path[:, (low <= time) & (time <= high)], *edges])
    inside = inside[:, np.unique(inside[0], return_index=True)[1]]
    return vertices(inside, steps=steps)


def _at(path: Path, following: int, time: float, steps: bool) -> Path:
    before, after = path[:, following - 1], path[:, following]
    share = (time - before[0]) / (after[0] - before[0])
    point = before + share * (after - before) * (not steps)
    return np.append(time, point[1:])[:, None]


def _visible(path: Path) -> Bool[np.ndarray, " point"]:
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
