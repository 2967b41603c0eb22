"""Rubin's rules, which pool what was estimated in each of several imputed data sets.

The pooled variance is the mean one within the data sets, plus `1 + 1/m` times that between their m
estimates. docs/methods.md has the degrees of freedom.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxipw.inference._intervals import Cells, Linearised, Transform
from jaxipw.inference._tests import ByTest, Contrasts, wald_test


def pooled(results: Sequence[Linearised], transform: Transform) -> Linearised:
    """On the scale of the transform, or on the plain one where an estimate is at an end of it."""
    estimates, errors = np.stack([(each.estimate, each.se) for each in results], axis=1)
    is_inside = np.all((estimates > transform.low) & (estimates < transform.high), axis=0)
    is_inside |= np.isnan(errors).any(axis=0)  # a ratio of 0 has none, and so prevails
    with np.errstate(all="ignore"):
        values = np.where(is_inside, transform.there(estimates), estimates)
        within = np.mean((errors / np.where(is_inside, transform.unit(estimates), 1)) ** 2, axis=0)
        mean, added = values.mean(axis=0), _inflation(results) * (values - values[0]).var(0, ddof=1)
        estimate = np.where(is_inside, transform.back(mean), mean)
        se = np.sqrt(within + added) * np.where(is_inside, transform.unit(estimate), 1)
        share = np.where(added == 0, 0, added / (within + added))
        df = (len(results) - 1) / share**2
        df, missing = _degrees(share, df, _fewest([each.df for each in results]))
    return results[0]._replace(estimate=estimate, se=se, df=df, missing_information=missing)


def pooled_test(
    each: Sequence[Contrasts], units_df: Sequence[int | None]
) -> tuple[ByTest, int, ByTest, ByTest]:
    """As `wald_test`, with the missing information, which is taken as alike in all contrasts."""
    from scipy.special import fdtrc

    estimates = np.stack([one.estimate for one in each])
    mean = estimates[0] + np.mean(estimates - estimates[0], axis=0)  # exact if all are equal
    within = np.mean([one.covariance for one in each], axis=0)
    size = np.max([one.size for one in each], axis=0)
    statistic, count, _ = wald_test(Contrasts(mean, within, size))
    spread = sum(wald_test(Contrasts(x - mean, within, size))[0] for x in estimates)
    increase = _inflation(each) * spread / (count * (len(each) - 1))
    with np.errstate(divide="ignore"):
        df = _test_df(increase, count, len(each))
        df, missing = _degrees(increase / (1 + increase), df, _fewest(units_df))
    statistic = statistic / (1 + increase)
    return statistic, count, fdtrc(count, np.minimum(df, 1e9), statistic / count), missing


def _test_df(increase: Any, n_contrasts: int, n_imputations: int) -> ByTest:
    """Li, Raghunathan and Rubin's, from the relative increase in variance."""
    between = n_contrasts * (n_imputations - 1)
    if between > 4:
        return 4 + (between - 4) * (1 + (1 - 2 / between) / increase) ** 2
    return between * (1 + 1 / n_contrasts) * (1 + 1 / increase) ** 2 / 2


def _inflation(imputations: Sequence[Any]) -> float:
    return 1 + 1 / len(imputations)


def _fewest(degrees: Sequence[int | None]) -> int | None:
    return min((df for df in degrees if df is not None), default=None)


def _degrees(share: Any, df: Any, units_df: int | None) -> tuple[Cells, Cells]:
    """And the missing information, from the share of the variance that is between imputations."""
    missing = share + 2 * (1 - share) / (df + 3)
    if units_df is None:
        return df, missing
    observed = (1 - share) * units_df * (units_df + 1) / (units_df + 3)  # Barnard and Rubin's
    return 1 / (1 / df + 1 / observed), missing
