"""The tables behind the figures. `jaxipw.plots` draws them."""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxipw import plots
from jaxipw._util.errors import InputError
from jaxipw._util.limits import bounded
from jaxipw._util.text import listing
from jaxipw.analysis.diagnostics import at_risk_table, scores_used
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.tables import (
    FitCollection,
    Imputations,
    Settings,
    contrast_table,
    curve_table,
    labels_in,
    reusable,
)
from jaxipw.analysis.variance import is_linear_in_time
from jaxipw.core import Histories, Quantity, curve_named
from jaxipw.inputs import find_arm, match
from jaxipw.pipeline import Times

Axes = np.ndarray  # of matplotlib Axes, one for each panel

_FINE_GRID, _COARSE_GRID = 4000, 200
_ROWS_TIMES_TIMES = 2**21
_SHORT_WAIT = 0.05  # of the time axis. Until so early a first entry, it starts at 0


@dataclass(frozen=True)
class Figure:
    """What is common to the figures of one quantity over time."""

    samples: FitCollection
    times: Any
    of: str | None
    panels: Any
    xlabel: str | None
    ylabel: str | None
    look: plots.Look
    ax: Any

    def curves(self, settings: Settings, at_risk: bool) -> Axes:
        options = self._options(settings, None)
        risk = self._at_risk if at_risk and not self._is_on_durations else None
        return plots.curves(self._table(settings), at_risk=risk, **options)

    def contrast(self, settings: Settings, scale: str, reference: Any) -> Axes:
        options = self._options(settings, scale, reference)
        return plots.contrast(self._table(settings, scale, reference), scale=scale, **options)

    def intervals(self, level: float, scale: str | None) -> Axes:
        options = self._options(Settings(level=level), scale)
        tables = (self._table(Settings(name, level), scale) for name in ("naive", "corrected"))
        return plots.intervals(*tables, scale=scale, **options)

    @cached_property
    def _quantity(self) -> Quantity:
        return curve_named(self.of, self.samples.first.data)

    @cached_property
    def _named_times(self) -> Times | None:
        if self.times is None:
            return None
        return np.unique(self.samples.first.grid(reusable(self.times)).shown)

    @property
    def _is_on_durations(self) -> bool:
        return self.samples.first.is_on_durations(self._quantity)

    @cached_property
    def _look(self) -> plots.Look:
        """With delayed entry, as on the scale of age, the time axis starts at the first entry."""
        look, (low, high) = self.look, self.look.window
        if self._is_on_durations or np.isfinite(low) or plots.has_own_limits(self.ax):
            return look
        spells = [fitted.spells for fitted in self.samples.fits]
        entries = [0 if each.entry is None else each.entry.min() for each in spells]
        asked = [x for x in (self._named_times, look.ticks) if x is not None]
        start = float(np.concatenate([entries, *asked]).min())
        if not _SHORT_WAIT * min(max(each.exit.max() for each in spells), high) < start < high:
            return look
        return look._replace(xlim=(start, high if np.isfinite(high) else None))

    def _is_in_steps(self, fitted: Fitted) -> bool:
        """Steps between times that pass over events would draw flat what is not."""
        if self._named_times is None or not self._quantity.is_step:
            return self._quantity.is_step
        times = fitted.grid(self._named_times, self._quantity).at
        jumps = fitted.axis_of(self._quantity).event_times
        return bool(np.isin(jumps[jumps <= times.max()], times).all())

    def _options(
        self, settings: Settings, scale: str | None, reference: Any = None
    ) -> dict[str, Any]:
        fitted = self.samples.first
        check_percent(self.look, self._quantity)
        time = "Time since entering the state" if self._is_on_durations else time_name(fitted)
        colors = arm_colours(self.samples, self.look.colors, scale is not None, reference)
        return self._look._replace(colors=colors)._asdict() | {
            "steps": all(map(self._is_in_steps, self.samples.fits)),
            "level": settings.level,
            "xlabel": time + time_unit(fitted) if self.xlabel is None else self.xlabel,
            "ylabel": title(self._quantity, scale, fitted) if self.ylabel is None else self.ylabel,
            "legend_title": arms_name(fitted),
            "ax": self.ax,
        }

    def _table(
        self, settings: Settings, scale: str | None = None, reference: Any = None
    ) -> pd.DataFrame:
        def of_sample(fits: Imputations) -> pd.DataFrame:
            is_named = self._named_times is not None
            times = self._named_times if is_named else self._enough_times(fits, settings.variance)
            grids = [each.grid(times, self._quantity)._replace(is_named=is_named) for each in fits]
            # Where an estimate is NaN the line just ends, which needs no warning.
            tables = settings.tables(fits, grids, report=lambda _: None)
            if scale is None:
                table = curve_table(tables, self.of)
            else:
                table = contrast_table(tables, self.of, scale, reference)
            return table if self._is_on_durations else _unshaded_before_entry(table, fits[0])

        table = with_subgroups_named(self.samples.stacked(of_sample), self.samples)
        return chosen_panels(table, self.panels, self._quantity.axis, self.samples.first)

    def _enough_times(self, fits: Imputations, variance: str) -> Times:
        """Every event time that is drawn, or enough of them that the eye cannot tell."""
        fitted, axes = fits[0], [each.axis_of(self._quantity) for each in fits]
        times = np.unique(np.concatenate([axis.event_times for axis in axes]))
        last = times.max(initial=0) if self._is_on_durations else fitted.spells.exit.max()
        first, last = np.clip(self._look.window, 0, last)
        times, most = times[(first <= times) & (times <= last)], _FINE_GRID
        if not is_linear_in_time(fitted, self._quantity, variance):
            # Each time then passes through all rows, and a doubly robust one through more models.
            rows = len(fitted.spells.exit) * (8 if fitted.data.is_doubly_robust else 1)
            most = min(max(_ROWS_TIMES_TIMES // rows, _COARSE_GRID), most)
        if len(times) > most:
            by_rank = times[np.linspace(0, len(times) - 1, most // 2).astype(int)]
            times = np.append(by_rank, np.linspace(first, last, most // 2))
        ends = [np.clip(axis.known_until.ravel(), first, last) for axis in axes]
        return np.unique(np.concatenate([[first], times, *ends]))

    def _at_risk(self, times: Any) -> pd.DataFrame:
        times = np.asarray(times, float)  # ticks, which unlike a user's times can be negative
        table = self.samples.described(partial(self._at_risk_in, times))
        return with_subgroups_named(table, self.samples)

    def _at_risk_in(self, times: Times, fitted: Fitted) -> pd.DataFrame:
        table = at_risk_table(fitted, Grid(times, fitted.calendar.ties.snap(times)))
        data, labels = fitted.data, fitted.labels
        if isinstance(data, Histories) and self._quantity.axis == "transition":
            return pd.concat(
                table[table["state"] == labels["state"][source]]
                .drop(columns="state")
                .assign(transition=name)
                for (source, _), name in zip(data.transitions, labels["transition"], strict=True)
            )
        return table.groupby(["arm", "time"], sort=False, as_index=False)["at_risk"].sum()


def _unshaded_before_entry(table: pd.DataFrame, fitted: Fitted) -> pd.DataFrame:
    """Until somebody is at risk an interval holds every value, and would dwarf the curves."""
    spells = fitted.spells
    if spells.entry is None:
        return table
    is_early = np.zeros(len(table), bool)
    for code, arm in enumerate(fitted.subjects.arms):
        if (first := spells.entry[spells.arm == code].min()) > 0:
            is_own = table.filter(["arm", "reference"]).isin([arm]).any(axis=1)
            is_early |= (is_own & (table["time"] <= first)).to_numpy()
    limits = table.columns.intersection(["lower", "upper", "band_lower", "band_upper"])
    return table.assign(**{name: table[name].mask(is_early) for name in limits})


def arms_name(fitted: Fitted) -> str:
    subjects = fitted.subjects
    return str(subjects.columns["treatment"]) if subjects.protocol is None else "Strategy"


def time_name(fitted: Fitted) -> str:
    """The ends of stays are seldom named for the time that they measure."""
    return str(fitted.subjects.columns.get("time", "Time"))


def time_unit(fitted: Fitted) -> str:
    return f" ({fitted.time_unit})" if fitted.time_unit else ""


def title(quantity: Quantity, scale: str | None, fitted: Fitted) -> str:
    if scale == "ratio":
        return f"Ratio of {quantity.title.lower()}"
    unit = time_unit(fitted) if quantity.scale == "time" else ""
    return (quantity.title if scale is None else f"Difference in {quantity.title.lower()}") + unit


def check_percent(look: plots.Look, quantity: Quantity) -> None:
    if look.factor(None) > 1 and quantity.scale != "probability":
        raise InputError(f"percent= is for probabilities, and {quantity.name} is none.")


def arm_colours(
    samples: FitCollection, colors: Any, is_contrast: bool, reference: Any = None
) -> Any:
    """By label, so that one list serves every figure. A contrast has the colour of its arm."""
    arms, base = samples.arms, find_arm(reference, samples.arms)
    drawn = [arm for k, arm in enumerate(arms) if k != base or not is_contrast]
    if colors is None:
        is_reordered = base and len(drawn) > 1
        colors = [plots.style(k).colour for k in range(len(arms))] if is_reordered else None
    is_short = isinstance(colors, list | tuple) and len(colors) == len(drawn)
    labels = drawn if is_short else arms
    chosen = dict(zip(labels, plots.colours_of(colors, labels), strict=True))
    return {arm: chosen[arm] for arm in drawn}


def subgroup_name(samples: FitCollection, label: Any) -> str:
    name, level = (samples.by, label) if samples.overall is None else label
    return f"{name}: {plots.label(level)}"


def with_subgroups_named(table: pd.DataFrame, samples: FitCollection) -> pd.DataFrame:
    if samples.by is None or "subgroup" not in table:
        return table
    name = cache(partial(subgroup_name, samples))
    return table.assign(subgroup=list(map(name, labels_in(table, samples))))


def chosen_panels(
    table: pd.DataFrame, panels: Any, axis: str | None, fitted: Fitted
) -> pd.DataFrame:
    """The only cause needs no title, unless it has a name."""
    labels = fitted.labels[axis] if axis else ()
    if panels is not None:
        wanted = list(bounded("panels", panels)) if pd.api.types.is_list_like(panels) else [panels]
        found = [match(label, labels) for label in wanted]
        if not found or None in found:
            choices = f"one or more of {listing(labels, 20)}" if axis else "left out for survival"
            raise InputError(f"panels must be {choices}, not {panels!r}.")
        groups = table.groupby("subgroup", sort=False) if "subgroup" in table else [(None, table)]
        table = pd.concat(rows[rows[axis] == labels[k or 0]] for _, rows in groups for k in found)
    is_nameless = axis == "cause" and len(labels) == 1 and not isinstance(labels[0], str)
    return table.drop(columns=axis) if is_nameless else table


def overlap(samples: FitCollection, weighted: bool, colors: Any, figsize: Any, ax: Any) -> Axes:
    """The scores of all imputations count alike, and each subgroup has its own panels."""
    arms, parts = pd.Index(samples.arms), []
    for group, fits in enumerate(samples.groups.values()):
        for fitted in fits:
            subjects, weight = fitted.subjects, fitted.weighting.weight
            own, scores = arms.get_indexer(subjects.arms), np.zeros((len(weight), len(arms)))
            scores[:, own] = scores_used(fitted)
            columns = scores, own[subjects.arm], weight, np.full(len(weight), group)
            parts.append([column[subjects.has_weight] for column in columns])
    scores, arm, weight, member = map(np.concatenate, zip(*parts, strict=True))
    when = {"Before weighting": 1.0, "After weighting": weight} if weighted else {"": 1.0}
    names = ["" if samples.by is None else subgroup_name(samples, x) for x in samples.groups]
    stages = {
        ", ".join(filter(None, (name, stage.lower() if name else stage))): factor
        * (member == group)
        for stage, factor in when.items()
        for group, name in enumerate(names)
    }
    treatment = str(samples.first.subjects.columns["treatment"])
    frame = pd.DataFrame(scores, columns=arms)
    return plots.histograms(frame, arm, stages, treatment, colors, figsize, ax)
