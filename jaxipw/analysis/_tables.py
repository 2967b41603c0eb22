"""Tables of curves, contrasts and effects, whichever way their errors were found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxipw._errors import InputError, warn
from jaxipw._options import one_of
from jaxipw._tidy import label_columns, tidy, with_values
from jaxipw.analysis._distinct import Distinct
from jaxipw.analysis._fitted import Fitted
from jaxipw.analysis._quantities import Quantity, quantity_named, require_support
from jaxipw.core._separable import EFFECTS
from jaxipw.inference._intervals import (
    OF_SURVIVAL,
    SCALES,
    TRANSFORMS,
    Cells,
    Linearised,
    Transform,
    against_reference,
    critical_value,
    each_arm,
    limits,
    p_value,
)
from jaxipw.inference._response import Moments
from jaxipw.inputs._messages import count, listing


class Errors(Protocol):
    """A way to find the sampling error of a fit's estimates at some times."""

    @property
    def fitted(self) -> Fitted: ...

    @property
    def times(self) -> Float[np.ndarray, " time"]: ...

    def start_curves(self, quantity: str) -> Callable[[], Distinct]:
        """Start on the curves, without their covariances, and return what waits for them."""

    def moments(self, quantity: str) -> Moments: ...

    def largest_deviations(
        self, quantity: str, result: Linearised
    ) -> Float[np.ndarray, "draw arm cause"]: ...


@runtime_checkable
class Percentiles(Protocol):
    """Errors that give their own limits, in place of Wald's."""

    def limits(self, quantity: str, scale: str | None, level: float) -> tuple[Cells, Cells]: ...


