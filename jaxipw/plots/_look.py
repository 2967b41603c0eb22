"""The keywords that fit a figure of curves to a journal, checked."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.colors import is_color_like

from jaxipw._util.errors import InputError
from jaxipw._util.limits import bounded

Range = tuple[float | None, float | None]

_MOST_ITEMS = 1_000  # ticks, colours or ranges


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
