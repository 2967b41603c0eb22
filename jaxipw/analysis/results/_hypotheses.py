"""Tests that all arms have the same curve, one for each cause."""

from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, warn
from jaxipw._util.options import one_of
from jaxipw._util.tidy import tidy
from jaxipw.analysis.diagnostics import loss_warnings
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.results._delta_method import errors_of
from jaxipw.analysis.results._leverage import watch_contrasts
from jaxipw.analysis.results._samples import Imputations
from jaxipw.analysis.results._tables import in_each_imputation
from jaxipw.core import LOG_RANK, curve_named, supported
from jaxipw.inference import Contrasts, Moments, equality, pooled_test, wald_test
from jaxipw.inputs import as_horizon, listing
from jaxipw.pipeline import null_covariance

TESTED_VARIANCES = "corrected", "naive", "jackknife"


def equality_test(fits: Imputations, of: str, horizon: Any, variance: str) -> pd.DataFrame:
    one_of("variance", variance, TESTED_VARIANCES)
    end = as_horizon(horizon, of, fits[0].time_unit)
    if of == "hazard":
        supported(LOG_RANK, fits[0].data, 'test(of="hazard")')
    elif end is None:
        end = min(
            x.spells.exit[x.spells.arm == k].max() for x in fits for k in range(x.data.n_arms)
        )
    else:
        _check_horizon(fits, fits[0].grid(end))
    parts = in_each_imputation(lambda fitted: _contrasts(fitted, end, variance), fits)
    each, degrees = zip(*parts, strict=True)
    found: Any = pooled_test(each, degrees) if len(fits) > 1 else wald_test(each[0], degrees[0])
    causes = np.array(fits[0].labels["cause"], object)
    if np.isnan(found[0]).any():
        warn(
            f"The test is NaN for cause {listing(causes[np.isnan(found[0])])}: "
            "too few events or clusters leave its variance singular."
        )
    names = "statistic", "df", "p_value", "missing_information"
    columns = {name: np.broadcast_to(x, len(causes)) for name, x in zip(names, found, strict=False)}
    return tidy(fits[0].labels, columns)


def _contrasts(fitted: Fitted, horizon: float | None, variance: str) -> tuple[Contrasts, Any]:
    """Of the areas up to a horizon or, without one, of the log-rank test. Also their df."""
    is_log_rank, grid = horizon is None, fitted.grid(horizon or 0)
    quantity = LOG_RANK if is_log_rank else curve_named("time_lost", fitted.data)
    errors, end = errors_of(fitted, grid, variance), np.inf if is_log_rank else grid.at[0]
    estimate, covariance = errors.arm_covariance(quantity)
    if not is_log_rank:
        watch_contrasts(errors, quantity, Moments.among(estimate, covariance), "difference", 0)
    by_cause = np.moveaxis(covariance[..., 0], -1, 0)
    null = null_covariance(fitted.spells, fitted.scores, fitted.data, None if is_log_rank else end)
    # Weighted events are per unit of weight, so that those of imputations can be pooled.
    unit = fitted.spells.weight.mean() if is_log_rank else 1.0
    size = fitted.spells.weight.max() if is_log_rank else end
    scaled = estimate[..., 0].T / unit, by_cause / unit**2, null / unit**2, size / unit
    return equality(*scaled, sums_to_zero=is_log_rank), errors.df


def _check_horizon(fits: Imputations, grid: Grid) -> None:
    ends = np.min([fitted.calendar.known_until[:, 0] for fitted in fits], axis=0)
    if grid.at[0] > ends.min():
        raise InputError(
            f"The horizon {grid.at[0]:g} is past the end of follow-up in arm "
            f"{fits[0].subjects.arms[ends.argmin()]!r}. Choose one up to {ends.min():g}."
        )
    for warning in loss_warnings(fits[0], curve_named("time_lost", fits[0].data), grid.at):
        warn(warning)
