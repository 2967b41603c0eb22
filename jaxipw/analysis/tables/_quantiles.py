"""Quantiles: the first event times at which a curve, and its limits, reach some shares.

Where errors take a pass through the data for each time, they are found only near the crossings.
Between two times, a curve's error changes by at most the error of its increment, which is about the
root of the sum of its squared jumps. So the limits at a few times bound those between them, and
only the times that could yet be the first are looked at.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxipw._backend import bucket, resize
from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, between, one_of, warn
from jaxipw._util.progress import counted
from jaxipw._util.text import show
from jaxipw.analysis.diagnostics import final_shortfall, loss_warnings
from jaxipw.analysis.fitting import Grid
from jaxipw.analysis.tables._curves import curve_table
from jaxipw.analysis.tables._tables import Tables
from jaxipw.analysis.variance import DeltaMethod, VarianceMethod, is_linear_in_time
from jaxipw.core import Points, Quantity, curve_named, evaluate
from jaxipw.inference import critical_value

# The columns are the estimate, the limit that reaches a share sooner, and the other one.
Risks = Float[np.ndarray, "column curve time"]
Shares = Float[np.ndarray, " probability"]
Places = Int[np.ndarray, " place"]

_ROUNDING = 1e-10  # a running sum or product that should be 1/2 can fall just short of it
_FEW_TO_SEARCH = 200  # event times, up to which a search would look at most of them
_ROUND = 32  # times, at the least, that are looked at together
_SAFETY = 2.0  # times the bound, which is itself an estimate


def quantile_table(tables: Tables, probabilities: Any, of: str) -> pd.DataFrame:
    fitted, shares = tables.fitted, _as_probabilities(probabilities)
    quantity = curve_named(one_of("of", of, ("cif", "survival")), fitted.data)
    # Past the end of an arm's follow-up, a quantile is just not reached.
    tables, levels = replace(tables, report=lambda _: None), shares * (1 - _ROUNDING)
    axes = {"arm": fitted.subjects.arms, **tables.axes(quantity.axis)}
    times, errors = np.append(axes.pop("time"), np.nan), tables.errors[0]
    is_dear = isinstance(errors, DeltaMethod) and not is_linear_in_time(
        fitted, quantity, errors.variance
    )
    if is_dear and len(times) > _FEW_TO_SEARCH:
        risks = _near_crossings(tables, quantity, levels)
    else:
        risks = _risks(tables, quantity)
    highest = np.maximum.accumulate(np.nan_to_num(risks), axis=2)
    estimate, lower, upper = (
        times[[np.searchsorted(curve, levels) for curve in column]] for column in highest
    )
    for warning in loss_warnings(fitted, quantity, estimate[~np.isnan(estimate)]):
        warn(warning)
    for warning in _missed(tables, quantity, highest[0, :, -1], shares):
        warn(warning)
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    return tidy(axes | {"probability": shares}, columns)


def _risks(tables: Tables, quantity: Quantity) -> Risks:
    names = ["estimate", "lower", "upper"] if quantity.falls else ["estimate", "upper", "lower"]
    values = curve_table(tables, quantity.name)[names].to_numpy().T
    return (1 - values if quantity.falls else values).reshape(3, -1, len(tables.grid.at))


def _near_crossings(tables: Tables, quantity: Quantity, levels: Shares) -> Risks:
    """A shortcut: `_risks`, but NaN at times that cannot be the first to reach a level."""
    estimate = np.mean([_estimates(each, quantity) for each in tables.errors], axis=0)
    estimate = np.where(tables.unknown(quantity), np.nan, estimate).reshape(-1, estimate.shape[2])
    estimate = 1 - estimate if quantity.falls else estimate
    risks, seen = np.full((3, *estimate.shape), np.nan), np.zeros(estimate.shape[1], bool)
    last_known = np.maximum(np.sum(~np.isnan(estimate), axis=1) - 1, 0)
    ends = np.unique([*last_known, len(seen) - 1])
    places = np.union1d(ends, _spread(np.arange(len(seen) - 1), max(_ROUND - len(ends), 2)))
    reach = _SAFETY * max(critical_value(tables.level), 1)
    for _ in counted(count()):
        padded = np.resize(places, -(-len(places) // _ROUND) * _ROUND)  # so that one program serves
        few = replace(tables, errors=[_at(each, padded) for each in tables.errors])
        risks[..., padded], seen[padded] = _risks(few, quantity), True
        if not (undecided := list(_undecided(estimate, risks, seen, levels, reach))):
            break
        each = max(_ROUND // len(undecided), 4)
        places = np.unique(np.concatenate([_spread(own, each) for own in undecided]))
    return risks


def _estimates(errors: VarianceMethod, quantity: Quantity) -> Float[np.ndarray, "arm curve time"]:
    fitted, times = errors.fitted, errors.grid.at
    points = Points(*(resize(each, bucket(len(times))) for each in fitted.locate(times)))
    return fitted.run(evaluate, quantity, fitted.weighted, points, passes=2)[..., : len(times)]


def _at(errors: Any, places: Places) -> VarianceMethod:
    return replace(errors, grid=Grid(errors.grid.shown[places], errors.grid.at[places], False))


def _undecided(
    estimate: Float[np.ndarray, "curve time"],
    risks: Risks,
    seen: Bool[np.ndarray, " time"],
    levels: Shares,
    reach: float,
) -> Iterator[Places]:
    """For each crossing that is not yet settled, the unseen times that could be it."""
    knots, unseen = np.flatnonzero(seen), np.flatnonzero(~seen)
    following = np.searchsorted(knots, unseen)
    sides = knots[[following - 1, following]]
    for curve, own in enumerate(estimate):
        squares = np.cumsum(np.diff(own, prepend=0) ** 2)
        slack = reach * np.sqrt(squares[sides[1]] - squares[sides[0]])
        for column in risks[:, curve]:
            margins = (column - own)[sides]
            # A mean of imputations is near their pooled estimate, and one fit's is that estimate.
            room = np.minimum(slack, np.abs(margins).max(axis=0))
            least = own[unseen] + margins.min(axis=0) - room
            most = own[unseen] + margins.max(axis=0) + room + _ROUNDING
            for level in levels:
                first = np.append(knots[column[knots] >= level], len(seen))[0]
                likely = np.append(unseen[least >= level], len(seen))[0]
                if len(places := unseen[(most >= level) & (unseen <= min(first, likely))]):
                    yield places


def _spread(places: Places, count: int) -> Places:
    """So many of them, evenly from the first to the last."""
    return places[np.unique(np.linspace(0, len(places) - 1, count).round().astype(int))]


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