@dataclass(frozen=True)
class Tables:
    errors: Errors
    level: float = 0.95
    transform: str | None = None
    band: bool = False
    report: Callable[[str], None] = warn

    def __post_init__(self) -> None:
        critical_value(self.level)
        if not isinstance(self.band, bool | np.bool_):
            raise InputError(f"band must be True or False, not {self.band!r}.")

    def curves(self, of: str | None) -> pd.DataFrame:
        fitted = self.errors.fitted
        quantity = quantity_named(fitted, of)
        allowed = list(TRANSFORMS) if quantity.is_probability else ["log", "plain"]
        name = self._transform_among(allowed, quantity.name)
        transform = (OF_SURVIVAL if quantity.name == "survival" else TRANSFORMS)[name]
        finish = self.errors.start_curves(quantity.name)
        labels = label_columns({"arm": fitted.subjects.arms, **self._axes(quantity.axis)})
        distinct = finish()
        result = each_arm(self._within_bounds(distinct.estimate, quantity), distinct.variance)
        columns = self._pointwise(quantity.name, result, transform, None, slice(None))
        columns = distinct.spread(columns, self._unknown(of))
        if self.band:
            result = result._replace(estimate=columns["estimate"], se=columns["se"])
            columns |= self._band(quantity.name, result, transform, slice(None))
        if quantity.is_probability:
            self._keep_probable(columns, name)
        return with_values(labels, columns)

    def contrast(self, of: str | None, scale: str) -> pd.DataFrame:
        fitted = self.errors.fitted
        quantity, arms = quantity_named(fitted, of), fitted.subjects.arms
        is_ratio = one_of("scale", scale, SCALES) == "ratio"
        name = self._transform_among(["log", "plain"] if is_ratio else ["plain"], f"a {scale}")
        unknown = self._unknown(of)
        unknown = unknown | unknown[:1]
        moments = self.errors.moments(quantity.name)
        moments = moments._replace(estimate=self._within_bounds(moments.estimate, quantity))
        result = against_reference(moments, scale).without(unknown)
        if (undefined := (np.isnan(result.estimate) & ~unknown)[1:]).any():
            self.report(
                f"The ratio is NaN {self._where(undefined, quantity.axis)}, because an arm's "
                'estimate is 0 there. scale="difference" is defined.'
            )
        columns = self._columns(quantity.name, result, TRANSFORMS[name], scale, slice(1, None))
        self._add_p_value(columns, float(is_ratio), name, quantity.axis)
        return tidy({"arm": arms[1:], "reference": arms[:1], **self._axes(quantity.axis)}, columns)

    def separable_effects(self, arm: Any) -> pd.DataFrame:
        fitted = self.errors.fitted
        require_support(fitted, "separable_effects", "separable_effects")
        if len(fitted.labels["cause"]) < 2:
            raise InputError(
                "Separable effects need a competing cause, but the data have one cause."
            )
        self._transform_among(["plain"], "a difference")
        compared = _compared_arm(fitted.subjects.arms, arm)
        unknown = np.logical_or(*self._unknown(None, [0, compared]))[None]
        result = each_arm(*self.errors.moments("separable_effects")[:2]).without(unknown)
        rows = slice(len(EFFECTS) * (compared - 1), len(EFFECTS) * compared)
        columns = self._columns("separable_effects", result, TRANSFORMS["plain"], None, rows)
        self._add_p_value(columns, 0.0, "plain", "cause")
        return tidy({"effect": EFFECTS, **self._axes("cause")}, columns)

    def _within_bounds(self, estimate: Cells, quantity: Quantity) -> Cells:
        """Without the rounding error that can take a probability past 0 or 1."""
        is_bounded = self.errors.fitted.data.estimator.method != "doubly-robust"
        return np.clip(estimate, 0, 1) if quantity.is_probability and is_bounded else estimate

    def _transform_among(self, allowed: list[str], what: str) -> str:
        if self.transform is None:
            return allowed[0]
        if isinstance(self.errors, Percentiles) and not self.band:
            raise InputError(
                "Percentile intervals are the same on every scale. Leave out transform."
            )
        one_of("transform", self.transform, TRANSFORMS)
        return one_of(f"For {what}, transform", self.transform, allowed)

    def _unknown(
        self, of: str | None, arms: Any = slice(None)
    ) -> Bool[np.ndarray, " arm #cause time"]:
        """The times past the end of each arm's follow-up."""
        fitted, times = self.errors.fitted, self.errors.times
        labels, ends = (
            np.array(fitted.subjects.arms, object)[arms],
            fitted.axis_of(of).known_until[arms],
        )
        ended = [
            f"{end:g} in arm {arm!r}"
            for arm, end in zip(labels, ends.min(axis=1), strict=True)
            if end < times.max()
        ]
        if ended:
            what = "Follow-up of a state" if fitted.is_on_durations(of) else "Follow-up"
            self.report(f"{what} ends at time {' and '.join(ended)}, so later estimates are NaN.")
        return times > ends[:, :, None]

    def _columns(
        self,
        quantity: str,
        result: Linearised,
        transform: Transform,
        scale: str | None,
        rows: slice,
    ) -> dict[str, Cells]:
        columns = self._pointwise(quantity, result, transform, scale, rows)
        return columns | self._band(quantity, result, transform, rows) if self.band else columns

    def _pointwise(
        self,
        quantity: str,
        result: Linearised,
        transform: Transform,
        scale: str | None,
        rows: slice,
    ) -> dict[str, Cells]:
        estimate, se, z = result.estimate[rows], result.se[rows], critical_value(self.level)
        if isinstance(self.errors, Percentiles):
            ends = self.errors.limits(quantity, scale, self.level)
            lower, upper = (
                np.where(np.isnan(estimate), np.nan, end[rows].reshape(estimate.shape))
                for end in ends
            )
            if np.any(~np.isfinite(lower + upper) & ~np.isnan(estimate)):
                self.report(
                    "Some limits are infinite: the reference's estimate is 0 in many replicates."
                )
        else:
            lower, upper = limits(estimate, z * se, transform)
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def _band(
        self, quantity: str, result: Linearised, transform: Transform, rows: slice
    ) -> dict[str, Cells]:
        deviations = self.errors.largest_deviations(quantity, result)[:, rows]
        wide = np.maximum(np.quantile(deviations, self.level, axis=0), critical_value(self.level))
        lower, upper = limits(result.estimate[rows], wide[:, :, None] * result.se[rows], transform)
        return {"band_lower": lower, "band_upper": upper}

    def _keep_probable(self, columns: dict[str, Cells], transform: str) -> None:
        estimate = columns["estimate"]
        if self.errors.fitted.data.estimator.method == "doubly-robust" and np.any(
            (estimate < -1e-12) | (estimate > 1 + 1e-12)
        ):
            self.report(
                "Some doubly robust estimates lie outside [0, 1], as they can with few events. "
                "They are left as they are, with plain Wald intervals."
            )
        if transform == "log":
            for name in columns.keys() & {"upper", "band_upper"}:
                np.minimum(columns[name], 1, out=columns[name], where=estimate <= 1)

    def _add_p_value(
        self, columns: dict[str, Cells], null: float, transform: str, axis: str | None
    ) -> None:
        columns["p_value"] = p_value(columns["estimate"], columns["se"], null, transform)
        if (untestable := np.isnan(columns["p_value"]) & (columns["se"] == 0)).any():
            self.report(
                f"The p-value is NaN {self._where(untestable, axis)}: the standard error is 0."
            )

    def _axes(self, axis: str | None) -> dict[str, Any]:
        return ({axis: self.errors.fitted.labels[axis]} if axis else {}) | {
            "time": self.errors.times
        }

    def _where(self, cells: Bool[np.ndarray, "arm cause time"], axis: str | None) -> str:
        times = self.errors.times[cells.any(axis=(0, 1))]
        where = f"at time {times[0]:g}" + (
            f" and {count(len(times) - 1, 'other')}" if len(times) > 1 else ""
        )
        if axis is None:
            return where
        labels = np.array(self.errors.fitted.labels[axis], object)[cells.any(axis=(0, 2))]
        return f"for {axis} {listing(labels)} {where}"


def _compared_arm(arms: tuple[Any, ...], arm: Any) -> int:
    if arm is None and len(arms) == 2:
        return 1
    if arm is None or arm not in arms[1:]:
        raise InputError(
            f"arm must name the arm to compare with {arms[0]!r}: one of {listing(arms[1:])}."
        )
    return arms.index(arm)
