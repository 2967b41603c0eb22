"""Puts stays on the reset clock, where time is the time since entering a state."""

from graphlib import CycleError

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util.errors import InputError
from jaxipw.analysis.fitting._fitted import TimeAxis, time_axis
from jaxipw.core import Transitions, downstream_order
from jaxipw.inputs import Stays, Subjects, Ties, listing
from jaxipw.pipeline import Spells

_LEAST_POINTS, _ROUNDED_POINTS, _MOST_POINTS = 2**8, 2**12, 2**15
_DIGITS = 12  # of a duration: a difference of two times has rounding error in the rest


def check_reset(
    stays: Stays, is_first: Bool[np.ndarray, " stay"], transitions: Transitions, subjects: Subjects
) -> None:
    try:
        downstream_order(transitions)
    except CycleError as error:
        cycle = " -> ".join(repr(stays.states[state]) for state in error.args[1])
        raise InputError(
            f'clock="reset" needs a graph without cycles, but the data have {cycle}. Use '
            'clock="forward", or number repeated visits as separate states.'
        ) from None
    reachable = [target for _, target in transitions]
    unknown = is_first & (stays.start > 0) & np.isin(stays.state, reachable)
    if unknown.any():
        raise InputError(
            f'clock="reset" needs the time since entering a state, but subjects '
            f"{listing(subjects.index[stays.subject[unknown]])} come under observation after "
            "time 0 in a state that they may have entered at any time. Add their earlier stays, "
            'or use clock="forward".'
        )


def since_arrival(spells: Spells, ties: Ties) -> tuple[Spells, Ties]:
    """The stays on the time since entering their state, and the near ties among those times.

    A first stay began at time 0, even if it came under observation later.
    """
    assert spells.entry is not None
    decimals = _DIGITS - int(np.ceil(np.log10(spells.exit.max())))
    later = np.maximum(np.round(spells.exit - spells.entry, decimals), 10.0**-decimals)
    entry = np.where(spells.is_first, spells.entry, 0)
    exit = np.where(spells.is_first, spells.exit, later * (spells.exit > spells.entry))
    if ties.tolerance:  # rounding can itself part two equal durations, by one in the last digit
        ties = Ties.among(entry, exit, max(ties.tolerance, 1.5 * 10.0**-decimals))
    merged = ties.merge(entry) if entry.any() else None
    return spells._replace(entry=merged, exit=ties.merge(exit), is_absorbed=spells.status > 0), ties


def duration_axis(
    spells: Spells, transitions: Transitions, n_arms: int, n_states: int, ties: Ties
) -> TimeAxis:
    assert spells.state is not None
    by_state = spells._replace(arm=spells.arm * n_states + spells.state)
    axis = time_axis(by_state, n_arms * n_states, ties)
    sources = [source for source, _ in transitions]
    return axis._replace(known_until=axis.known_until.reshape(n_arms, -1)[:, sources])


def lattice(spells: Spells) -> tuple[float, int]:
    """A step and a number of points that span any path. On the data's own unit, it is exact."""
    assert spells.state is not None
    longest = np.zeros(spells.state.max() + 1)
    np.maximum.at(longest, spells.state, spells.exit)
    span = float(longest.sum())
    unit = _common_unit(spells.exit[spells.status > 0], finest=span / (_MOST_POINTS - 2))
    if unit is None:
        return span / (_ROUNDED_POINTS - len(longest)), _ROUNDED_POINTS
    return unit, max(1 << int(span / unit + 1).bit_length(), _LEAST_POINTS)


def _common_unit(durations: Float[np.ndarray, " stay"], finest: float) -> float | None:
    distinct = np.unique(np.append(durations, 0))
    gaps = np.diff(distinct)
    gap = gaps[gaps > 10.0 ** (2 - _DIGITS) * distinct[-1]].min()
    for parts in range(1, min(int(gap / finest), 1000) + 1):
        cells = distinct / (gap / parts)
        if np.abs(cells - np.round(cells)).max() < 1e-4:
            return float(distinct[-1] / np.round(cells[-1]))
    return None
