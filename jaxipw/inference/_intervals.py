"""From estimates and variances to contrasts, confidence limits and p-values.

These run once on finished results, in NumPy, so that a new level or scale compiles nothing.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util.errors import between
from jaxipw._util.host import empty, in_blocks
from jaxipw.inference._influence import Moments, of_arm

Cells = Float[np.ndarray, "*arm cause time"]

SCALES = ("difference", "ratio")
_ROUNDING = 1e-13
_AS_NORMAL = 1e15  # degrees of freedom, in place of infinite ones


class Linearised(NamedTuple):
    """Estimates and errors, with their derivatives in the arm's `own` value and in the `base`.

    That is the value of the arm whose number is `reference`.
    """

    estimate: Cells
    se: Cells
    own: Cells | float
    base: Cells | float
    reference: int = 0
    df: Any = None  # of Student's t, for all cells or for each. None gives normal limits.
    missing_information: Cells | None = None  # if the estimates are pooled

    def without(self, unknown: Bool[np.ndarray, "#arm #cause time"]) -> "Linearised":
        if not unknown.any():
            return self
        estimate, se = (np.where(unknown, np.nan, values) for values in (self.estimate, self.se))
        return self._replace(estimate=estimate, se=se)

    def standardised(self) -> tuple[Cells, Cells, Any]:
        """The derivatives in units of the standard error, or 0 without one, and the reference."""
        usable = self.se > 0
        se = np.where(usable, self.se, 1)
        own, base = (np.where(usable, slope / se, 0) for slope in (self.own, self.base))
        return own, base, np.int32(self.reference)


def critical_value(level: float, df: Any = None) -> Any:
    """Of the normal law or, with degrees of freedom, of Student's t."""
    share = 0.5 + between("level", level, 0, 1) / 2
    if df is None:
        return NormalDist().inv_cdf(share)
    from scipy.special import stdtrit

    return stdtrit(np.minimum(df, _AS_NORMAL), share)


def both_tails(z: Cells, df: Any) -> Cells:
    if df is None:
        return _erfc(np.abs(z) * math.sqrt(0.5))
    from scipy.special import stdtr

    return 2 * stdtr(np.minimum(df, _AS_NORMAL), -np.abs(z))


def each_arm(estimate: Cells, variance: Cells) -> Linearised:
    return Linearised(estimate, _root(variance, estimate), 1.0, 0.0)


def all_but(reference: int, n_arms: int) -> Any:
    """The index of the other arms: a slice, which copies nothing, where one will do."""
    return np.delete(np.arange(n_arms), reference) if reference else slice(1, None)


def compare(values: Cells, scale: str, reference: int = 0) -> Cells:
    """Every arm, the reference too, against the reference. A ratio with a 0 in it is NaN."""
    base = of_arm(values, reference)
    if scale == "ratio":
        return values / np.where((values > 0) & (base > 0), base, np.nan)
    return np.where(np.abs(values - base) < _ROUNDING * np.abs(base), 0, values - base)


def against_reference(moments: Moments, scale: str, reference: int = 0) -> Linearised:
    values, variance = moments.estimate, moments.variance
    estimate = compare(values, scale, reference)
    own: Cells | float = 1.0
    base: Cells | float = -1.0
    if scale == "ratio":
        own, base = estimate / values, -estimate / of_arm(values, reference)
    apart = own**2 * variance + base**2 * of_arm(variance, reference)
    together = apart + 2 * own * base * moments.covariance
    se = _root(np.where(together < _ROUNDING * apart, 0, together), own * values)
    return Linearised(estimate, se, own, base, reference)


def _root(variance: Cells, size: Cells) -> Cells:
    """The standard error, which is 0 where it is only the rounding of an estimate of this size."""
    se = np.square(size)
    se *= _ROUNDING**2
    negligible = variance < se
    np.copyto(se, variance)
    se[negligible] = 0
    return np.sqrt(se, out=se)


def _plain(estimate: Cells, margin: Cells) -> tuple[Cells, Cells]:
    return estimate - margin, estimate + margin


