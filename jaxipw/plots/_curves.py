"""Curves and contrasts over time, with their intervals and the numbers at risk.

Each has a panel for each outcome, and a line for each series.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Annotation
from matplotlib.ticker import FixedLocator

from jaxipw._util.errors import InputError, one_of, warn
from jaxipw._util.manual import documented
from jaxipw.plots._look import (
    INK,
    Look,
    Range,
    Style,
    contrast_axis,
    rest_on_zero,
    span_times,
    styles_of,
)
from jaxipw.plots._panels import AxesArray, Entry, Panels, Target, literal, width, wrap
from jaxipw.plots._tables import (
    PANELS,
    Floats,
    Key,
    Polyline,
    by_time,
    grid,
    present,
    require_columns,
    split,
    title_of,
    vertices_within,
    with_level,
)

_ESTIMATE = ("estimate", "lower", "upper")
_BAND = ("band_lower", "band_upper")
_SCALES = ("difference", "ratio")

_OUTLINE: dict[str, Any] = {"linewidth": 0.9, "linestyle": (0, (1, 1.3))}
_FEW_POINTS = 13

AtRisk = Callable[[Floats], pd.DataFrame]

_LONGEST_BESIDE = 12  # letters; longer names go above their numbers


@documented
def curves(
    table: pd.DataFrame,
    *,
    at_risk: AtRisk | None = None,
    steps: bool = True,
    level: float | None = None,
    xlabel: str = "Time",
    ylabel: str = "Cumulative incidence",
    legend_title: str | None = None,
    colors: Any = None,
    percent: bool = False,
    xlim: Any = None,
    ylim: Any = None,
    xticks: Any = None,
    figsize: Any = None,
    ax: Target = None,
) -> AxesArray:
    """Draw the curve of each arm, in a panel for each cause, state or transition.

    Args:
        table: Columns `arm, time, estimate, lower, upper`, and optionally one of `cause, state,
            transition`. Intervals are shaded; `band_lower, band_upper` are dotted. A curve runs
            from its first time to its last estimate that is not NaN.
        at_risk: A function from times to a table `arm, time, at_risk`, to be written under the
            ticks. If it has the column of the panels, each shows its own rows.
        steps: Right-continuous steps, or else straight lines, whose points are marked if few.
        level: The confidence level, for the legend.
        $look

    Examples:
        $fit
        >>> panels = jaxipw.plots.curves(fit.cif(range(11)), steps=False, at_risk=fit.at_risk)
        >>> [panel.get_title() for panel in panels]
        ['death', 'recurrence']
    """
    require_columns(table, "arm", "time", *_ESTIMATE)
    if at_risk is not None and not callable(at_risk):
        raise InputError("`at_risk` must be a function of the times, such as `fit.at_risk`.")
    limits = _limit_keys(table, level)
    look = Look(colors, percent, xlim, ylim, xticks, figsize)
    panels = _draw_panels(table, ax, limits, legend_title, look, steps=steps, at_risk=at_risk)
    return panels.finish(xlabel, look.with_unit(ylabel, None), legend_title=legend_title)


@documented
def contrast(
    table: pd.DataFrame,
    *,
    scale: str = "difference",
    steps: bool = True,
    level: float | None = None,
    xlabel: str = "Time",
    ylabel: str | None = None,
    legend_title: str | None = None,
    colors: Any = None,
    percent: bool = False,
    xlim: Any = None,
    ylim: Any = None,
    xticks: Any = None,
    figsize: Any = None,
    ax: Target = None,
) -> AxesArray:
    """Draw contrasts over time: a "difference" about 0, or a "ratio" about 1 on a log axis.

    `table` is as for `curves`, with `arm` and `reference`, or with `effect` in their place.
    Ratios of zero or infinity have no place on a log axis and leave a gap.

    Examples:
        $fit
        >>> len(jaxipw.plots.contrast(fit.contrast(range(11)), steps=False))
        2
    """
    require_columns(table, "time", *_ESTIMATE)
    one_of("scale", scale, _SCALES)
    limits = _limit_keys(table, level)
    look = Look(colors, percent, xlim, ylim, xticks, figsize)
    panels = _draw_panels(table, ax, limits, legend_title, look, steps=steps, scale=scale)
    return panels.finish(xlabel, _ylabel(ylabel, scale, look), legend_title=legend_title)


@documented
def intervals(
    naive: pd.DataFrame,
    corrected: pd.DataFrame,
    *,
    scale: str | None = None,
    steps: bool = True,
    level: float | None = None,
    xlabel: str = "Time",
    ylabel: str | None = None,
    legend_title: str | None = None,
    colors: Any = None,
    percent: bool = False,
    xlim: Any = None,
    ylim: Any = None,
    xticks: Any = None,
    figsize: Any = None,
    ax: Target = None,
) -> AxesArray:
    """Draw naive pointwise intervals (dotted) over the corrected ones (shaded).

    The tables hold the same curves, or the same contrasts, row for row. Contrasts are taken to be
    differences unless `scale` is "ratio". The other options are those of `curves`.

    Examples:
        $fit
        >>> naive, corrected = fit.cif(range(11), variance="naive"), fit.cif(range(11))
        >>> len(jaxipw.plots.intervals(naive, corrected, steps=False))
        2
    """
    require_columns(corrected, "time", *_ESTIMATE, name="corrected")
    shared = [*present(corrected, "arm", "reference", "effect", *PANELS), "time", "estimate"]
    require_columns(naive, *shared, "lower", "upper", name="naive")
    for column in shared:
        if not _agree(naive[column], corrected[column]):
            raise InputError(
                f"`naive` and `corrected` differ in column {column!r}. They must hold the same "
                "estimates in the same order, and differ only in their intervals."
            )
    if scale is None and present(corrected, "reference", "effect"):
        scale = "difference"
    if scale is not None:
        one_of("scale", scale, _SCALES)
    table = corrected.assign(band_lower=naive["lower"].array, band_upper=naive["upper"].array)
    limits = _limit_keys(table, level, ("corrected interval", "naive interval"))
    look = Look(colors, percent, xlim, ylim, xticks, figsize)
    panels = _draw_panels(table, ax, limits, legend_title, look, steps=steps, scale=scale)
    return panels.finish(xlabel, _ylabel(ylabel, scale, look), legend_title=legend_title)


def _limit_keys(
    table: pd.DataFrame,
    level: float | None,
    kinds: tuple[str, str] = ("pointwise interval", "simultaneous band"),
) -> list[Entry]:
    shaded, dotted = (with_level(kind, level) for kind in kinds)
    keys: list[Entry] = []
    if table["lower"].notna().any():
        keys.append((Patch(color=INK, alpha=0.18, linewidth=0), shaded))
    if table[present(table, *_BAND)].notna().any(axis=None):
        keys.append((Line2D([], [], color=INK, **_OUTLINE), dotted))
    return keys


def _agree(one: pd.Series, other: pd.Series) -> bool:
    if len(one) != len(other):
        return False
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, equal_nan=True)
    return one.array.equals(other.array) or np.array_equal(one, other)


def _ylabel(ylabel: str | None, scale: str | None, look: Look) -> str:
    usual = "Cumulative incidence" if scale is None else scale.capitalize()
    return look.with_unit(usual if ylabel is None else ylabel, scale)


def _draw_panels(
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
    require_columns(table, *series)
    cells, keys = grid(table, outcome, series)
    names = {key: title_of(series, key, nouns=not legend_title) for key in keys}
    styles = styles_of(keys, series, look.colors)
    paths = [{k: _path(rows, scale, steps, look) for k, rows in x.items()} for x in cells.values()]
    span, ticks = _span([path for cell in paths for path in cell.values()], look), look.ticks
    ranges = look.ranges(len(cells), scale)

    columns = len({key[1:] for key in cells}) if "subgroup" in outcome[:-1] else 1
    titles = [title_of(outcome, key) for key in cells]
    panels = Panels(titles, target, columns=columns if columns > 1 else None, figsize=look.figsize)
    panels.legend += [(Line2D([], [], **styles[key].line), names[key]) for key in keys] + limits
    for ax, cell, y_range in zip(panels, paths, ranges, strict=True):
        for key, path in cell.items():
            draw_curve(ax, path, styles[key], names[key], np.clip(0.45 / len(keys), 0.07, 0.18))
        if ticks is not None:
            ax.xaxis.set_major_locator(FixedLocator(ticks.tolist()))
        span_times(ax, *span, panels.inches(ax)[0], origin=max(look.window[0], 0))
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
        arms = {key: title_of(series, key) for key in keys}  # a bare 0 would read as a count
        outcomes = [dict(zip(outcome, key, strict=True)) for key in cells]
        _add_risk_tables(panels, outcomes, at_risk, arms, span)
    return panels


def draw_curve(ax: Axes, path: Polyline, look: Style, name: str, shade: float = 0.18) -> None:
    """Draw an estimate, shade its interval, and outline any further limits."""
    time, estimate, lower, upper, *outlines = path
    alone = np.isfinite(estimate).sum() == 1  # a line through one point would not show
    sparse = len(time) <= _FEW_POINTS and (np.diff(time) > 0).all()  # steps repeat their times
    marker = look.marker if alone or sparse else ""
    ax.plot(time, estimate, label=name, marker=marker, markersize=4, zorder=3, **look.line)
    ax.fill_between(time, lower, upper, color=look.colour, alpha=shade, linewidth=6 if alone else 0)
    for limit in outlines:
        if np.isfinite(limit).any():
            ax.plot(time, limit, color=look.colour, marker="_" if alone else "", **_OUTLINE)


def _path(rows: pd.DataFrame, scale: str | None, steps: bool, look: Look) -> Polyline:
    path = by_time(rows, "estimate", "lower", "upper", *present(rows, "band_lower", "band_upper"))
    path[1:] *= look.factor(scale)
    if scale == "ratio":
        path[1:][path[1:] <= 0] = np.nan
    return vertices_within(path, look.window, steps=steps)


def _span(paths: Sequence[Polyline], look: Look) -> tuple[float, float]:
    """The first and last times at which anything is known, or that have a tick."""
    time, estimate = np.hstack(paths)[:2]
    if not len(time):
        raise InputError("xlim holds none of the times, so there is nothing to draw.")
    known = time if np.isnan(estimate).all() else time[~np.isnan(estimate)]
    known = known if look.ticks is None else np.append(known, look.ticks)
    return known.min(), known.max()


def _limit(ax: Axes, y_range: Range, paths: Sequence[Polyline], look: Look) -> None:
    ax.set_ylim(*y_range)
    top, estimates = y_range[1], np.hstack(paths)[1]
    if look.percent and top is not None and 0 < top <= 1 and np.any(estimates > 2 * top):
        warn(f"With percent=True, ylim is in percent too, so the axis ends at {top:g}%.")


def _add_risk_tables(
    panels: Panels,
    outcomes: Sequence[dict[str, Any]],
    at_risk: AtRisk,
    arms: Mapping[Key, str],
    span: tuple[float, float],
) -> None:
    """Fix the ticks of every panel and write the numbers at risk under them."""
    known: dict[Key, pd.DataFrame] = {}

    def counts(ax: Axes, outcome: dict[str, Any]) -> tuple[Key, list[list[str]]]:
        low, high = ax.get_xlim()
        ticks = tuple(tick for tick in ax.get_xticks() if low <= tick <= high)
        times = np.array(ticks, dtype=float)
        if ticks not in known:
            known[ticks] = at_risk(times)
        return ticks, _counts(known[ticks], times, list(arms), outcome)

    for ax, outcome in zip(panels, outcomes, strict=True):
        inches = panels.inches(ax)[0]
        digits = max(len(cell) for row in counts(ax, outcome)[1] for cell in row)
        span_times(ax, *span, inches, digits)
        ticks, rows = counts(ax, outcome)
        ax.set_xticks(ticks)
        depth = _write_counts(ax, ticks, list(zip(arms.values(), rows, strict=True)), inches)
        if ax.figure.figure.get_layout_engine() is None:
            _make_room(ax, depth)


def _counts(
    table: pd.DataFrame, times: Floats, arms: list[Key], outcome: dict[str, Any]
) -> list[list[str]]:
    require_columns(table, "arm", "time", "at_risk", name="at_risk(times)")
    if columns := present(table, *PANELS):
        table = split(table, columns).get(tuple(map(outcome.get, columns)), table[:0])
    groups, rows = split(table, ["arm"]), []
    for arm in arms:
        if "subgroup" in outcome and arm not in groups:  # which has nobody in that arm
            rows.append(["0"] * len(times))
            continue
        time, count = by_time(groups.get(arm, table[:0]), "at_risk")
        if len(time) != len(times) or not np.allclose(time, times):
            raise InputError(
                f"`at_risk(times)` must give a row for arm {arm[0]!r} at each of {times.tolist()}."
            )
        rows.append(["" if np.isnan(each) else f"{each:,.0f}" for each in count])
    return rows


def _write_counts(ax: Axes, ticks: Key, rows: list[tuple[str, list[str]]], inches: float) -> float:
    """Hang the table from the x label, wherever layout puts that. Returns its depth in points."""
    size = FontProperties(size="small").get_size_in_points()
    leading = 1.35 * size
    cells: list[Annotation] = []

    def put(text: str, x: float, system: Any, left: float, down: float, **look: Any) -> Annotation:
        note = ax.annotate(
            text,
            (x, 0),
            xycoords=(system, ax.xaxis.label),
            xytext=(-left, -down),
            textcoords="offset points",
            annotation_clip=False,
            fontsize=size,
            va="baseline",
            **look,
        )
        literal(note)
        return note

    overhang = 0.32 * size * max(len(counts[0]) for _, counts in rows)
    beside = all(width(name) <= _LONGEST_BESIDE and "\n" not in name for name, _ in rows)
    depth = leading
    put("Number at risk", 0, "axes fraction", overhang, depth, fontweight="bold")
    for name, counts in rows:
        if beside:
            put(name, 0, "axes fraction", overhang + size, depth + leading, ha="right")
        else:
            name = wrap(name, inches * 72 / (0.6 * size))
            depth += leading * (name.count("\n") + 1.2)
            put(name, 0, "axes fraction", overhang, depth, fontstyle="italic")
        depth += leading
        for tick, count in zip(ticks, counts, strict=True):
            cells.append(put(count, tick, "data", 0, depth, ha="center"))

    def hide_outside(ax: Axes) -> None:
        low, high = sorted(ax.get_xlim())
        for cell in cells:
            cell.set_visible(low <= cell.xy[0] <= high)

    ax.callbacks.connect("xlim_changed", hide_outside)
    return depth + 0.5 * leading


def _make_room(ax: Axes, points: float) -> None:
    """Without a layout engine the table would fall off the figure, so raise the axes' floor."""
    box = ax.get_position()
    rise = box.height * min(points / 72 * ax.figure.dpi / ax.bbox.height, 0.7)
    ax.set_position((box.x0, box.y0 + rise, box.width, box.height - rise))
    ax.set_in_layout(True)  # set_position opts out of a later tight_layout
