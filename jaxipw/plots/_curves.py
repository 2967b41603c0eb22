"""Curves and contrasts over time, with their intervals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw._util.options import one_of
from jaxipw.plots._look import Look
from jaxipw.plots._over_time import OUTLINE, draw_panels
from jaxipw.plots._panels import AxesArray, Entry, Target
from jaxipw.plots._risk_table import AtRisk
from jaxipw.plots._style import INK
from jaxipw.plots._tables import PANELS, present, require
from jaxipw.plots._text import with_level

_ESTIMATE = ("estimate", "lower", "upper")
_BAND = ("band_lower", "band_upper")
_SCALES = ("difference", "ratio")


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
    require(table, "arm", "time", *_ESTIMATE)
    if at_risk is not None and not callable(at_risk):
        raise InputError("`at_risk` must be a function of the times, such as `fit.at_risk`.")
    limits = _limit_keys(table, level)
    look = Look(colors, percent, xlim, ylim, xticks, figsize)
    panels = draw_panels(table, ax, limits, legend_title, look, steps=steps, at_risk=at_risk)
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
    require(table, "time", *_ESTIMATE)
    one_of("scale", scale, _SCALES)
    limits = _limit_keys(table, level)
    look = Look(colors, percent, xlim, ylim, xticks, figsize)
    panels = draw_panels(table, ax, limits, legend_title, look, steps=steps, scale=scale)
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
    require(corrected, "time", *_ESTIMATE, name="corrected")
    shared = [*present(corrected, "arm", "reference", "effect", *PANELS), "time", "estimate"]
    require(naive, *shared, "lower", "upper", name="naive")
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
    panels = draw_panels(table, ax, limits, legend_title, look, steps=steps, scale=scale)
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
        keys.append((Line2D([], [], color=INK, **OUTLINE), dotted))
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
