"""Histograms of the propensity score in each arm."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib import ticker
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from jaxipw._util.errors import InputError
from jaxipw._util.limits import sized
from jaxipw._util.manual import documented
from jaxipw.plots._axes import rest_on_zero, round_ticks
from jaxipw.plots._look import colours_of
from jaxipw.plots._panels import AxesArray, Panels, Target
from jaxipw.plots._style import GUIDE, style
from jaxipw.plots._tables import Column, numbers, require
from jaxipw.plots._text import label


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
    stages: dict[str, Column],
    legend_title: str | None,
    colors: Any,
    figsize: Any,
    ax: Target,
) -> AxesArray:
    """`stages` gives the weights of the rows for each title."""
    arms = list(scores.columns)
    mirrored = len(arms) == 2
    shown = {name: _score(scores, name) for name in arms[mirrored:]}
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


def _edges(score: Column, bins: int) -> Column:
    """Round bin edges over the range of the scores, which is widened if they are constant."""
    low, high = score.min(), score.max()
    if high - low < 1e-6:
        low, high = 0.0, 1.0
    edges = np.array(ticker.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    # The locator allows itself a rounding error, which would lose the extreme scores.
    edges[0], edges[-1] = min(edges[0], low), max(edges[-1], high)
    return edges


def _arm_codes(scores: pd.DataFrame, arm: ArrayLike) -> Int[np.ndarray, " row"]:
    require(scores, name="scores")
    if scores.shape[1] < 2 or not scores.columns.is_unique:
        raise InputError("`scores` needs one column for each arm, and at least two.")
    if np.shape(sized("arm", arm)) != (len(scores),):
        raise InputError(f"`arm` needs {len(scores)} labels, one for each row of `scores`.")
    codes, labels = pd.factorize(pd.Series(arm), use_na_sentinel=False)
    columns = {name: index for index, name in enumerate(scores.columns)}
    if unknown := [name for name in labels.tolist() if name not in columns]:
        raise InputError(f"`scores` has no column for the arms {unknown[:5]}, only {[*columns]}.")
    return np.array([columns[name] for name in labels])[codes]


def _score(scores: pd.DataFrame, name: Any) -> Column:
    score = numbers(scores, name)
    if len(bad := scores.index[~((score >= 0) & (score <= 1))]):
        raise InputError(f"Scores for {name!r} must lie in [0, 1]; see rows {bad[:5].tolist()}.")
    return score


def _weights(weights: ArrayLike, count: int) -> Column:
    if np.shape(sized("weights", weights)) == (count,):
        values = numbers(pd.DataFrame({"weights": np.asarray(weights)}), "weights")
        if (values >= 0).all():
            return values
    raise InputError(f"`weights` needs {count} finite numbers, none of them negative.")
