"""Numbers at risk, aligned under the ticks of a panel."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.text import Annotation

from jaxipw._util.errors import InputError
from jaxipw.plots._axes import time_axis
from jaxipw.plots._panels import Panels
from jaxipw.plots._tables import PANELS, Column, Key, by_time, present, require, split
from jaxipw.plots._text import literal, width, wrap

AtRisk = Callable[[Column], pd.DataFrame]

_LONGEST_BESIDE = 12  # letters; longer names go above their numbers


def add_risk_tables(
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
        time_axis(ax, *span, inches, digits)
        ticks, rows = counts(ax, outcome)
        ax.set_xticks(ticks)
        depth = _write(ax, ticks, list(zip(arms.values(), rows, strict=True)), inches)
        if ax.figure.figure.get_layout_engine() is None:
            _make_room(ax, depth)


def _counts(
    table: pd.DataFrame, times: Column, arms: list[Key], outcome: dict[str, Any]
) -> list[list[str]]:
    require(table, "arm", "time", "at_risk", name="at_risk(times)")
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


def _write(ax: Axes, ticks: Key, rows: list[tuple[str, list[str]]], inches: float) -> float:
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
