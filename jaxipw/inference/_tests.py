"""Wald's test that the arms are alike, and its covariance when they all have the same hazards.

Unlike a sandwich variance, that covariance does not vanish in an arm that happens to have no
events.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxipw._backend import namespace

ByTest = Float[np.ndarray, "*test"]

_ROUNDING = 1e-13

Covariance = Float[Any, "*test arm arm"]


class Contrasts(NamedTuple):
    estimate: Float[np.ndarray, "*test contrast"]
    covariance: Float[np.ndarray, "*test contrast contrast"]
    size: Any  # of the terms of the estimate, against which a variance can be mere rounding


def wald_test(contrasts: Contrasts, units_df: Any = None) -> tuple[ByTest, int, ByTest]:
    """The chi-squared statistic, its degrees of freedom and its p-value. NaN if it is singular.

    With a jackknife's degrees of freedom it is Hotelling's test, or for one contrast Student's.
    """
    from scipy.special import chdtrc, fdtrc

    estimate, covariance, size = contrasts
    sizes, axes = np.linalg.eigh(covariance)
    is_regular = sizes[..., 0] > np.maximum(_ROUNDING * sizes[..., -1], (_ROUNDING * size) ** 2)
    along = np.einsum("...i,...ij->...j", estimate, axes)
    statistic = np.sum(along**2 / np.where(is_regular[..., None], sizes, np.nan), axis=-1)
    df = estimate.shape[-1]
    if units_df is None:
        return statistic, df, chdtrc(df, statistic)
    left = units_df + 1 - df
    return statistic, df, fdtrc(df, left, statistic * left / (df * units_df))


class UnderNull(NamedTuple):
    """The arms at each event time, as one cause sees them."""

    time: Float[Any, " time"]
    hazard: Float[Any, " time"]  # of that cause, over all arms
    any_hazard: Float[Any, " time"]
    at_risk: Float[Any, "arm time"]
    squares: Float[Any, "arm time"]  # the variance of an arm's weighted events, per hazard


def of_log_rank(pooled: UnderNull) -> Covariance:
    """In NumPy or in JAX, as is `of_time_lost`."""
    xp = namespace(pooled.hazard)
    share = _ratio(pooled.at_risk, pooled.at_risk.sum(axis=0, keepdims=True))
    variance = pooled.squares * (pooled.hazard * (1 - pooled.hazard))[None]
    cross = variance @ share.T
    together = (share * variance.sum(axis=0, keepdims=True)) @ share.T
    return xp.diag(variance.sum(axis=1)) - cross - cross.T + together


def of_time_lost(pooled: UnderNull, horizon: Any) -> Covariance:
    """At each time, a subject at risk has the cause, has another, or goes on to risk it later."""
    xp = namespace(pooled.hazard)
    survival = xp.cumprod(xp.maximum(1 - pooled.any_hazard, 0))
    before, remaining = xp.append(1, survival)[:-1], xp.maximum(horizon - pooled.time, 0)
    lost = before * pooled.hazard * remaining
    from_now = lost[::-1].cumsum()[::-1]
    going_on = _ratio((from_now - lost) ** 2, 1 - pooled.any_hazard)
    variance = xp.maximum(lost * before * remaining + going_on - from_now**2, 0)
    return xp.diag(_ratio(pooled.squares, pooled.at_risk**2) @ variance)


def equality(
    estimate: Float[np.ndarray, "*test arm"],
    covariance: Covariance,
    null: Covariance,
    size: Any,
    *,
    sums_to_zero: bool,
) -> Contrasts:
    """Those that are 0 if the arms are alike. `null` is 0 where events are many enough."""
    identity = np.eye(estimate.shape[-1])
    contrasts = identity[1:] if sums_to_zero else identity[1:] - identity[0]
    own, least = (contrasts @ np.nan_to_num(each) @ contrasts.T for each in (covariance, null))
    spread = np.where(least.any(axis=(-2, -1), keepdims=True), _larger(own, least), own)
    return Contrasts(estimate @ contrasts.T, spread, size)


def _larger(first: Covariance, second: Covariance) -> Covariance:
    """Along each of the axes that the two have in common, the larger of their variances."""
    sizes, axes = np.linalg.eigh(first + second)
    is_regular = (sizes[..., :1] > 1e-13 * np.abs(sizes[..., -1:]))[
        ..., None
    ]  # or there is no test
    root = np.sqrt(np.where(is_regular, sizes[..., None, :], 1))
    shares, common = np.linalg.eigh((axes / root).mT @ first @ (axes / root))
    back = (axes * root) @ common
    larger = (back * np.maximum(shares, 1 - shares)[..., None, :]) @ back.mT
    return np.where(is_regular, larger, first + second)


def _ratio(top: Any, bottom: Any) -> Any:
    return top / namespace(top).where(bottom > 0, bottom, np.inf)
