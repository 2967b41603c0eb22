"""Figures that check the weights: the Love plot, and histograms of the propensity score."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from jaxipw._util.errors import InputError
from jaxipw._util.limits import sized
from jaxipw._util.manual import documented
from jaxipw.plots._look import GUIDE, colours_of, rest_on_zero, round_ticks, style, styles_of
from jaxipw.plots._panels import AxesArray, Panels, Target, literal, wrap
from jaxipw.plots._tables import Floats, floats_of, label, present, require_columns, split, title_of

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
    require_columns(table, "arm")
    table = _by_covariate(table) if "variable" in table and "covariate" not in table else table
    require_columns(table, "covariate", "arm", "smd_before", "smd_after")
    if threshold is not None and not 0 < threshold < np.inf:
        raise InputError(f"`threshold` must be a positive number or None, not {threshold!r}.")
    pair = present(table, "subgroup", "arm", "reference")
    if table.duplicated(["covariate", *pair]).any():
        raise InputError("`table` must have one row for each covariate in each comparison.")
    table = table.assign(**{when: np.abs(floats_of(table, f"smd_{when}")) for when in _MARKS})
    worst = table.groupby("covariate", sort=False, observed=True, dropna=False)["before"].max()
    order = worst.sort_values(ascending=False, kind="stable").index
    names = [wrap(label(name), 36) for name in order]
    heights = np.array([name.count("\n") + 1.3 for name in names])
    position = np.cumsum(heights) - heights / 2
    largest = np.nanmax(table[list(_MARKS)].to_numpy(), initial=threshold or 0.01)

    cells = split(table, pair)
    titles = [title_of(pair, key) for key in cells]
    panels = Panels(titles, ax, height=max(_LINE * heights.sum(), 1.2), figsize=figsize)
    for index, (panel, rows) in enumerate(zip(panels, cells.values(), strict=True)):
        _draw_differences(panel, rows, position[order.get_indexer(rows["covariate"])])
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
    require_columns(table, "level", "smd_before")
    compared = table.groupby("arm", sort=False, observed=True)["smd_before"].transform("count") > 0
    names = [
        label(variable) + ("" if pd.isna(level) else f": {label(level)}")
        for variable, level in zip(table["variable"], table["level"], strict=True)
    ]
    reference = {} if compared.all() else {"reference": table["arm"][~compared].iloc[0]}
    rows = table.assign(covariate=names, **reference)[compared.to_numpy()]
    require_columns(rows)
    return rows


def _draw_differences(ax: Axes, rows: pd.DataFrame, y: Floats) -> None:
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


@documented
def overlap(
    scores: pd.DataFrame,
    arm: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    legend_title: str | None = None,
    colors: Any = None,
    figsize: Any = None,
    ax: Target = None,
) -> AxesArray:
    """Draw the distribution of the propensity score in each arm.

    Two arms share one mirrored panel, with the reference below. More arms get a panel for each
    score. With `weights`, as many panels again show the weighted distributions.

    Args:
        scores: A column for each arm, named by its label, the reference first.
        arm: The observed arm of each row of `scores`, by position.
        weights: The weight of each row of `scores`, by position.
        $colors
        $figsize

    Examples:
        $fit
        >>> len(jaxipw.plots.overlap(fit.propensity_scores, data["hormon"], weights=fit.weights))
        2
    """
    codes = _arm_codes(scores, arm)
    stages = {"": np.ones(len(scores))}
    if weights is not None:
        stages = {"Before weighting": stages[""], "After weighting": _weights(weights, len(codes))}
    return histograms(scores, codes, stages, legend_title, colors, figsize, ax)


def histograms(
    scores: pd.DataFrame,
    codes: Int[np.ndarray, " row"],
    stages: dict[str, Floats],
    legend_title: str | None,
    colors: Any,
    figsize: Any,
    ax: Target,
) -> AxesArray:
    """`stages` gives the weights of the rows for each title."""
    arms = list(scores.columns)
    mirrored = len(arms) == 2
    shown = {name: _score(scores, name) for name in (arms[1:] if mirrored else arms)}
    cells = list(product(stages, shown))
    looks = [_look(k, colour, mirrored) for k, colour in enumerate(colours_of(colors, arms))]

    titles = [stage for stage, _ in cells]
    panels = Panels(
        titles, ax, columns=None if mirrored else len(shown), sharey=True, figsize=figsize
    )
    for panel, (stage, name) in zip(panels, cells, strict=True):
        edges = _edges(shown[name], 40 if mirrored else 25)
        for index, look in enumerate(looks):
            rows = codes == index
            mass = np.histogram(shown[name][rows], edges, weights=stages[stage][rows])[0]
            sign = -1 if mirrored and index == 0 else 1
            panel.stairs(sign * 100 * mass / (mass.sum() or 1), edges, fill=mirrored, **look)
        panel.xaxis.set_major_locator(round_ticks())
        panel.yaxis.set_major_locator(round_ticks(7))
        if mirrored:
            panel.use_sticky_edges = False
            panel.axhline(0, **GUIDE)
            panel.yaxis.set_major_formatter(ticker.FuncFormatter(_unsigned))
        else:
            rest_on_zero(panel)
    panels.legend += [
        (
            Patch(**look) if mirrored else Line2D([], [], **look),
            label(name, None if legend_title else "arm"),
        )
        for name, look in zip(arms, looks, strict=True)
    ]
    xlabels = [_xlabel(name, legend_title) for _, name in cells]
    return panels.finish(xlabels, "Share of the arm (%)", legend_title=legend_title)


def _xlabel(arm: Any, treatment: str | None) -> str:
    if treatment:
        return f"Propensity score\n({treatment}: {label(arm)})"
    return f"Propensity score for {label(arm, 'arm')}"


def _unsigned(value: float, _: int) -> str:
    return f"{abs(value):g}"


def _look(index: int, colour: Any, mirrored: bool) -> dict[str, Any]:
    colour = style(index).colour if colour is None else colour
    if not mirrored:
        return style(index)._replace(colour=colour).line
    # One is pale and one dark, for greyscale.
    return {"facecolor": to_rgba(colour, (0.25, 0.8)[index]), "edgecolor": colour, "linewidth": 0.9}


def _edges(score: Floats, bins: int) -> Floats:
    """Round bin edges over the range of the scores, which is widened if they are constant."""
    low, high = score.min(), score.max()
    if high - low < 1e-6:
        low, high = 0.0, 1.0
    edges = np.array(ticker.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    # The locator allows itself a rounding error, which would lose the extreme scores.
    edges[0], edges[-1] = min(edges[0], low), max(edges[-1], high)
    return edges


def _arm_codes(scores: pd.DataFrame, arm: ArrayLike) -> Int[np.ndarray, " row"]:
    require_columns(scores, name="scores")
    if scores.shape[1] < 2 or not scores.columns.is_unique:
        raise InputError("`scores` needs one column for each arm, and at least two.")
    if np.shape(sized("arm", arm)) != (len(scores),):
        raise InputError(f"`arm` needs {len(scores)} labels, one for each row of `scores`.")
    codes, labels = pd.factorize(pd.Series(arm), use_na_sentinel=False)
    columns = {name: index for index, name in enumerate(scores.columns)}
    if unknown := [name for name in labels.tolist() if name not in columns]:
        raise InputError(f"`scores` has no column for the arms {unknown[:5]}, only {[*columns]}.")
    return np.array([columns[name] for name in labels])[codes]


def _score(scores: pd.DataFrame, name: Any) -> Floats:
    score = floats_of(scores, name)
    if len(bad := scores.index[~((score >= 0) & (score <= 1))]):
        raise InputError(f"Scores for {name!r} must lie in [0, 1]; see rows {bad[:5].tolist()}.")
    return score


def _weights(weights: ArrayLike, count: int) -> Floats:
    if np.shape(sized("weights", weights)) == (count,):
        values = floats_of(pd.DataFrame({"weights": np.asarray(weights)}), "weights")
        if (values >= 0).all():
            return values
    raise InputError(f"`weights` needs {count} finite numbers, none of them negative.")


def adherence(table: pd.DataFrame, colors: Any, figsize: Any, ax: Target) -> AxesArray:
    """Draw the table of `fit.adherence`: people on one panel, and weights on the other."""
    arms = split(table, ["arm"])
    styles = styles_of(list(arms), ["arm"], colors)
    panels = Panels(
        ["Subjects; dotted, effective", "Mean weight; dotted, largest"], ax, figsize=figsize
    )
    pairs = ("subjects", "effective"), ("mean_weight", "max_weight")
    for panel, (solid, dotted) in zip(panels, pairs, strict=True):
        for key, rows in arms.items():
            look = {"color": styles[key].colour, "marker": styles[key].marker, "markersize": 3}
            panel.plot(rows["time"], rows[solid], **look)
            panel.plot(rows["time"], rows[dotted], linestyle=":", markerfacecolor="white", **look)
    people, weights = panels
    people.set_ylim(bottom=0)
    weights.set_yscale("log")
    low, high = weights.get_ylim()
    if high < 300 * low:  # the powers of 10 alone would be too few to read from
        weights.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    weights.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    weights.yaxis.set_minor_formatter(ticker.NullFormatter())
    panels.legend += [
        (Line2D([], [], color=own.colour, marker=own.marker, markersize=3), label(key[0]))
        for key, own in styles.items()
    ]
    return panels.finish("Decision time", "", legend_title="Strategy")
