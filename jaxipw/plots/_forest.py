"""The forest plot of subgroups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxipw._util.display import MARK, marked, with_limits
from jaxipw.plots._look import GUIDE, Look, Style, ratio_ticks, round_ticks, styles_of
from jaxipw.plots._panels import AxesArray, Panels, Target, literal, wrap
from jaxipw.plots._tables import Floats, Key, floats_of, grid, present, title_of

_ROW = 0.26  # inches for one interval
_NARROW = 3.0  # inches for a panel that has two columns of text beside it
_LETTER = 4.8  # points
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

    The table numbers each `row`, and gives its label as `subgroup`, so that one without estimates
    still shows. Its `kind` may also be "overall", or "heading" with a `remark`. Any `counts` are
    written beside the estimates.
    """
    outcome, has_counts = present(table, "cause"), "counts" in table
    cells, keys = grid(table, outcome, _PAIR)
    lines, styles = (
        table.drop_duplicates("row").sort_values("row"),
        styles_of(keys, _PAIR, look.colors),
    )
    factor, ranges = look.factor(scale), look._replace(ylim=look.xlim).ranges(len(cells), scale)
    height = max(_ROW * len(lines) * (len(keys) + (0 if has_counts else 0.5)), 1.0)
    titles, columns = [title_of(outcome, key) for key in cells], 1 if has_counts else 2
    panels = Panels(
        titles, ax, columns=min(len(cells), columns), height=height, figsize=look.figsize
    )
    if has_counts and look.figsize is None:
        panels.width = _NARROW
    for index, (panel, (key, cell)) in enumerate(zip(panels, cells.items(), strict=True)):
        values = {k: factor * rows[list(_VALUES)].to_numpy(float) for k, rows in cell.items()}
        _frame(panel, np.concatenate(list(values.values())), scale, ranges[index])
        texts = {pair: _texts(rows, factor, scale) for pair, rows in cell.items()}
        beyond = _LETTER * max(len(text) for each in texts.values() for text in each) + 18
        for pair, rows in cell.items():
            offset = (keys.index(pair) - (len(keys) - 1) / 2) / (len(keys) + 0.5)
            heights = floats_of(rows, "row") + offset
            for row, text, y in zip(rows.to_dict("records"), texts[pair], heights, strict=True):
                if row["kind"] != "heading":
                    _write(panel, text, y)
                elif pair == keys[0]:
                    _write(panel, text, row["row"], fontstyle="italic")
                if isinstance(row.get("counts"), str):
                    _write(panel, row["counts"], y, beyond)
            _draw_rows(panel, values[pair], heights, styles[pair], rows["kind"].eq("overall"))
        _name_rows(panel, lines, panels.leads_row(index))
        _write(panel, remarks.get(key, ""), None, fontstyle="italic")
        if any(text.endswith(MARK) for each in texts.values() for text in each):
            _write(panel, f"{MARK} Limits for few events", len(lines))
        if has_counts:
            _write(panel, "Estimate (interval)", None, fontweight="bold")
            _write(panel, "Events/subjects", None, beyond, fontweight="bold")
    panels.legend += [
        (Line2D([], [], **_mark(styles[key])), title_of(_PAIR, key, nouns=False)) for key in keys
    ]
    return panels.finish(look.with_unit(xlabel, scale), ylabel, legend_title=legend_title)


def _texts(rows: pd.DataFrame, factor: float, scale: str) -> list[str]:
    values, least = factor * rows[["estimate", "se", "lower", "upper"]].to_numpy(float), 1
    least += scale == "ratio"
    texts = [
        row["remark"] if row["kind"] == "heading" else with_limits(estimate, se, low, high, least)
        for row, (estimate, se, low, high) in zip(rows.to_dict("records"), values, strict=True)
    ]
    return marked(texts, rows)


def _name_rows(ax: Axes, lines: pd.DataFrame, is_shown: bool) -> None:
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.set_yticks(range(len(lines)), [wrap(name, 30) for name in lines["subgroup"]])
    ax.tick_params(axis="y", length=0, labelleft=is_shown)
    ax.spines["left"].set_visible(False)
    for text, kind in zip(ax.get_yticklabels(), lines["kind"], strict=False):
        text.set_fontweight("normal" if kind == "level" else "bold")
        literal(text)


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


def _draw_rows(ax: Axes, values: np.ndarray, heights: Floats, look: Style, is_overall: Any) -> None:
    low, high = ax.get_xlim()
    for (estimate, lower, upper), y, is_whole in zip(values, heights, is_overall, strict=True):
        if np.isnan(lower + estimate):
            continue
        ax.plot(np.clip([lower, upper], low, high), [y, y], color=look.colour, linewidth=1.3)
        if low <= estimate <= high:
            ax.plot(estimate, y, **_mark(look, is_whole))
        for end, arrow, runs_off in (low, "<", lower < low), (high, ">", upper > high):
            if runs_off:
                ax.plot(end, y, marker=arrow, markersize=4, color=look.colour, clip_on=False)


def _mark(look: Style, is_overall: bool = False) -> dict[str, Any]:
    marker = "D" if is_overall else look.marker
    return {"color": look.colour, "marker": marker, "markersize": 6 + is_overall, "linestyle": ""}


def _write(ax: Axes, text: str, y: float | None, points: float = 8, **look: Any) -> None:
    """So many points right of the panel, in a row or else above them all."""
    system: Any = "axes fraction", "axes fraction" if y is None else "data"
    look |= {"va": "bottom" if y is None else "center", "annotation_clip": False, "size": "small"}
    literal(
        ax.annotate(text, (1, 1 if y is None else y), (points, 0), system, "offset points", **look)
    )
