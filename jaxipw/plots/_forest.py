"""The forest plot of subgroups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxipw._util.display import with_limits
from jaxipw.plots._look import GUIDE, Look, Style, ratio_ticks, round_ticks, styles_of
from jaxipw.plots._panels import AxesArray, Panels, Target, literal, wrap
from jaxipw.plots._tables import Floats, Key, floats_of, grid, label, present, title_of

_ROW = 0.26  # inches for one interval
_PAIR = ["arm", "reference"]
_VALUES = "estimate", "lower", "upper"


def forest(
    table: pd.DataFrame,
    remarks: Mapping[Key, str],
    *,
    scale: str,
    xlabel: str,
    ylabel: str,
    legend_title: str,
    look: Look,
    ax: Target,
) -> AxesArray:
    """A panel for each cause, with a remark above it, and a row for each subgroup's contrast.

    A subgroup's label is that of its row, so one without estimates still shows.
    """
    outcome = present(table, "cause")
    cells, keys = grid(table, outcome, _PAIR)
    subgroups, styles = pd.Index(table["subgroup"].unique()), styles_of(keys, _PAIR, look.colors)
    factor, ranges = look.factor(scale), look._replace(ylim=look.xlim).ranges(len(cells), scale)
    height = max(_ROW * len(subgroups) * (len(keys) + 0.5), 1.0)
    titles = [title_of(outcome, key) for key in cells]
    panels = Panels(titles, ax, columns=min(len(cells), 2), height=height, figsize=look.figsize)
    for index, (panel, (key, cell)) in enumerate(zip(panels, cells.items(), strict=True)):
        values = {k: factor * rows[list(_VALUES)].to_numpy(float) for k, rows in cell.items()}
        _frame(panel, np.concatenate(list(values.values())), scale, ranges[index])
        for pair, rows in cell.items():
            offset = (keys.index(pair) - (len(keys) - 1) / 2) / (len(keys) + 0.5)
            heights = subgroups.get_indexer(rows["subgroup"]) + offset
            errors, least = factor * floats_of(rows, "se"), 2 if scale == "ratio" else 1
            for (estimate, lower, upper), se, y in zip(values[pair], errors, heights, strict=True):
                text = with_limits(estimate, se, lower, upper, least)
                _write(panel, text, (1, y), ("axes fraction", "data"), va="center")
            _draw_rows(panel, values[pair], heights, styles[pair])
        panel.set_ylim(len(subgroups) - 0.5, -0.5)
        panel.set_yticks(range(len(subgroups)), [wrap(label(name), 30) for name in subgroups])
        panel.tick_params(axis="y", length=0, labelleft=panels.leads_row(index))
        panel.spines["left"].set_visible(False)
        literal(*panel.get_yticklabels())
        _write(
            panel, remarks.get(key, ""), (1, 1), "axes fraction", va="bottom", fontstyle="italic"
        )
    panels.legend += [
        (Line2D([], [], **_mark(styles[key])), title_of(_PAIR, key, nouns=False)) for key in keys
    ]
    return panels.finish(look.with_unit(xlabel, scale), ylabel, legend_title=legend_title)


def _frame(ax: Axes, values: np.ndarray, scale: str, limits: Any) -> None:
    """Around no effect and every estimate. The widest intervals may run off."""
    is_ratio = scale == "ratio"
    with np.errstate(divide="ignore", invalid="ignore"):
        shown = np.log(values) if is_ratio else values
        width = shown[:, 2] - shown[:, 1]
    reach = 2 * np.median(width[np.isfinite(width)]) if np.isfinite(width).any() else 0
    ends = np.append(np.clip(shown, shown[:, :1] - reach, shown[:, :1] + reach), 0)
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    frame = np.array([low, high]) + np.array([-1, 1]) * (0.06 * (high - low) or 1)
    ax.set_xscale("log" if is_ratio else "linear")
    ax.set_xlim(*(np.exp(frame) if is_ratio else frame))
    ax.set_xlim(*limits or (None, None))
    ax.axvline(int(is_ratio), **GUIDE)
    if is_ratio:
        ratio_ticks(ax.xaxis, *ax.get_xlim(), bins=5)
    else:
        ax.xaxis.set_major_locator(round_ticks(5))


def _draw_rows(ax: Axes, values: np.ndarray, heights: Floats, look: Style) -> None:
    low, high = ax.get_xlim()
    for (estimate, lower, upper), y in zip(values, heights, strict=True):
        if np.isnan(lower + estimate):
            continue
        ax.plot(np.clip([lower, upper], low, high), [y, y], color=look.colour, linewidth=1.3)
        if low <= estimate <= high:
            ax.plot(estimate, y, **_mark(look))
        for end, arrow, runs_off in (low, "<", lower < low), (high, ">", upper > high):
            if runs_off:
                ax.plot(end, y, marker=arrow, markersize=4, color=look.colour, clip_on=False)


def _mark(look: Style) -> dict[str, Any]:
    return {"color": look.colour, "marker": look.marker, "markersize": 6, "linestyle": ""}


def _write(ax: Axes, text: str, place: tuple[float, float], system: Any, **look: Any) -> None:
    """Just right of the panel."""
    note = ax.annotate(
        text, place, (8, 0), system, "offset points", annotation_clip=False, size="small", **look
    )
    literal(note)
