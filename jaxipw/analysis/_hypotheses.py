"""Tests that all arms have the same curve, one for each cause."""

from typing import Any

import numpy as np
import pandas as pd

from jaxipw._errors import InputError, warn
from jaxipw._options import one_of
from jaxipw._tidy import tidy
from jaxipw.analysis._delta_method import DeltaMethod
from jaxipw.analysis._fitted import Fitted
from jaxipw.analysis._quantities import require_support
from jaxipw.inference._intervals import wald_test
from jaxipw.inputs import as_times
from jaxipw.inputs._messages import listing


def equality_test(fitted: Fitted, of: str, horizon: Any, variance: str) -> pd.DataFrame:
    one_of("variance", variance, ("corrected", "naive"))
    identity = np.eye(len(fitted.subjects.arms))
    if one_of("of", of, ("hazard", "cif")) == "hazard":
        require_support(fitted, "log_rank", 'test(of="hazard")')
        if horizon is not None:
            raise InputError('horizon is for test(of="cif"). The log-rank test uses all follow-up.')
        quantity, times, contrasts = "log_rank", np.zeros(1), identity[1:]
    else:
        quantity, times, contrasts = (
            "time_lost",
            _horizon(fitted, horizon),
            identity[1:] - identity[0],
        )

    estimate, covariance = DeltaMethod(fitted, times, variance).arm_covariance(quantity)
    size = fitted.spells.weight.max() if of == "hazard" else times[0]
    causes = fitted.labels["cause"]
    results = [
        wald_test(
            contrasts @ estimate[:, j, 0], contrasts @ covariance[:, :, j, 0] @ contrasts.T, size
        )
        for j in range(len(causes))
    ]
    statistic, df, p_value = map(np.array, zip(*results, strict=True))
    if np.isnan(statistic).any():
        warn(
            f"The test is NaN for cause {listing(np.array(causes, object)[np.isnan(statistic)])}: "
            "too few events or clusters leave its variance singular."
        )
    return tidy({"cause": causes}, {"statistic": statistic, "df": df, "p_value": p_value})


def _horizon(fitted: Fitted, horizon: Any) -> np.ndarray:
    if horizon is None:
        spells = fitted.spells
        return np.array(
            [min(spells.exit[spells.arm == arm].max() for arm in np.unique(spells.arm))]
        )
    time, *others = as_times(horizon, fitted.time_unit, "horizon")
    if others or time == 0:
        raise InputError(f"horizon must be one positive time, not {horizon!r}.")
    ends = fitted.calendar.known_until[:, 0]
    if time > ends.min():
        raise InputError(
            f"The horizon {time:g} is past the end of follow-up in arm "
            f"{fitted.subjects.arms[ends.argmin()]!r}. Choose one up to {ends.min():g}."
        )
    return np.array([time])
