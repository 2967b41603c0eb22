"""Limits and ticks that read well."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jaxipw.plots._paths import Path
from jaxipw.plots._style import GUIDE

_ROUND = [1, 2, 5, 10]
_EARLY = 0.1  # of the time axis
_CHOSEN_TIMES = 20  # with so few, each interval is there to be read


def round_ticks(bins: int = 6) -> ticker.Locator:
    return ticker.MaxNLocator(bins, steps=_ROUND, min_n_ticks=3)


def time_axis(
    ax: Axes, first: float, last: float, inches: float, digits: int = 0, origin: float = 0
) -> None:
    """Span the times, with room for `digits` under a tick. The caller's limits and ticks stay."""
    start = min(first, origin)
    if ax.get_autoscalex_on() and last > start:
        ax.set_xlim(start, last + 0.02 * (last - start), auto=None)
    if not isinstance(ax.xaxis.get_major_locator(), ticker.FixedLocator):
        letters = max(digits, len(f"{last:.0f}") if last >= 1 else 5)
        ax.xaxis.set_major_locator(round_ticks(int(np.clip(inches * 13 / (letters + 1), 2, 7))))


def rest_on_zero(ax: Axes) -> None:
    """Start the y axis just under 0 unless something is negative, so that a zero curve shows."""
    low, high = ax.dataLim.intervaly
    if ax.get_autoscaley_on() and 0 <= low <= high:
        high = max(each.dataLim.y1 for each in ax.get_shared_y_axes().get_siblings(ax)) or 1.0
        ax.set_ylim(-0.015 * high, 1.04 * high, auto=None)


def contrast_axis(ax: Axes, scale: str, paths: Sequence[Path]) -> None:
    """Mark the value of no effect; ratios get a log axis with plain numbers."""
    ax.axhline(1 if scale == "ratio" else 0, **GUIDE)
    if scale != "ratio":
        return
    ax.set_yscale("log")
    _frame_ratios(ax, np.hstack(paths))
    ratio_ticks(ax.yaxis, *ax.get_ylim())


def ratio_ticks(axis: Axis, low: float, high: float, bins: int = 6) -> None:
    """Plain numbers on a log axis."""
    subs = (1, 2, 5) if high / low < 1000 else (1,)
    axis.set_major_locator(round_ticks(bins) if high / low < 6 else ticker.LogLocator(subs=subs))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _frame_ratios(ax: Axes, points: Path) -> None:
    """Let the vast intervals of the first few events run off the panel, but never an estimate."""
    time, estimate = points[:2]
    known = ~np.isnan(estimate)
    is_shared = len(ax.get_shared_y_axes().get_siblings(ax)) > 1
    if len(np.unique(time[known])) <= _CHOSEN_TIMES or is_shared or not ax.get_autoscaley_on():
        return
    later = time >= time[known].min() + _EARLY * np.ptp(time[known])
    shown = np.concatenate([[1.0], estimate, points[2:, later].ravel()])
    low, high = np.nanmin(shown), np.nanmax(shown)
    if high > low:
        margin = (high / low) ** 0.05
        ax.set_ylim(low / margin, high * margin, auto=None)
