"""Quantiles, read from the table of a curve and its limits at every event time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.errors import InputError, warn
from jaxipw._util.options import between, one_of
from jaxipw._util.tidy import tidy
from jaxipw.analysis.diagnostics import final_shortfall, loss_warnings
from jaxipw.analysis.results._curves import curve_table
from jaxipw.analysis.results._tables import Tables
from jaxipw.core import Quantity, curve_named
from jaxipw.inputs import show

_ROUNDING = 1e-10  # a running sum or product that should be 1/2 can fall just short of it


def quantile_table(tables: Tables, probabilities: Any, of: str) -> pd.DataFrame:
    fitted, shares = tables.fitted, _as_probabilities(probabilities)
    quantity = curve_named(one_of("of", of, ("cif", "survival")), fitted.data)
    # Past the end of an arm's follow-up, a quantile is just not reached.
    curves = curve_table(replace(tables, report=lambda _: None), of)
    axes = {"arm": fitted.subjects.arms, **tables.axes(quantity.axis)}
    times = np.append(axes.pop("time"), np.nan)

    def highest(column: str) -> Float[np.ndarray, "curve time"]:
        values = curves[column].to_numpy().reshape(-1, len(times) - 1)
        risk = np.nan_to_num(1 - values if quantity.falls else values)
        return np.maximum.accumulate(risk, axis=1)

    def first_time(column: str) -> Float[np.ndarray, "curve probability"]:
        return times[[np.searchsorted(each, shares * (1 - _ROUNDING)) for each in highest(column)]]

    sooner, later = ("lower", "upper") if quantity.falls else ("upper", "lower")
    estimate = first_time("estimate")
    for warning in loss_warnings(fitted, quantity, estimate[~np.isnan(estimate)]):
        warn(warning)
    for warning in _missed(tables, quantity, highest("estimate")[:, -1], shares):
        warn(warning)
    columns = {"estimate": estimate, "lower": first_time(sooner), "upper": first_time(later)}
    return tidy(axes | {"probability": shares}, columns)


def _missed(
    tables: Tables,
    quantity: Quantity,
    final: Float[np.ndarray, " curve"],
    shares: Float[np.ndarray, " probability"],
) -> Iterator[str]:
    """Of a quantile that is NaN only for the probability that the Nelson-Aalen form loses."""
    fitted = tables.fitted
    short = shares * (1 - _ROUNDING) - final.reshape(fitted.data.n_arms, -1, 1)
    if not np.any(short > 0):
        return
    lost = np.mean([final_shortfall(each.fitted, quantity) for each in tables.errors], axis=0)
    for arm, cause, share in np.argwhere((short > 0) & (short <= lost[..., None]))[:1]:
        what = f"cause {show(fitted.labels['cause'][cause])}" if quantity.axis else "any event"
        yield (
            f"The {shares[share]:g} quantile of {what} in arm {show(fitted.subjects.arms[arm])} is "
            "NaN only because ties or the few left at risk have biased the Nelson-Aalen curve, by "
            f'about {lost[arm, cause]:.2g}. Use method="aalen-johansen", which has no such bias.'
        )


def _as_probabilities(given: Any) -> Float[np.ndarray, " probability"]:
    values = given.tolist() if hasattr(given, "tolist") else given
    values = values if pd.api.types.is_list_like(values) else [values]
    if not (shares := [between("A quantile's probability", each, 0, 1) for each in values]):
        raise InputError("probabilities is empty. Give at least one, such as 0.5 for the median.")
    return np.array(shares)