def _log(estimate: Cells, margin: Cells) -> tuple[Cells, Cells]:
    factor = np.exp(np.minimum(margin / estimate, 500))
    return estimate / factor, estimate * factor


def _logit(estimate: Cells, margin: Cells) -> tuple[Cells, Cells]:
    low, high = _log(estimate / (1 - estimate), margin / (1 - estimate) ** 2)
    return low / (1 + low), high / (1 + high)


def _cloglog(estimate: Cells, margin: Cells) -> tuple[Cells, Cells]:
    low, high = _log(-np.log1p(-estimate), margin / (1 - estimate))
    return -np.expm1(-low), -np.expm1(-high)


def _loglog(estimate: Cells, margin: Cells) -> tuple[Cells, Cells]:
    low, high = _log(-np.log(estimate), margin / estimate)
    return np.exp(-high), np.exp(-low)


class Transform(NamedTuple):
    """A scale. `limits` is a shortcut for going there and back with the other three functions."""

    limits: Callable[[Cells, Cells], tuple[Cells, Cells]]
    low: float  # the ends of its domain
    high: float
    there: Callable[[Cells], Cells]
    back: Callable[[Cells], Cells]
    unit: Callable[[Cells], Cells]  # the size of one unit of the scale, at an estimate


TRANSFORMS = {
    "cloglog": Transform(
        _cloglog,
        0,
        1,
        there=lambda x: np.log(-np.log1p(-x)),
        back=lambda y: -np.expm1(-np.exp(y)),
        unit=lambda x: (x - 1) * np.log1p(-x),
    ),
    "logit": Transform(
        _logit,
        0,
        1,
        there=lambda x: np.log(x / (1 - x)),
        back=lambda y: 1 / (1 + np.exp(-y)),
        unit=lambda x: x * (1 - x),
    ),
    "log": Transform(_log, 0, math.inf, there=np.log, back=np.exp, unit=np.positive),
    "plain": Transform(_plain, -math.inf, math.inf, np.positive, np.positive, unit=np.ones_like),
}
# For survival, the complementary log-log scale is that of the risk of any event.
OF_SURVIVAL = TRANSFORMS | {
    "cloglog": Transform(
        _loglog,
        0,
        1,
        there=lambda x: np.log(-np.log(x)),
        back=lambda y: np.exp(-np.exp(y)),
        unit=lambda x: -x * np.log(x),
    )
}
TRANSFORMS_OF = {  # those that suit each scale of a quantity, the default first
    "probability": list(TRANSFORMS),
    "hazard": ["log", "plain"],
    "time": ["log", "plain"],
    "real": ["plain", "log", "logit", "cloglog"],
}


def limits(estimate: Cells, margin: Cells, transform: Transform) -> tuple[Cells, Cells]:
    """Wald limits on a transformed scale. An estimate outside its domain gets plain ones."""
    lower, upper = empty((2, *estimate.shape))
    flat = [array.reshape(-1) for array in (estimate, margin, lower, upper)]

    def fill(block: slice) -> None:
        estimate, margin, lower, upper = (array[block] for array in flat)
        with np.errstate(all="ignore"):
            lower[:], upper[:] = transform.limits(estimate, margin)
        plain = (margin == 0) | (estimate <= transform.low) | (estimate >= transform.high)
        if plain.any():
            lower[plain], upper[plain] = _plain(estimate[plain], margin[plain])

    in_blocks(fill, estimate.size)
    return lower, upper


def p_value(estimate: Cells, se: Cells, null: float, on_log: bool, df: Any) -> Cells:
    """Two-sided, on the interval's scale. NaN for a departure from `null` that has no error."""
    with np.errstate(all="ignore"):
        z = (np.log(estimate) * estimate if on_log else estimate - null) / se
    z[se == 0] = np.nan
    z[np.abs(estimate - null) <= _ROUNDING * null] = 0
    return both_tails(z, df)


def _erfc(values: Cells) -> Cells:
    if values.size < 10_000:  # not worth the time that SciPy takes to load
        return np.vectorize(math.erfc, otypes=[float])(values)
    from scipy.special import erfc

    return erfc(values)
