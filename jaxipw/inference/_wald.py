"""Wald's test that some contrasts are all 0."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

ByTest = Float[np.ndarray, "*test"]

_ROUNDING = 1e-13


class Contrasts(NamedTuple):
    estimate: Float[np.ndarray, "*test contrast"]
    covariance: Float[np.ndarray, "*test contrast contrast"]
    size: Any  # of the terms of the estimate, against which a variance can be mere rounding


def wald_test(contrasts: Contrasts, units_df: int | None = None) -> tuple[ByTest, int, ByTest]:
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
