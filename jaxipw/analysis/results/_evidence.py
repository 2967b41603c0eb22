"""How many events, and how many subjects, a fit's estimates rest on."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Histories, Quantity
from jaxipw.inference import FEW_EVENTS, EventCounts, excess_weight
from jaxipw.pipeline import Jumps, Spells, Times, number_followed

Mask = Bool[np.ndarray, " spell"]

SCARCE_EVENTS = 5  # in an arm, below which a normal approximation is doubtful
_EARLY = _WORTH_JOINING = 4096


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
    excess = cache(partial(_excess, fitted, spells, curves))
    firsts = _first_events(fitted, spells, quantity.axis)
    few, squares = _with_later_joined(spells, firsts.max())
    for arm, first in enumerate(firsts):
        early = np.flatnonzero(times < first.max())
        if not len(early):
            continue
        events[arm][:, early] = [np.searchsorted(each, times[early], "right") for each in first]
        for state in {curve.state for curve in curves}:
            own = (few.arm == arm) & (True if state is None else few.state == state)
            rows = [k for k, curve in enumerate(curves) if curve.state == state]
            numbers = _followed(
                few.where(own), squares[own], times[early], excess()[arm, rows], is_hazard
            )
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

    def first(spells: Spells, curve: _Curve, in_arm: Mask) -> Times:
        parts = [spells.exit.compress(in_arm & curve.ends), np.full(FEW_EVENTS, np.inf)]
        if curve.starts is not None and spells.entry is not None:
            parts.append(spells.entry.compress(in_arm & curve.starts))
        return np.sort(np.partition(np.concatenate(parts), FEW_EVENTS - 1)[:FEW_EVENTS])

    def among(spells: Spells) -> Float[np.ndarray, "arm curve event"]:
        curves, arms = list(_curves(fitted, spells, axis)), range(fitted.data.n_arms)
        return np.array([[first(spells, each, spells.arm == k) for each in curves] for k in arms])

    times = fitted.calendar.event_times
    if spells.state is None and len(times) > 8 * _EARLY:  # the earliest rows are usually enough
        found = among(spells.where(spells.exit <= times[_EARLY]))
        if np.isfinite(found).all():
            return found
    return among(spells)


def _excess(fitted: Fitted, spells: Spells, curves: list[_Curve]) -> Float[np.ndarray, "arm curve"]:
    weight, arm = fitted.weighting.weight, fitted.subjects.arm
    had_event = np.zeros((len(curves), len(arm)), bool)
    for row, curve in zip(had_event, curves, strict=True):
        if spells.state is None and len(spells.arm) == len(arm):  # a spell is then a subject
            row[:] = curve.ends
        else:
            row[spells.subject[curve.ends]] = True
    return excess_weight(weight, arm, fitted.data.n_arms, fitted.scores, had_event)


def _with_later_joined(spells: Spells, time: float) -> tuple[Spells, Float[np.ndarray, " spell"]]:
    """A shortcut: as seen before a time, an arm's spells that outlast it are as good as one.

    Also the squares of the weights, which for that one are a sum.
    """
    later = spells.exit > time
    if (
        spells.entry is not None
        or spells.state is not None
        or np.count_nonzero(later) < _WORTH_JOINING
    ):
        return spells, spells.weight**2
    early = spells.where(~later)
    by_arm = (spells.weight * (later & (spells.arm == k)) for k in range(spells.arm.max() + 1))
    totals, squares = np.array([(w.sum(), np.einsum("i,i", w, w)) for w in by_arm]).T
    arm = np.flatnonzero(totals)
    joined = Spells(0 * arm, arm, totals[arm], None, np.full(len(arm), time), 0 * arm, arm < 0)
    both: Any = (
        None if a is None or b is None else np.append(a, b)
        for a, b in zip(early, joined, strict=True)
    )
    return Spells(*both), np.append(early.weight**2, squares[arm])


def _followed(
    spells: Spells,
    squared: Float[np.ndarray, " spell"],
    times: Times,
    excess: Float[np.ndarray, " curve"],
    is_hazard: bool,
) -> Float[np.ndarray, "curve time"]:
    """The effective number of one arm at risk or, for a probability, followed."""
    if not len(spells.exit):
        return np.ones((len(excess), len(times)))
    times, place = np.unique(np.minimum(times, spells.exit.max()), return_inverse=True)
    survival = np.ones_like(times)
    if not is_hazard:
        jumps = Jumps.of(spells, spells.is_absorbed & (spells.exit < times[-1]))
        survival = np.append(1, jumps.survival)[np.searchsorted(jumps.time, times)]
    return number_followed(spells, squared, times, survival, excess)[:, place]
