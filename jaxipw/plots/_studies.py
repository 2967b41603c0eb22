"""Figures of a simulation study, and of a grid of them.

Those of a grid show one estimate, which their argument `where` describes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxipw._util.errors import InputError
from jaxipw._util.limits import bounded
from jaxipw._util.manual import documented
from jaxipw.plots._curves import draw_curve
from jaxipw.plots._look import GUIDE, INK, Style, rest_on_zero, round_ticks, span_times, style
from jaxipw.plots._panels import AxesArray, Panels, Target, literal
from jaxipw.plots._tables import (
    PANELS,
    Key,
    Polyline,
    by_time,
    floats_of,
    grid,
    label,
    present,
    require_columns,
    split,
    title_of,
    vertices,
    with_level,
)

_Z = 1.96
_BARS = "Bars: ±1.96 Monte Carlo standard errors"
_THIN: dict[str, Any] = {"color": "0.55", "linewidth": 0.4, "alpha": 0.5}
_TRUTH: dict[str, Any] = {"color": INK, "linewidth": 1.8, "zorder": 4}

_MOST_INTERVALS = 2000


@documented
def coverage(
    summary: pd.DataFrame,
    *,
    level: float = 0.95,
    xlabel: str = "Time",
    ax: Target = None,
    by: Sequence[str] = (),
) -> AxesArray:
    """Draw the coverage of each procedure over time, in a panel for each arm and cause.

    `summary` has the columns `procedure, arm, cause, time, coverage, coverage_mcse`.
    $by

    Examples:
        $study
        >>> len(jaxipw.plots.coverage(study.summary()))
        4
    """
    nominal = with_level("nominal level", level)
    panels, cells, count = _procedures(summary, ax, by, "coverage", sharey=True)
    times = np.unique(summary["time"].to_numpy(dtype=float))
    gap = np.diff(times).min() if len(times) > 1 else max(times[0], 1.0) / 10
    for panel, cell in zip(panels, cells, strict=True):
        panel.axhline(level, **GUIDE)
        for slot, look, (time, share, error) in cell:
            shift = 0.6 * gap * (slot - (count - 1) / 2) / count  # so that bars do not coincide
            bars = np.minimum(_Z * error, [share, 1 - share])
            panel.errorbar(time + shift, share, bars, **_marks(look))
        panel.xaxis.set_major_locator(round_ticks(8))
        if len(times) <= 10 and gap >= np.ptp(times) / 10:
            panel.set_xticks(times, [f"{time:g}" for time in times])
        panel.yaxis.set_major_locator(round_ticks())
    panels.legend.append((Line2D([], [], **GUIDE), nominal))
    return panels.finish(xlabel, "Coverage", legend_title=_BARS)


@documented
def standard_errors(
    summary: pd.DataFrame, *, ax: Target = None, by: Sequence[str] = ()
) -> AxesArray:
    """Draw the mean standard error against the standard deviation, a point for each time.

    `summary` has the columns `procedure, arm, cause, time, se, se_mcse, sd, sd_mcse`. Each arm and
    cause gets a panel. Points above the diagonal overstate the uncertainty.
    $by

    Examples:
        $study
        >>> len(jaxipw.plots.standard_errors(study.summary()))
        4
    """
    panels, cells, _ = _procedures(summary, ax, by, "se", "sd")
    for panel, cell in zip(panels, cells, strict=True):
        for _, look, (_, se, se_error, sd, sd_error) in cell:
            panel.errorbar(sd, se, _Z * se_error, _Z * sd_error, linestyle="", **_marks(look))
        limits = [*panel.get_xlim(), *panel.get_ylim()]
        span = min(limits), max(limits)
        panel.axline((span[0], span[0]), (span[1], span[1]), **GUIDE)
        panel.set(xlim=span, ylim=span)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(round_ticks(5))
    panels.legend.append((Line2D([], [], **GUIDE), "Equality"))
    return panels.finish("Standard deviation", "Mean standard error", legend_title=_BARS)


@documented
def replicates(
    table: pd.DataFrame,
    truth: pd.DataFrame,
    *,
    level: float | None = None,
    xlabel: str = "Time",
    ylabel: str = "Cumulative incidence",
    start: float = 0.0,
    ax: Target = None,
    by: Sequence[str] = (),
) -> AxesArray:
    """Draw the incidence in many replicates around the truth, in a panel for each arm and cause.

    `table` has the columns `replicate, arm, cause, time, estimate`, and `truth` has `arm, cause,
    time, truth`. If `table` has `lower` and `upper`, its first replicate is picked out with its
    interval. Lines are straight, and begin at `start` at time 0.
    $by

    Examples:
        $study
        >>> len(jaxipw.plots.replicates(study.estimates(), study.truth))
        4
    """
    by = bounded("by", by)
    require_columns(table, *by, "replicate", "time", "estimate")
    columns = list(dict.fromkeys([*by, *_panel_columns(table)]))
    require_columns(truth, *columns, "time", "truth", name="truth")
    picked = with_level("pointwise interval", level)
    cells, keys = grid(table, columns, ["replicate"])
    truths = split(truth, columns)
    if absent := [title_of(columns, key) for key in cells if key not in truths]:
        raise InputError(f"`truth` has no rows for {'; '.join(absent)}.")

    clouds = [
        [_from_origin(rows, start, "estimate").T for rows in cell.values()]
        for cell in cells.values()
    ]
    true = [_from_origin(truths[key], start, "truth") for key in cells]
    example = Style(style(1).colour, style(1).dashes) if {"lower", "upper"} <= {*table} else None
    panels = _panels_of(columns, list(cells), ax)
    for panel, cell, cloud, line in zip(panels, cells.values(), clouds, true, strict=True):
        panel.add_collection(LineCollection(cloud, zorder=0.9, **_THIN))
        panel.plot(*line, label="Truth", **_TRUTH)
        if example and keys[0] in cell:
            draw_curve(
                panel,
                _from_origin(cell[keys[0]], start, "estimate", "lower", "upper"),
                example,
                "",
                0.25,
            )
        span_times(panel, 0, table["time"].max(), panels.inches(panel)[0])
        rest_on_zero(panel)
    panels.legend += [
        (Line2D([], [], **_TRUTH), "Truth"),
        (Line2D([], [], color=_THIN["color"], linewidth=0.7), f"Estimates ({len(keys):,})"),
    ]
    if example:
        panels.legend += [
            (Line2D([], [], **example.line), "One estimate"),
            (Patch(color=example.colour, alpha=0.25, linewidth=0), picked),
        ]
    return panels.finish(xlabel, ylabel)


def _from_origin(rows: pd.DataFrame, start: float, *values: str) -> Polyline:
    path = by_time(rows, *values)
    return vertices(
        np.insert(path, 0, [0, *[start] * len(values)], axis=1) if path[0, 0] > 0 else path,
        steps=False,
    )


def _panel_columns(table: pd.DataFrame) -> list[str]:
    arm = present(table, "arm", "reference") if "arm" in table else []
    return arm + present(table, *PANELS)


def _panels_of(columns: list[str], keys: list[Key], ax: Target, sharey: bool = False) -> Panels:
    """A row for each arm, where arms have several causes."""
    per_arm = len(keys) // len({key[:1] for key in keys})
    titles = [title_of(columns, key) for key in keys]
    return Panels(titles, ax, columns=per_arm if per_arm > 1 else None, sharey=sharey)


def _procedures(
    summary: pd.DataFrame, ax: Target, by: Sequence[str], *measures: str, sharey: bool = False
) -> tuple[Panels, list[list[tuple[int, Style, Polyline]]], int]:
    """Panels with their legend; each one's series with slot and look; the number of slots."""
    values = [name for measure in measures for name in (measure, f"{measure}_mcse")]
    by = bounded("by", by)
    require_columns(summary, *by, "procedure", "time", *values, name="summary")
    columns = list(dict.fromkeys([*by, *_panel_columns(summary)]))
    cells, keys = grid(summary, columns, ["procedure"])
    measured = set(summary["procedure"][summary[measures[0]].notna()])
    drawn = [key for key in keys if key[0] in measured]
    looks = {key: style(index) for index, key in enumerate(keys)}
    series = [
        [(i, looks[key], by_time(cell[key], *values)) for i, key in enumerate(drawn) if key in cell]
        for cell in cells.values()
    ]
    panels = _panels_of(columns, list(cells), ax, sharey)
    for key in keys:
        handle = Line2D([], [], linestyle="", **(_marks(looks[key]) if key in drawn else {}))
        note = "" if key in drawn else " (not available)"
        panels.legend.append((handle, label(key[0], "procedure") + note))
    return panels, series, max(len(drawn), 1)


