"""What estimates rest on: the events so far and, if they are few, the number followed."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Histories, Quantity
from jaxipw.inference import (
    FEW_EVENTS,
    EventCounts,
    excess_weight,
)
from jaxipw.pipeline import Jumps, Spells, Times, number_followed

Mask = Bool[np.ndarray, " spell"]


class _Curve(NamedTuple):
    """The spells whose ends move a curve, and those that count toward it from their start."""

    ends: Mask
    starts: Mask | None = None
    falls: bool = False
    state: int | None = None  # in which one must be to be at risk


def evidence(fitted: Fitted, quantity: Quantity, times: Times) -> EventCounts:
    """By arm, curve and time."""
    spells = fitted.spells_of(quantity)
    curves = list(_curves(fitted, spells, quantity.axis))
    shape = fitted.data.n_arms, len(curves), len(times)
    events, followed = np.full(shape, FEW_EVENTS, np.int8), np.empty(shape)
    is_hazard = quantity.scale == "hazard"
    kind = is_hazard, fitted.subjects.protocol is not None
    excess = cache(partial(_excess, fitted, spells, curves))
    firsts = _first_events(fitted, spells, quantity.axis)
    for arm, first in enumerate(firsts):
        early = np.flatnonzero(times < first.max())
        if not len(early):
            continue
        events[arm][:, early] = [np.searchsorted(each, times[early], "right") for each in first]
        for state in {curve.state for curve in curves}:
            own = (spells.arm == arm) & (True if state is None else spells.state == state)
            rows = [k for k, curve in enumerate(curves) if curve.state == state]
            at_risk = spells.where(own)
            numbers = _followed(at_risk, times[early], excess()[arm, rows], *kind)
            numbers = np.maximum(numbers / _trials_per_event(fitted, at_risk, times[early]), 1)
            followed[arm][np.array(rows)[:, None], early] = numbers
    ceiling = np.inf if is_hazard else 1.0 if quantity.scale == "probability" else times
    return EventCounts(
        events, followed, ceiling, np.array([[curve.falls or quantity.falls] for curve in curves])
    )


def count_events(fitted: Fitted, times: Any) -> Int[np.ndarray, "arm cause time"]:
    """So far, and counted only as far as `FEW_EVENTS`."""
    firsts = _first_events(fitted, fitted.spells, "cause")[..., None]
    return np.sum((firsts <= np.asarray(times)) & np.isfinite(firsts), axis=2)


def _curves(fitted: Fitted, spells: Spells, axis: str | None) -> Iterator[_Curve]:
    status, state = spells.status, spells.state
    if axis is None:
        yield _Curve(status > 0)
    elif not isinstance(fitted.data, Histories):
        yield from (_Curve(status == k + 1) for k in range(fitted.data.n_causes))
    elif axis == "transition":
        for source, target in fitted.data.transitions:
            yield _Curve((state == source) & (status == target + 1), state=source)
    else:
        assert state is not None
        usual = np.bincount(state[spells.is_first]).argmax()
        for k in range(fitted.data.n_states):
            if k == usual:
                yield _Curve((state == k) & (status > 0), spells.is_first & (state != k), True)
            else:
                yield _Curve(status == k + 1, spells.is_first & (state == k))


def _first_events(
    fitted: Fitted, spells: Spells, axis: str | None
) -> Float[np.ndarray, "arm curve event"]:
    """The times of the first `FEW_EVENTS` in order, infinite for those that never happened."""

    def first(curve: _Curve, in_arm: Mask) -> Times:
        parts = [spells.exit.compress(in_arm & curve.ends), np.full(FEW_EVENTS, np.inf)]
        if (protocol := fitted.subjects.protocol) is not None and protocol.has_trials:
            person = protocol.person[spells.subject[in_arm & curve.ends]]  # who has only one event
            parts[0] = pd.Series(parts[0]).groupby(person).min().to_numpy()
        if curve.starts is not None and spells.entry is not None:
            parts.append(spells.entry.compress(in_arm & curve.starts))
        return np.sort(np.partition(np.concatenate(parts), FEW_EVENTS - 1)[:FEW_EVENTS])

    curves, arms = list(_curves(fitted, spells, axis)), range(fitted.data.n_arms)
    return np.array([[first(each, spells.arm == k) for each in curves] for k in arms])


def _excess(fitted: Fitted, spells: Spells, curves: list[_Curve]) -> Float[np.ndarray, "arm curve"]:
    weight, arm = fitted.weighting.weight, fitted.subjects.arm
    had_event = np.zeros((len(curves), len(arm)), bool)
    for row, curve in zip(had_event, curves, strict=True):
        if spells.state is None and len(spells.arm) == len(arm):  # a spell is then a subject
            row[:] = curve.ends
        else:
            row[spells.subject[curve.ends]] = True
    return excess_weight(weight, arm, fitted.data.n_arms, fitted.scores, had_event)


def _followed(
    spells: Spells,
    times: Times,
    excess: Float[np.ndarray, " curve"],
    is_hazard: bool,
    are_clones: bool,
) -> Float[np.ndarray, "curve time"]:
    """The effective number of one arm at risk or, for a probability, followed."""
    if not len(spells.exit):
        return np.ones((len(excess), len(times)))
    times, place = np.unique(np.minimum(times, spells.exit.max()), return_inverse=True)
    survival = np.ones_like(times)
    if not is_hazard:
        jumps = Jumps.of(spells, spells.is_absorbed & (spells.exit < times[-1]))
        survival = np.append(1, jumps.survival)[np.searchsorted(jumps.time, times)]
    return number_followed(spells, times, survival, excess, are_clones)[:, place]


def _trials_per_event(fitted: Fitted, spells: Spells, times: Times) -> Times | float:
    """How many times more an event weighs by each time, for being in all of its person's trials."""
    protocol = fitted.subjects.protocol
    if protocol is None or not protocol.has_trials or spells.entry is None:
        return 1.0
    begun = np.flatnonzero(spells.entry <= times.max())
    rows = begun[np.argsort(spells.entry[begun], kind="stable")]
    weight, period = spells.weight[rows], protocol.rows.period[spells.subject[rows]]
    # What each row adds to the square of the weight that its period has over all trials.
    added = weight * (2 * pd.Series(weight).groupby(period).cumsum().to_numpy() - weight)
    ratio = np.append(1, np.cumsum(added) / np.cumsum(weight**2))
    return ratio[np.searchsorted(spells.entry[rows], times)]
