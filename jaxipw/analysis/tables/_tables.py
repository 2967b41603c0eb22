"""What every table shares: from estimates, errors and counts of events to its columns."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool

from jaxipw._util.display import FEW, is_marking
from jaxipw._util.errors import InputError, gathering, one_of, warn
from jaxipw._util.limits import MAX_TABLE_ROWS, at_most
from jaxipw._util.progress import counted
from jaxipw._util.text import count, listing
from jaxipw.analysis.diagnostics import loss_warnings
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.tables._evidence import evidence
from jaxipw.analysis.variance import OwnEstimate, VarianceMethod
from jaxipw.core import Quantity
from jaxipw.inference import (
    TRANSFORMS,
    Cells,
    Draws,
    EventCounts,
    Linearised,
    Transform,
    compare,
    critical_value,
    p_value,
    pooled,
)
from jaxipw.pipeline import Intervals, Limits

Columns = dict[str, Cells]
Part = TypeVar("Part")
Made = TypeVar("Made")

SCARCE_EVENTS = 5  # in an arm, below which a normal approximation is doubtful


@dataclass(frozen=True)
class Tables:
    errors: Sequence[VarianceMethod]  # of one fit, or of each imputation
    level: float = 0.95
    transform: str | None = None
    band: bool = False
    report: Callable[[str], None] = warn
    draws: Callable[[Any], Draws] | None = None  # whose percentiles replace Wald's limits

    def __post_init__(self) -> None:
        critical_value(self.level)
        if not isinstance(self.band, bool | np.bool_):
            raise InputError(f"band must be True or False, not {self.band!r}.")
        if self.band and self.is_pooled:
            raise InputError("Rubin's rules give pointwise intervals only. Leave out band=.")

    @property
    def fitted(self) -> Fitted:
        """The first, for the labels and settings that all have in common."""
        return self.errors[0].fitted

    @property
    def grid(self) -> Grid:
        return self.errors[0].grid

    @property
    def is_pooled(self) -> bool:
        return len(self.errors) > 1

    def found(
        self, find: Callable[[VarianceMethod], Linearised], transform: Transform
    ) -> Linearised:
        """What `find` gives for the fit or, pooled on that scale, for the imputations."""
        each = in_each_imputation(lambda errors: find(errors)._replace(df=errors.df), self.errors)
        return pooled(each, transform) if self.is_pooled else each[0]

    def warn_of(self, warnings: Callable[[VarianceMethod], Iterable[str]]) -> None:
        for warning in in_imputations([list(warnings(errors)) for errors in self.errors]):
            warn(warning)

    def limits(
        self,
        quantity: Quantity | OwnEstimate,
        result: Linearised,
        transform: Transform,
        rows: Any = slice(None),
        scale: str | None = None,
    ) -> Limits:
        df = result.df[rows] if self.is_pooled else result.df
        return Limits(quantity, self.level, transform, df, scale, rows)

    def columns(self, result: Linearised, limits: Limits, null: float | None = None) -> Columns:
        """With a p-value if there is a `null` value."""
        columns = self.finished(self.pointwise(result, limits), result, limits)
        if null is not None:
            on_log = limits.transform is TRANSFORMS["log"]
            p_values = p_value(columns["estimate"], columns["se"], null, on_log, limits.df)
            if limits.exact is not None:
                limits.exact.replace_p_values(p_values, limits.df)
            columns["p_value"] = p_values
        if result.missing_information is not None:
            pooling = {
                "df": limits.df,
                "missing_information": result.missing_information[limits.rows],
            }
            columns |= {k: np.where(np.isnan(columns["se"]), np.nan, x) for k, x in pooling.items()}
        return columns

    def pointwise(self, result: Linearised, limits: Limits) -> Columns:
        if self.draws is None:
            return limits.wald(result)._asdict()
        return _percentiles(result, self.draws(limits.quantity), limits)._asdict()

    def finished(self, columns: Columns, result: Linearised, limits: Limits) -> Columns:
        """With exact limits where events are few, and with any band."""
        limits.finished(Intervals(**columns))
        if self.draws is not None and np.isinf(columns["upper"]).any():
            self.report(
                "Some limits are infinite: the reference's estimate is 0 in many replicates."
            )
        if is_marking.get() and limits.exact is not None:
            columns = columns | {FEW: np.zeros(columns["estimate"].shape, bool)}
            limits.exact.mark(columns[FEW])
        if not self.band:
            return columns
        largest = self.errors[0].largest_deviations(limits.quantity, result)[:, limits.rows]
        least = critical_value(self.level, limits.df)
        wide = np.maximum(np.quantile(largest, self.level, axis=0), least)
        band = limits.around(result, wide[:, :, None])
        return columns | {"band_lower": band.lower, "band_upper": band.upper}

    def transform_among(self, allowed: dict[str, Transform], what: str) -> Transform:
        if self.transform is None:
            return next(iter(allowed.values()))
        if self.draws is not None and not self.band:
            raise InputError(
                "Percentile intervals are the same on every scale. Leave out transform."
            )
        one_of("transform", self.transform, TRANSFORMS)
        return allowed[one_of(f"For {what}, transform", self.transform, allowed)]

    def evidence(self, quantity: Quantity) -> EventCounts | None:
        """None if the user asks for the textbook interval, or if no other is known."""
        if self.transform == "plain" or quantity.scale == "real":
            return None
        return EventCounts.weakest([evidence(x.fitted, quantity, x.grid.at) for x in self.errors])

    def unknown(
        self, of: Quantity, arms: Any = slice(None)
    ) -> Bool[np.ndarray, " arm #cause time"]:
        """The times past the end of each arm's follow-up. Those that are too late earn warnings."""
        fitted, times = self.fitted, self.grid.at
        if self.grid.is_named:
            self.warn_of(lambda errors: loss_warnings(errors.fitted, of, errors.grid.at))
        labels = np.array(fitted.subjects.arms, object)[arms]
        each = np.array([errors.fitted.axis_of(of).known_until[arms] for errors in self.errors])
        ended = [
            f"{ends.min():g} in arm {arm!r}{which_imputations(ends == ends.min())}"
            for arm, ends in zip(labels, each.min(axis=2).T, strict=True)
            if ends.min() < times.max()
        ]
        if ended:
            what = "Follow-up of a state" if fitted.is_on_durations(of) else "Follow-up"
            self.report(f"{what} ends at time {' and '.join(ended)}, so later estimates are NaN.")
        return times > each.min(axis=0)[:, :, None]

    def check_size(self, quantity: Quantity) -> None:
        rows = self.fitted.data.n_arms * math.prod(map(len, self.axes(quantity.axis).values()))
        at_most(MAX_TABLE_ROWS, rows, "The rows of the table", "Ask for fewer times.")

    def axes(self, axis: str | None) -> dict[str, Any]:
        by_curve = {axis: self.fitted.labels[axis]} if axis else {}
        return by_curve | {"time": self.grid.shown}

    def where(self, cells: Bool[np.ndarray, "arm cause time"], axis: str | None) -> str:
        times = self.grid.shown[cells.any(axis=(0, 1))]
        others = f" and {count(len(times) - 1, 'other')}" if len(times) > 1 else ""
        where = f"at time {times[0]:g}{others}"
        if axis is None:
            return where
        labels = np.array(self.fitted.labels[axis], object)[cells.any(axis=(0, 2))]
        return f"for {axis} {listing(labels)} {where}"


