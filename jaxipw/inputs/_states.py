"""The states of a multi-state model, from the column of states occupied and the one of events."""

from typing import Any

import numpy as np

from jaxipw._errors import InputError
from jaxipw.inputs import limits
from jaxipw.inputs._arms_and_events import event_positions, read_outcomes, too_many
from jaxipw.inputs._labels import Codes, match
from jaxipw.inputs._messages import show
from jaxipw.inputs._request import Request


def read_states(request: Request, censored: Any) -> tuple[Codes, Codes, tuple[Any, ...]]:
    """Each row's state and next state (-1 if censored), as positions in one tuple of labels."""
    column, notes = request["event"], request.notes
    occupied = read_outcomes(request["state"], limits.MAX_STATES, "state", notes)
    ends = read_outcomes(column, limits.MAX_STATES, "state", notes)
    states, targets = list(occupied.values), [-1] * len(ends.values)
    for k in event_positions(column, ends, censored, notes):
        known = match(ends.values[k], occupied.values)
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
