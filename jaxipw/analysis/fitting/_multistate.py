"""From subjects and their stays to a fitted multi-state model, on either clock."""

from functools import partial
from graphlib import CycleError

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw._backend import bucket, resize
from jaxipw._util.errors import InputError
from jaxipw._util.limits import MAX_DESIGN_CELLS, at_most
from jaxipw._util.revisions import LATEST, Revision
from jaxipw._util.text import listing
from jaxipw.analysis.fitting._fitted import Fitted, TimeAxis, padded_timeline, read_under, time_axis
from jaxipw.analysis.fitting._weighting import PendingWeighting
from jaxipw.core import Analysis, Histories, Transitions, build_timeline, downstream_order
from jaxipw.inputs import Stays, Subjects, Ties
from jaxipw.pipeline import Spells

_LEAST_POINTS, _ROUNDED_POINTS, _MOST_POINTS = 2**8, 2**12, 2**15
_DIGITS = 12  # of a duration: a difference of two times has rounding error in the rest


def fit_states(
    subjects: Subjects, stays: Stays, analysis: Analysis, clock: str, revision: Revision = LATEST
) -> Fitted:
    subjects, stays = read_under(revision, subjects, stays)
    n_subjects, n_arms, n_states = len(subjects.arm), len(subjects.arms), len(stays.states)
    # There is always a padding subject, of weight 0, for the padding stays to belong to.
    size = bucket(len(subjects.sample.arm) + 1)
    pending = PendingWeighting(subjects, analysis, size, will_sweep=False)
    weighting = pending.result()
    arm, weight = subjects.arm[stays.subject], weighting.weight[stays.subject]
    absorbed = (stays.next_state >= 0) & ~np.isin(stays.next_state, stays.state)
    ends = stays.start, stays.stop, stays.next_state + 1, absorbed
    every = Spells(stays.subject, arm, weight, *ends, stays.state)
    spells, is_first = every.with_weight(), every.is_first
    transitions, status = _transitions(stays, weight > 0)
    cells = len(status) * len(transitions)
    at_most(MAX_DESIGN_CELLS, cells, "The stays times the kinds of transition", "Join some states.")

    if clock == "forward":
        n_strata, durations, own, (step, points) = n_arms, None, None, (0.0, 0)
        timeline = build_timeline(stays.stop, status, arm, n_strata, stays.start)
        initial_state = _state_at_first_event(stays, is_first, arm, spells)
    else:
        check_reset(stays, is_first, transitions, subjects)
        n_strata, initial_state = n_arms * n_states, stays.state[is_first]
        own, ties = since_arrival(every, stays.ties)
        timeline = build_timeline(
            own.exit, status, arm * n_states + stays.state, n_strata, own.entry
        )
        own = own.with_weight()
        durations = duration_axis(own, transitions, n_arms, n_states, ties)
        step, points = lattice(own)

    rows = bucket(len(status) + n_strata)
    histories = Histories(
        **vars(pending.data),
        subject=resize(stays.subject, rows, n_subjects),
        state=resize(stays.state, rows),
        initial_state=resize(initial_state, size),
        timeline=padded_timeline(timeline, n_strata, rows),
        lattice_step=np.array(step),
        lattice_points=points,
        n_states=n_states,
        transitions=transitions,
        clock=clock,
    )
    names = [f"{stays.states[source]} -> {stays.states[target]}" for source, target in transitions]
    return Fitted(
        subjects=subjects,
        weighting=weighting,
        data=histories,
        spells=spells,
        labels={"state": stays.states, "transition": names},
        calendar=time_axis(spells, n_arms, stays.ties),
        time_unit=stays.time_unit,
        cox_designs={},
        cox_at_limit={},
        notes=(),
        under=partial(fit_states, subjects, stays, analysis, clock),
        n_stays=len(status),
        durations=durations,
        duration_spells=own,
    )


def _transitions(
    stays: Stays, has_weight: Bool[np.ndarray, " stay"]
) -> tuple[Transitions, Int[np.ndarray, " stay"]]:
    """The transitions that were seen, and each stay's as a status."""
    n_states, moved = len(stays.states), (stays.next_state >= 0) & has_weight
    pair = stays.state * n_states + stays.next_state
    seen = np.flatnonzero(np.bincount(pair[moved]))
    status = np.where(moved, np.searchsorted(seen, pair) + 1, 0).astype(np.int32)
    return tuple(divmod(int(code), n_states) for code in seen), status


def _state_at_first_event(
    stays: Stays, is_first: Bool[np.ndarray, " stay"], arm: Int[np.ndarray, " stay"], spells: Spells
) -> Int[np.ndarray, " subject"]:
    """The first state of those who entered before anything happened in their arm, else -1."""
    first_event = np.full(arm.max() + 1, np.inf)
    np.minimum.at(first_event, spells.arm[spells.status > 0], spells.exit[spells.status > 0])
    return np.where(stays.start < first_event[arm], stays.state, -1)[is_first]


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
