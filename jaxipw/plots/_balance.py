"""The Love plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw.plots._axes import round_ticks
from jaxipw.plots._panels import AxesArray, Panels, Target
from jaxipw.plots._style import GUIDE, style
from jaxipw.plots._tables import Column, describe, numbers, present, require, split
from jaxipw.plots._text import label, literal, wrap

_LINE = 0.135  # inches for a line of a covariate's name
_MARKS: dict[str, dict[str, Any]] = {
    "before": {"marker": "o", "color": style(1).colour, "markerfacecolor": "white"},
    "after": {"marker": "o", "color": style(0).colour},
}


@documented
def balance(
    table: pd.DataFrame, *, threshold: float | None = 0.1, figsize: Any = None, ax: Target = None
) -> AxesArray:
    """Draw absolute standardised mean differences before and after weighting (a Love plot).

    `table` has the columns `covariate, arm, reference, smd_before, smd_after`, or is that of
    `fit.baseline`. Each comparison gets a panel, with the covariate that was furthest from balance
    on top and a line at `threshold`.

    Examples:
        $fit
        >>> len(jaxipw.plots.balance(fit.balance()))
        1
    """
    require(table, "arm")
    table = _by_covariate(table) if "variable" in table and "covariate" not in table else table
    require(table, "covariate", "arm", "smd_before", "smd_after")
    if threshold is not None and not 0 < threshold < np.inf:
        raise InputError(f"`threshold` must be a positive number or None, not {threshold!r}.")
    pair = present(table, "subgroup", "arm", "reference")
    if table.duplicated(["covariate", *pair]).any():
        raise InputError("`table` must have one row for each covariate in each comparison.")
    table = table.assign(**{when: np.abs(numbers(table, f"smd_{when}")) for when in _MARKS})
    worst = table.groupby("covariate", sort=False, observed=True, dropna=False)["before"].max()
    order = worst.sort_values(ascending=False, kind="stable").index
    names = [wrap(label(name), 36) for name in order]
    heights = np.array([name.count("\n") + 1.3 for name in names])
    position = np.cumsum(heights) - heights / 2
    largest = np.nanmax(table[list(_MARKS)].to_numpy(), initial=threshold or 0.01)

    cells = split(table, pair)
    titles = [describe(pair, key) for key in cells]
    panels = Panels(titles, ax, height=max(_LINE * heights.sum(), 1.2), figsize=figsize)
    for index, (panel, rows) in enumerate(zip(panels, cells.values(), strict=True)):
        _draw_rows(panel, rows, position[order.get_indexer(rows["covariate"])])
        panel.set(xlim=(-0.025 * largest, 1.06 * largest), ylim=(heights.sum() + 0.2, -0.2))
        panel.xaxis.set_major_locator(round_ticks())
        panel.set_yticks(position, names, fontsize="small")
        if not panels.leads_row(index):
            panel.tick_params(labelleft=False)
        literal(*panel.get_yticklabels())
        if threshold is not None:
            panel.axvline(threshold, linestyle="--", **GUIDE)
    panels.legend += [
        (Line2D([], [], linestyle="", markersize=5, **mark), f"{when.capitalize()} weighting")
        for when, mark in _MARKS.items()
    ]
    if threshold is not None:
        panels.legend.append((Line2D([], [], linestyle="--", **GUIDE), f"Threshold {threshold:g}"))
    return panels.finish("Absolute standardised mean difference", "")


def _by_covariate(table: pd.DataFrame) -> pd.DataFrame:
    """A baseline table as one of balance. Its reference is the arm that has no differences."""
    require(table, "level", "smd_before")
    compared = table.groupby("arm", sort=False, observed=True)["smd_before"].transform("count") > 0
    names = [
        label(variable) + ("" if pd.isna(level) else f": {label(level)}")
        for variable, level in zip(table["variable"], table["level"], strict=True)
    ]
    reference = {} if compared.all() else {"reference": table["arm"][~compared].iloc[0]}
    rows = table.assign(covariate=names, **reference)[compared.to_numpy()]
    require(rows)
    return rows


def _draw_rows(ax: Axes, rows: pd.DataFrame, y: Column) -> None:
    ax.grid(axis="y", color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(axis="y", length=0)
    ax.axvline(0, **GUIDE)
    ax.hlines(y, rows["before"], rows["after"], color="0.7", linewidth=0.9, zorder=1.6)
    for when, mark in _MARKS.items():
        ax.plot(rows[when], y, linestyle="", markersize=5, label=when, **mark)
    for height, undefined in zip(y, rows[list(_MARKS)].isna().to_numpy(), strict=True):
        if undefined.any():
            note = "undefined" + ("" if undefined.all() else f" {[*_MARKS][undefined.argmax()]}")
            place = ax.get_yaxis_transform()
            ax.text(0.99, height, note, transform=place, ha="right", va="center", size="x-small")
