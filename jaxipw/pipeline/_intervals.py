"""The limits of intervals: Wald's on a suitable scale, and exact ones where events are few."""

from typing import Any, NamedTuple

import numpy as np

from jaxipw._util.errors import one_of
from jaxipw.core import Quantity
from jaxipw.inference import (
    OF_SURVIVAL,
    SCALES,
    TRANSFORMS,
    TRANSFORMS_OF,
    Cells,
    EventCounts,
    ExactLimits,
    Linearised,
    Moments,
    Term,
    Transform,
    against_reference,
    critical_value,
    each_arm,
    exact_arm_limits,
    exact_contrast_limits,
    limits,
)
from jaxipw.pipeline._analysis import AnyQuantity


def transforms_for(quantity: AnyQuantity, scale: str | None = None) -> dict[str, Transform]:
    """Those that suit a quantity or, on a `scale`, its contrasts. The default is the first."""
    if scale is not None:
        names = ["log", "plain"] if one_of("scale", scale, SCALES) == "ratio" else ["plain"]
        return {name: TRANSFORMS[name] for name in names}
    known = OF_SURVIVAL if isinstance(quantity, Quantity) and quantity.falls else TRANSFORMS
    return {name: known[name] for name in TRANSFORMS_OF[quantity.scale]}


def from_logarithms(estimate: Cells, variance: Cells) -> Linearised:
    """Ratios, of which those that are 0 or infinite have no error."""
    se = np.sqrt(np.where(np.isfinite(estimate), variance, np.nan))
    return Linearised(np.exp(estimate), np.exp(estimate) * se, 1.0, 0.0)


class Intervals(NamedTuple):
    estimate: Cells
    se: Cells
    lower: Cells
    upper: Cells


class Limits(NamedTuple):
    """For some `rows` of a quantity's arms or, with a `scale`, of their contrasts."""

    quantity: Any
    level: float
    transform: Transform
    df: Any  # of those rows
    scale: str | None = None
    rows: Any = slice(None)
    exact: ExactLimits | None = None  # of those rows
    longest: Any = None  # the times, which no mean time within them can exceed

    def with_counts(
        self, result: Linearised, counts: EventCounts | None, arms: Linearised | None = None
    ) -> "Limits":
        """With exact limits where events are few. Those of contrasts need the `arms` themselves."""
        if counts is None:
            return self
        estimate, se = result.estimate[self.rows], result.se[self.rows]
        if arms is None:
            longest = counts.ceiling if self.quantity.scale == "time" else None
            return self._replace(exact=exact_arm_limits(estimate, se, counts), longest=longest)
        term, is_ratio = Term(arms.estimate, arms.se, counts), self.scale == "ratio"
        exact = exact_contrast_limits(estimate, se, term, is_ratio, result.reference)
        return self._replace(exact=exact)

    def around(self, result: Linearised, factor: Any = None) -> Intervals:
        """`factor` is the number of standard errors, by default that of a pointwise interval."""
        return self.finished(self.wald(result, factor), factor)

    def wald(self, result: Linearised, factor: Any = None) -> Intervals:
        estimate, se = result.estimate[self.rows], result.se[self.rows]
        return Intervals(
            estimate, se, *limits(estimate, self._or_usual(factor) * se, self.transform)
        )

    def finished(self, found: Intervals, factor: Any = None) -> Intervals:
        """Overwrites the limits that rest on few events, and any that is past what can be."""
        if self.exact is not None:
            self.exact.replace_limits(found.lower, found.upper, self._or_usual(factor))
        is_probability = self.scale is None and self.quantity.scale == "probability"
        most = 1 if is_probability else self.longest
        if most is not None and self.transform is TRANSFORMS["log"]:
            np.minimum(found.upper, most, out=found.upper, where=found.estimate <= most)
        return found

    def _or_usual(self, factor: Any) -> Any:
        return critical_value(self.level, self.df) if factor is None else factor


def intervals(
    moments: Moments,
    counts: EventCounts | None,
    quantity: Quantity,
    level: float,
    transform: Transform,
    scale: str | None = None,
    df: Any = None,
) -> Intervals:
    """Of each arm or, on a `scale`, of the others against the first. Any leading axes are kept."""
    arms = each_arm(*moments[:2])
    if scale is None:
        return Limits(quantity, level, transform, df).with_counts(arms, counts).around(arms)
    result, others = against_reference(moments, scale), np.s_[..., 1:, :, :]
    limits = Limits(quantity, level, transform, df, scale, others)
    return limits.with_counts(result, counts, arms).around(result)
