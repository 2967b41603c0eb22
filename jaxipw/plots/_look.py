"""How a figure looks: the styles of series, the user's keywords, and limits and ticks."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import is_color_like

from jaxipw._util.errors import InputError
from jaxipw._util.limits import bounded
from jaxipw.plots._tables import Key, Polyline

INK = "#1a1a1a"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1.5}

# Okabe and Ito's palette without its yellow. Cycles of 7, 5 and 8 give 35 different lines.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", INK, "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4, 1.4)), (0, (5, 1.2, 1.2, 1.2)), (0, (2, 1)), (0, (9, 1.6)))
_MARKERS = "os^DvPX*"

Range = tuple[float | None, float | None]

_MOST_ITEMS = 1_000  # ticks, colours or ranges

_ROUND = [1, 2, 5, 10]
_EARLY = 0.1  # of the time axis
_CHOSEN_TIMES = 20  # with so few, each interval is there to be read


class Style(NamedTuple):
    """Series differ in more than colour, so that figures survive greyscale."""

    colour: Any
    dashes: Any = "-"
    marker: str = "o"

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "linewidth": 1.5}


def style(index: int) -> Style:
    """The look of the series at `index`."""
    cycles: tuple[Any, ...] = (_COLOURS, _DASHES, _MARKERS)
    return Style(*(cycle[index % len(cycle)] for cycle in cycles))


def styles_of(keys: Sequence[Key], series: Sequence[str], colors: Any) -> dict[Key, Style]:
    """An arm keeps the style that it has among the curves, where the reference comes first."""
    usual = [style(index + ("reference" in series)) for index in range(len(keys))]
    usual = [Style(INK)] if len(keys) == 1 else usual
    chosen = colours_of(colors, [key[0] for key in keys])
    return {
        key: own if colour is None else own._replace(colour=colour)
        for key, own, colour in zip(keys, usual, chosen, strict=True)
    }


class Look(NamedTuple):
    colors: Any = None
    percent: bool = False
    xlim: Any = None
    ylim: Any = None
    xticks: Any = None
    figsize: Any = None

    @property
    def window(self) -> tuple[float, float]:
        """The times to draw."""
        low, high = (None, None) if self.xlim is None else _range("xlim", self.xlim)
        return -np.inf if low is None else low, np.inf if high is None else high

    @property
    def ticks(self) -> Float[np.ndarray, " tick"] | None:
        if self.xticks is None:
            return None
        ticks = _items("xticks", self.xticks)
        if not ticks or not all(map(_is_number, ticks)):
            raise InputError(f"xticks must be some numbers, as in [0, 5, 10], not {self.xticks!r}.")
        low, high = self.window
        if outside := [float(tick) for tick in ticks if not low <= tick <= high]:
            raise InputError(f"xticks has {outside[0]:g}, which lies outside xlim.")
        return np.unique(np.array(ticks, float))

    def factor(self, scale: str | None) -> float:
        """By which the estimates are multiplied."""
        if not isinstance(self.percent, bool | np.bool_):
            raise InputError(f"percent must be True or False, not {self.percent!r}.")
        if self.percent and scale == "ratio":
            raise InputError("A ratio is no percentage. Leave out percent=.")
        return 100.0 if self.percent else 1.0

    def with_unit(self, ylabel: str, scale: str | None) -> str:
        if not self.percent or not ylabel or "%" in ylabel or "percent" in ylabel.lower():
            return ylabel
        return f"{ylabel} ({'%' if scale is None else 'percentage points'})"

    def ranges(self, n_panels: int, scale: str | None) -> list[Range | None]:
        """Of each panel's y axis."""
        if self.ylim is None:
            return [None] * n_panels
        items = _items("ylim", self.ylim)
        each = items if any(_items("ylim", x) for x in items) else [self.ylim] * n_panels
        if len(each) != n_panels:
            raise InputError(f"ylim has {len(each)} pairs, but the figure has {n_panels} panels.")
        ranges = [None if pair is None else _range("ylim", pair) for pair in each]
        ends = [end for pair in ranges for end in pair or () if end is not None]
        if scale == "ratio" and min(ends, default=1) <= 0:
            raise InputError("Ratios are on a log axis, so ylim must be above 0.")
        return ranges


def colours_of(colors: Any, labels: Sequence[Any]) -> list[Any]:
    """One for each series, or None where it keeps its usual colour."""
    if colors is None:
        return [None] * len(labels)
    if isinstance(colors, Mapping):
        if unknown := [label for label in colors if label not in labels]:
            raise InputError(f"colors names {unknown[0]!r}, but the labels are {list(labels)}.")
        chosen = [colors.get(label) for label in labels]
    else:
        listed = _items("colors", colors)
        chosen = [colors] * len(labels) if all(map(_is_number, listed)) else listed
        if len(chosen) != len(labels):
            raise InputError(f"colors has {len(chosen)} colours, but there are {list(labels)}.")
    if bad := [colour for colour in chosen if colour is not None and not is_color_like(colour)]:
        raise InputError(f"colors holds {bad[0]!r}, which matplotlib does not know as a colour.")
    return chosen


def inches_of(figsize: Any) -> tuple[float, float]:
    sides = _items("figsize", figsize)
    if len(sides) != 2 or not all(_is_number(side) and 1 <= side <= 100 for side in sides):
        raise InputError(
            f"figsize must be a width and a height of 1 to 100 inches, not {figsize!r}."
        )
    return float(sides[0]), float(sides[1])


def _range(name: str, pair: Any) -> Range:
    ends = _items(name, pair)
    is_valid = len(ends) == 2 and all(end is None or _is_number(end) for end in ends)
    if not is_valid or (None not in ends and ends[0] >= ends[1]):
        raise InputError(
            f"{name} must be a lower and a higher number, as in (0, 10), not {pair!r}."
        )
    return ends[0], ends[1]


def _items(option: str, values: Any) -> list[Any]:
    is_sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return (
        list(bounded(option, values, _MOST_ITEMS))
        if is_sized and not isinstance(values, str)
        else []
    )


def _is_number(value: Any) -> bool:
    """NumPy counts a duration among the integers."""
    is_real = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    return is_real and bool(abs(value) < 1e300)


def round_ticks(bins: int = 6) -> ticker.Locator:
    return ticker.MaxNLocator(bins, steps=_ROUND, min_n_ticks=3)


def span_times(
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


def contrast_axis(ax: Axes, scale: str, paths: Sequence[Polyline]) -> None:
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


def _frame_ratios(ax: Axes, points: Polyline) -> None:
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
