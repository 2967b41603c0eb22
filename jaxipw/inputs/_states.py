"""The states of a multi-state model, from the column of states occupied and the one of events."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw.inputs._arms_and_events import event_positions, read_outcomes, too_many
from jaxipw.inputs._labels import Codes, namesakes
from jaxipw.inputs._messages import listing, show
from jaxipw.inputs._request import Request
from jaxipw.inputs._spelling import is_code


def read_states(request: Request) -> tuple[Codes, Codes, tuple[Any, ...]]:
    """Each row's state and next state (-1 if censored), as positions in one tuple of labels."""
    column, notes = request["event"], request.notes
    occupied = read_outcomes(request["state"], limits.MAX_STATES, "state", notes)
    ends = read_outcomes(column, limits.MAX_STATES, "state", notes)
    states, targets = list(occupied.values), [-1] * len(ends.values)
    events = event_positions(column, ends, request.censored, notes)
    entered = [ends.values[k] for k in events]
    for k in events:
        known = _same_state(ends.values[k], entered, occupied.values, request)
        targets[k] = len(states) if known is None else known
        if known is None:
            states.append(ends.values[k])
    if len(states) > limits.MAX_STATES:
        fuller = max((request["state"], occupied), (column, ends), key=lambda c: len(c[1].values))
        raise too_many(fuller[0], states, limits.MAX_STATES, "state")
    next_state = ends.recode(targets)
    if (loops := next_state == occupied.codes).any():
        raise InputError(
            f"{column} repeats the state occupied ({show(states[next_state[loops][0]])}) in "
            f"{column.rows.name(loops)}. An event is a move to another state: give a stay that "
            "ends without one the censoring code, and number recurrent events as separate states."
        )
    return occupied.codes, next_state, tuple(states)


def _same_state(
    label: Any, entered: Sequence[Any], occupied: Sequence[Any], request: Request
) -> int | None:
    """The position among the states `occupied` of one of those `entered`, or None if it is new."""
    near = namesakes(label, occupied)
    exact = [k for k in near if type(occupied[k]) is type(label) and occupied[k] == label]
    if exact or not near:
        return next(iter(exact), None)
    state, event = request["state"], request["event"]
    theirs, ours = [occupied[k] for k in near], [entered[k] for k in namesakes(label, entered)]
    is_single = len(ours) == len(theirs) == 1
    found = f"{event} has {listing(ours)} where column {show(state.name)} has {listing(theirs)}"
    if not all(isinstance(value, str) for value in (*ours, *theirs)):
        if is_single:
            return near[0]
        raise InputError(
            f"{found}, so it is unclear which states are the same. Give both columns as text, or "
            "read the file with both in text_columns."
        )
    is_exact = (state.verbatim and event.verbatim) or is_code(label) or is_code(theirs[0])
    if is_single and not is_exact:
        return near[0]
    request.notes.append(
        f"{found}. Those that differ were read as different states: spell them alike if they are "
        "the same."
    )
    return None


def natural_order(state: Codes, next_state: Codes, initial: Codes, size: int) -> list[int]:
    """Sources first, then states by their distance from a source, and absorbing states last."""
    moved = next_state >= 0
    leads = np.zeros((size, size), bool)
    leads[state[moved], next_state[moved]] = True
    starters = np.bincount(initial, minlength=size)
    reached = leads.sum(axis=0) == 0
    if not reached.any():  # every state is on a cycle or after one
        reached[starters.argmax()] = True
    distance = np.zeros(size, int)
    for _ in range(size):
        distance += ~reached
        reached = reached | leads[reached].any(axis=0)
    absorbing = ~leads.any(axis=1)
    return np.lexsort((-starters * (distance == 0), distance, absorbing)).tolist()
