"""From subjects and their stays to a fitted multi-state model."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Int

from jaxipw._backend import bucket, resize
from jaxipw._util.limits import MAX_DESIGN_CELLS, at_most
from jaxipw._util.revisions import LATEST, Revision
from jaxipw.analysis.fitting._fitted import Fitted, read_under, time_axis
from jaxipw.analysis.fitting._reset_clock import check_reset, duration_axis, lattice, since_arrival
from jaxipw.analysis.fitting._resizing import padded_timeline
from jaxipw.analysis.fitting._weighting import PendingWeighting
from jaxipw.core import Analysis, Histories, Transitions, build_timeline
from jaxipw.inputs import Stays, Subjects
from jaxipw.pipeline import Spells


def fit_states(
    subjects: Subjects, stays: Stays, analysis: Analysis, clock: str, revision: Revision = LATEST
) -> Fitted:
    subjects, stays = read_under(revision, subjects, stays)
    n_subjects, n_arms, n_states = len(subjects.arm), len(subjects.arms), len(stays.states)
    # There is always a padding subject, of weight 0, for the padding stays to belong to.
    pending = PendingWeighting(subjects, analysis, bucket(n_subjects + 1), will_sweep=False)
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

    size, rows = len(pending.data.arm), bucket(len(status) + n_strata)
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