def _marks(look: Style) -> dict[str, Any]:
    """Hollow markers, because procedures often agree and would hide one another."""
    marker = {"marker": look.marker, "markersize": 4.5, "markerfacecolor": "none"}
    return {"color": look.colour, "linewidth": 0.8, **marker}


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
    spread = 0 if x == "procedure" else min(0.03 * len(values), 0.1)
    looks = {key: style(index) for index, key in enumerate(keys)}
    panels = _panels_of(by, list(cells), ax, sharey=True)
    for panel, cell in zip(panels, cells.values(), strict=True):
        if guide is not None:
            panel.axhline(guide, **GUIDE)
        for key, rows in cell.items():
            place = np.array([values.index(value) for value in rows[x]])
            # Just enough that bars do not coincide, however many series there are.
            order, shift = np.argsort(place), spread * ((keys.index(key) + 0.5) / len(keys) - 0.5)
            value, error = (floats_of(rows, name)[order] for name in (measure, f"{measure}_mcse"))
            look = {"linestyle": looks[key].dashes, **_marks(looks[key])}
            room = [value, 1 - value] if measure in ("coverage", "power") else np.inf
            panel.errorbar(place[order] + shift, value, np.minimum(_Z * error, room), **look)
        step = -(-len(values) // 8)
        panel.set_xticks(range(0, len(values), step), [label(value) for value in values[::step]])
        panel.set_xlim(-0.4, len(values) - 0.6)
        literal(*panel.get_xticklabels())
        panel.yaxis.set_major_locator(round_ticks())
    panels.legend += [
        (Line2D([], [], linestyle=look.dashes, **_marks(look)), key[0])
        for key, look in looks.items()
    ]
    xlabel = {"n": "Sample size", "time": "Time", "procedure": ""}.get(x, x)
    return panels.finish(xlabel, title, legend_title=f"{where}\n{_BARS}".strip())


def zipper(table: pd.DataFrame, by: list[str], where: str, level: float, ax: Target) -> AxesArray:
    """Intervals are ranked by the share of their margin that it takes to reach the truth."""
    cells = split(table, by)
    panels = _panels_of(by, list(cells), ax, sharey=True)
    colours = style(6).colour, style(1).colour
    for panel, rows in zip(panels, cells.values(), strict=True):
        values = np.stack(
            [floats_of(rows, name) for name in ("estimate", "lower", "upper", "truth")]
        )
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
