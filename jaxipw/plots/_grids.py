"""Figures of a grid of simulations. `where` describes the one estimate that they show."""

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from jaxipw.plots._axes import round_ticks
from jaxipw.plots._panels import AxesArray, Target
from jaxipw.plots._studies import BARS, Z, marks, panels_of
from jaxipw.plots._style import GUIDE, INK, style
from jaxipw.plots._tables import grid, numbers, split
from jaxipw.plots._text import label, literal, with_level

_MOST_INTERVALS = 2000


def small_multiples(
    summary: pd.DataFrame,
    measure: str,
    x: str,
    by: list[str],
    title: str,
    where: str,
    guide: float | None,
    ax: Target,
) -> AxesArray:
    """The values of `x` stand equally far apart, in order if they are numbers."""
    values = list(dict.fromkeys(summary[x]))
    if summary[x].dtype.kind in "iuf":
        values.sort()
    cells, keys = grid(summary, by, ["procedure"])
    looks = {key: style(index) for index, key in enumerate(keys)}
    panels = panels_of(by, list(cells), ax, sharey=True)
    for panel, cell in zip(panels, cells.values(), strict=True):
        if guide is not None:
            panel.axhline(guide, **GUIDE)
        for key, rows in cell.items():
            place = np.array([values.index(value) for value in rows[x]])
            order, shift = np.argsort(place), 0.3 * ((keys.index(key) + 0.5) / len(keys) - 0.5)
            value, error = (numbers(rows, name)[order] for name in (measure, f"{measure}_mcse"))
            look = {"linestyle": looks[key].dashes, **marks(looks[key])}
            panel.errorbar(place[order] + shift, value, Z * error, **look)
        step = -(-len(values) // 8)
        panel.set_xticks(range(0, len(values), step), [label(value) for value in values[::step]])
        panel.set_xlim(-0.4, len(values) - 0.6)
        literal(*panel.get_xticklabels())
        panel.yaxis.set_major_locator(round_ticks())
    panels.legend += [
        (Line2D([], [], linestyle=look.dashes, **marks(look)), key[0])
        for key, look in looks.items()
    ]
    xlabel = {"n": "Sample size", "time": "Time"}.get(x, x)
    return panels.finish(xlabel, title, legend_title=f"{where}\n{BARS}")


def zipper(table: pd.DataFrame, by: list[str], where: str, level: float, ax: Target) -> AxesArray:
    """Intervals are ranked by the share of their margin that it takes to reach the truth."""
    cells = split(table, by)
    panels, colours = (
        panels_of(by, list(cells), ax, sharey=True),
        (style(6).colour, style(1).colour),
    )
    for panel, rows in zip(panels, cells.values(), strict=True):
        values = np.stack([numbers(rows, name) for name in ("estimate", "lower", "upper", "truth")])
        estimate, lower, upper, truth = values[:, ~np.isnan(values).any(axis=0)]
        margin = np.where(truth > estimate, upper - estimate, estimate - lower)
        reach = np.abs(truth - estimate) / np.maximum(margin, 1e-300)
        rank = np.arange(0, len(reach), max(len(reach) // _MOST_INTERVALS, 1))
        shown, height = np.argsort(reach)[rank], 100 * (rank + 0.5) / max(len(reach), 1)
        width = max(72 * panels.inches(panel)[1] / max(len(rank), 1), 0.3)
        colour = np.take(colours, reach[shown] > 1)
        panel.hlines(height, lower[shown], upper[shown], colors=colour, linewidth=min(width, 2))
        panel.axhline(100 * level, **GUIDE)
        if len(truth):
            panel.axvline(truth[0], color=INK, linewidth=1)
        panel.set_ylim(0, 100)
        panel.xaxis.set_major_locator(round_ticks(5))
    panels.legend += [
        (Line2D([], [], color=colours[0]), "Covers"),
        (Line2D([], [], color=colours[1]), "Misses"),
        (Line2D([], [], color=INK, linewidth=1), "Truth"),
        (Line2D([], [], **GUIDE), with_level("nominal level", level)),
    ]
    return panels.finish(with_level("interval", level), "Centile of the error", legend_title=where)
