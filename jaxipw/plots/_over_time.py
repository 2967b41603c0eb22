"""Draws a table of estimates over time: a panel for each outcome, and a line for each series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from jaxipw._util.errors import InputError, warn
from jaxipw.plots._axes import contrast_axis, rest_on_zero, time_axis
from jaxipw.plots._look import Look, Range, colours_of
from jaxipw.plots._panels import Entry, Panels, Target
from jaxipw.plots._paths import Path, vertices_within
from jaxipw.plots._risk_table import AtRisk, add_risk_tables
from jaxipw.plots._style import INK, Style, style
from jaxipw.plots._tables import PANELS, Key, by_time, describe, grid, present, require

OUTLINE: dict[str, Any] = {"linewidth": 0.9, "linestyle": (0, (1, 1.3))}
_FEW_POINTS = 13


def draw_panels(
    table: pd.DataFrame,
    target: Target,
    limits: list[Entry],
    legend_title: str | None,
    look: Look,
    *,
    steps: bool,
    scale: str | None = None,
    at_risk: AtRisk | None = None,
) -> Panels:
    outcome = present(table, *PANELS)
    series = ["effect"] if "effect" in table else ["arm", *present(table, "reference")]
    require(table, *series)
    cells, keys = grid(table, outcome, series)
    names = {key: describe(series, key, nouns=not legend_title) for key in keys}
    styles = styles_of(keys, series, look.colors)
    paths = [{k: _path(rows, scale, steps, look) for k, rows in x.items()} for x in cells.values()]
    span, ticks = _span([path for cell in paths for path in cell.values()], look), look.ticks
    ranges = look.ranges(len(cells), scale)

    columns = len({key[1:] for key in cells}) if "subgroup" in outcome[:-1] else 1
    titles = [describe(outcome, key) for key in cells]
    panels = Panels(titles, target, columns=columns if columns > 1 else None, figsize=look.figsize)
    panels.legend += [(Line2D([], [], **styles[key].line), names[key]) for key in keys] + limits
    for ax, cell, y_range in zip(panels, paths, ranges, strict=True):
        for key, path in cell.items():
            draw_curve(ax, path, styles[key], names[key], np.clip(0.45 / len(keys), 0.07, 0.18))
        if ticks is not None:
            ax.xaxis.set_major_locator(FixedLocator(ticks.tolist()))
        time_axis(ax, *span, panels.inches(ax)[0], origin=max(look.window[0], 0))
        if look.xlim is not None:
            ax.set_xlim(*look.xlim)
        if y_range is not None and None not in y_range:
            ax.set_ylim(*y_range)
        if scale is None:
            rest_on_zero(ax)
        else:
            contrast_axis(ax, scale, list(cell.values()))
        if y_range is not None:
            _limit(ax, y_range, list(cell.values()), look)
    if at_risk is not None:
        arms = {key: describe(series, key) for key in keys}  # a bare 0 would read as a count
        outcomes = [dict(zip(outcome, key, strict=True)) for key in cells]
        add_risk_tables(panels, outcomes, at_risk, arms, span)
    return panels


def draw_curve(ax: Axes, path: Path, look: Style, name: str, shade: float = 0.18) -> None:
    """Draw an estimate, shade its interval, and outline any further limits."""
    time, estimate, lower, upper, *outlines = path
    alone = np.isfinite(estimate).sum() == 1  # a line through one point would not show
    sparse = len(time) <= _FEW_POINTS and (np.diff(time) > 0).all()  # steps repeat their times
    marker = look.marker if alone or sparse else ""
    ax.plot(time, estimate, label=name, marker=marker, markersize=4, zorder=3, **look.line)
    ax.fill_between(time, lower, upper, color=look.colour, alpha=shade, linewidth=6 * alone)
    for limit in outlines:
        if np.isfinite(limit).any():
            ax.plot(time, limit, color=look.colour, marker="_" if alone else "", **OUTLINE)


def styles_of(keys: Sequence[Key], series: Sequence[str], colors: Any) -> dict[Key, Style]:
    """An arm keeps the style that it has among the curves, where the reference comes first."""
    usual = [style(index + ("reference" in series)) for index in range(len(keys))]
    usual = [Style(INK)] if len(keys) == 1 else usual
    chosen = colours_of(colors, [key[0] for key in keys])
    return {
        key: own if colour is None else own._replace(colour=colour)
        for key, own, colour in zip(keys, usual, chosen, strict=True)
    }


def _path(rows: pd.DataFrame, scale: str | None, steps: bool, look: Look) -> Path:
    path = by_time(rows, "estimate", "lower", "upper", *present(rows, "band_lower", "band_upper"))
    path[1:] *= look.factor(scale)
    if scale == "ratio":
        path[1:][path[1:] <= 0] = np.nan
    return vertices_within(path, look.window, steps=steps)


def _span(paths: Sequence[Path], look: Look) -> tuple[float, float]:
    """The first and last times at which anything is known, or that have a tick."""
    time, estimate = np.hstack(paths)[:2]
    if not len(time):
        raise InputError("xlim holds none of the times, so there is nothing to draw.")
    known = time if np.isnan(estimate).all() else time[~np.isnan(estimate)]
    known = known if look.ticks is None else np.append(known, look.ticks)
    return known.min(), known.max()


def _limit(ax: Axes, y_range: Range, paths: Sequence[Path], look: Look) -> None:
    ax.set_ylim(*y_range)
    top, estimates = y_range[1], np.hstack(paths)[1]
    if look.percent and top is not None and 0 < top <= 1 and np.any(estimates > 2 * top):
        warn(f"With percent=True, ylim is in percent too, so the axis ends at {top:g}%.")