def _percentiles(result: Linearised, draws: Draws, limits: Limits) -> Intervals:
    estimate, tail = result.estimate[limits.rows], (1 - limits.level) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        if limits.scale == "ratio":
            draws = draws / draws[:, result.reference, None]
        elif limits.scale is not None:
            draws = compare(draws, limits.scale, result.reference)
        draws = draws[:, limits.rows].reshape(-1, *estimate.shape)
        # A ratio of 0 to 0 could be anything, so it counts against both limits.
        lower = np.quantile(np.where(np.isnan(draws), 0, draws), tail, axis=0)
        upper = np.quantile(np.where(np.isnan(draws), np.inf, draws), 1 - tail, axis=0)
    upper[np.isnan(upper)] = np.inf
    lower[np.isnan(estimate)] = upper[np.isnan(estimate)] = np.nan
    return Intervals(estimate, result.se[limits.rows], lower, upper)


def which_imputations(holds: Bool[np.ndarray, " imputation"]) -> str:
    """Words to add to a statement that is not true of them all."""
    return "" if holds.all() else f" in imputation {listing(1 + np.flatnonzero(holds))}"


def in_each_imputation(make: Callable[[Part], Made], parts: Sequence[Part]) -> list[Made]:
    """Warnings name their imputation, unless all give them."""
    made, said = [], []
    for part in counted(parts):
        with gathering() as messages:
            made.append(make(part))
        said.append(messages)
    for message in in_imputations(said):
        warn(message)
    return made


def in_imputations(each: list[list[str]]) -> list[str]:
    """The notes of each imputation. Those that begin alike are given once, as the first has it."""
    if len(each) == 1:
        return each[0]
    alike: dict[str, dict[int, str]] = {}
    for number, notes in enumerate(each, 1):
        for note in notes:
            kind = "".join(letter for letter in note if letter.isalpha())
            alike.setdefault(kind, {}).setdefault(number, note)
    gathered = []
    for notes_by_number in alike.values():
        (first, note), *others = notes_by_number.items()
        is_common = list(notes_by_number.values()) == [note] * len(each)
        likewise = f", and likewise in {listing([k for k, _ in others])}" if others else ""
        gathered.append(note if is_common else f"In imputation {first}{likewise}: {note}")
    return gathered
