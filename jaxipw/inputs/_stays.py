"""`read_stays`: multi-state data in long form, with one row for each stay in a state."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw._util.text import is_code, listing, show
from jaxipw.inputs._columns import Column, Mask, RowNames
from jaxipw.inputs._labels import (
    Codes,
    event_positions,
    namesakes,
    no_events,
    read_ids,
    read_labels,
    read_outcomes,
    too_many,
)
from jaxipw.inputs._request import TableRequest, describe_missing, open_request
from jaxipw.inputs._subjects import Subjects, read_baseline, read_counted
from jaxipw.inputs._target import open_target
from jaxipw.inputs._times import NO_TIES, Ties, read_interval, refuse_empty

_PER_STAY = ("id", "start", "stop", "state", "event")
_ROUNDING = 1e-14  # a start and a stop that were computed apart can differ in their last digits


@dataclass(frozen=True, eq=False)
class Stays:
    """The stays, sorted by subject and then by time. Each begins where the last one ended.

    Attributes:
        subject: Positions in the subjects' index.
        start: When the stay began, or came under observation.
        stop: When it ended. Only a censored stay can end as it starts.
        state: The state occupied, as a position in `states`.
        next_state: The state entered at `stop`, or -1 if the stay was censored.
        states: The user's labels: initial states, then others as reached, absorbing ones last.
        time_unit: "days" if the times were durations, and None if they were numbers.
        ties: The near ties among the times, which are merged.
        as_given: The stays before that, if there were any and the stays were valid without it.
    """

    subject: Int[np.ndarray, " stay"]
    start: Float[np.ndarray, " stay"]
    stop: Float[np.ndarray, " stay"]
    state: Int[np.ndarray, " stay"]
    next_state: Int[np.ndarray, " stay"]
    states: tuple[Any, ...]
    time_unit: str | None
    ties: Ties = NO_TIES
    as_given: "Stays | None" = None

    def unmerged(self) -> "Stays":
        return replace(self.as_given or self, ties=NO_TIES)

    def agrees(self, others: "Stays", chosen: Mask) -> bool:
        rows = chosen[others.subject]
        return self.states == others.states and all(
            np.array_equal(getattr(self, name), getattr(others, name)[rows])
            for name in ("start", "stop", "state", "next_state")
        )


def read_stays(
    data: Any,
    *,
    id: Any,
    start: Any,
    stop: Any,
    state: Any,
    event: Any,
    treatment: Any,
    covariates: Any = None,
    censored: Any = 0,
    reference: Any = None,
    known_propensity: Any = None,
    known_weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    missing: str = "raise",
    target: Any = None,
    without: Mask | None = None,
) -> tuple[Subjects, Stays]:
    """Check multi-state data and turn them into arrays. The options are `jaxipw.fit_multistate`'s.

    Raises:
        InputError: The data or options cannot be used. The message names the column and subjects.
    """
    required = dict(
        zip(_PER_STAY, (id, start, stop, state, event), strict=True), treatment=treatment
    )
    optional = {
        "known_propensity": known_propensity,
        "known_weights": known_weights,
        "sampling_weights": sampling_weights,
        "cluster": cluster,
    }

    def read(request: TableRequest) -> tuple[Subjects, Stays]:
        stays = _read_stays(request)
        _gather(request)
        subjects = read_baseline(request, reference)
        if not np.any(stays.next_state >= 0):
            raise no_events(
                request["event"], request.censored, weighted=bool(request.weight_columns)
            )
        return replace(subjects, notes=tuple(request.notes)), stays

    request = open_request(data, required, optional, {"covariates": covariates}, missing, censored)
    request.target = open_target(target, request)
    grouped, owner = by_subject(request), np.full(len(request.index), -1)
    unnamed = request["id"].missing
    owner[slice(None) if unnamed is None else ~unnamed] = grouped.rows.subject
    subjects, stays = read_counted(grouped, read, without)
    return replace(subjects, stays=(request.index, owner)), stays


def by_subject(request: TableRequest) -> TableRequest:
    """Give each row its subject. From here on, a subject's rows are kept or left out together."""
    unnamed = request["id"].missing
    if unnamed is not None and (weightless := request.weightless()) is not None:
        request = request.only(~(unnamed & weightless))
    column = request["id"]
    if column.missing is not None:
        raise InputError(
            f"{describe_missing(column, column.missing)} A row with no id could be anyone's, so "
            "it cannot be dropped safely. Fill in the id, or remove that subject's rows."
        )
    if column.kind in ("date", "duration"):
        raise InputError(f"{column} holds {column.kind}s, but the subjects' ids are needed.")
    subject, ids = read_ids(column, request.notes)
    rows = RowNames(ids, "subject", subject)
    columns = {name: replace(each, rows=rows) for name, each in request.columns.items()}
    return replace(request, index=ids, columns=columns, kept=None)


def _read_stays(request: TableRequest) -> Stays:
    start, stop, unit = read_interval(request["start"], request["stop"])
    state, next_state, states = _read_states(request)
    given = Stays(request.rows.subject, start, stop, state, next_state, states, unit)
    ties = Ties.among(start, stop)
    merged = replace(given, start=ties.merge(start), stop=ties.merge(stop), ties=ties)
    stays = _as_paths(merged, request)
    if len(ties.moved):
        with suppress(InputError):
            return replace(stays, as_given=_as_paths(given, request))
    return stays


def _as_paths(stays: Stays, request: TableRequest) -> Stays:
    subject, start, stop = stays.subject, stays.start, stays.stop
    remedy = "A stay must have a positive length: move a tied transition a little earlier or later."
    # Censoring may come at time 0 or on the day of a transition, but not on the day of late entry.
    entered = np.full(len(request.rows.index), np.inf)
    np.minimum.at(entered, subject, start)
    may_be_empty = (stays.next_state < 0) & ((start == 0) | (start > entered[subject]))
    empty = np.where(may_be_empty, start > stop, start >= stop)
    refuse_empty(empty, request["start"], request["stop"], remedy)
    same = subject[1:] == subject[:-1]
    if not np.where(same, start[1:] > start[:-1], subject[1:] > subject[:-1]).all():
        order = np.lexsort((stop, start, subject))
        arrays = "subject", "start", "stop", "state", "next_state"
        stays = replace(stays, **{name: getattr(stays, name)[order] for name in arrays})
    _check_paths(stays, request)
    return _renumber(_join_pieces(stays))


def _check_paths(stays: Stays, request: TableRequest) -> None:
    """Each stay must begin when and where the subject's previous one ended."""
    follows = stays.subject[1:] == stays.subject[:-1]
    ended, began = stays.stop[:-1], stays.start[1:]
    apart = follows & ((np.abs(began - ended) > _ROUNDING * ended) | (stays.stop[1:] < ended))
    reached = np.where(stays.next_state < 0, stays.state, stays.next_state)[:-1]
    later = replace(request.rows, owner=stays.subject[1:])
    start, stop, state, event = (show(request.roles[role]) for role in _PER_STAY[1:])
    for bad, problem in (apart & (began < ended), "overlap"), (apart, "leave a gap"):
        if bad.any():
            raise InputError(
                f"The stays of {later.name(bad)} {problem}: one ends at {show(ended[bad][0])} and "
                f"the next starts at {show(began[bad][0])}. Each {start} must equal the {stop} of "
                "the subject's previous stay."
            )
    if (bad := follows & (stays.state[1:] != reached)).any():
        k = bad.argmax()
        how = "was censored in" if stays.next_state[k] < 0 else "led to"
        raise InputError(
            f"A stay of {later.name(bad)} starts in a state that the previous one did not reach: "
            f"it starts in {show(stays.states[stays.state[k + 1]])} after a stay that {how} "
            f"{show(stays.states[reached[k]])}. Check columns {state} and {event}, and that the "
            "censoring code is not also a state that can be entered."
        )


def _join_pieces(stays: Stays) -> Stays:
    """A censored stay that goes on in the next row is one stay, which a reset clock must know."""
    follows = np.append(False, stays.subject[1:] == stays.subject[:-1])
    first = ~(follows & np.roll(stays.next_state < 0, 1))
    last = np.roll(first, -1)
    return replace(
        stays,
        subject=stays.subject[first],
        start=np.where(follows, np.roll(stays.stop, 1), stays.start)[first],
        stop=stays.stop[last],
        state=stays.state[first],
        next_state=stays.next_state[last],
    )


def _renumber(stays: Stays) -> Stays:
    initial = stays.state[np.diff(stays.subject, prepend=-1) > 0]
    order = _natural_order(stays.state, stays.next_state, initial, len(stays.states))
    position = np.append(np.argsort(order), -1).astype(np.int32)
    states = tuple(stays.states[k] for k in order)
    return replace(
        stays, state=position[stays.state], next_state=position[stays.next_state], states=states
    )


def _gather(request: TableRequest) -> None:
    """Reduce the baseline columns to one row for each subject."""
    subject, ids = request.rows.subject, request.rows.index
    chosen = np.empty(len(ids), int)
    chosen[subject] = np.arange(len(subject))
    own = chosen[subject]
    per_stay = [request.roles[role] for role in _PER_STAY]
    for name, column in request.columns.items():
        if name not in per_stay and (changes := _changes(column, own, request.notes)).any():
            raise InputError(
                f"{column} changes between the stays of {column.rows.name(changes)}. Treatment, "
                "covariates, weights and clusters are those at baseline: repeat that value on "
                "each of the subject's rows."
            )
    request.take(chosen, RowNames(ids, "subject"))


def _changes(column: Column, own: Codes, notes: list[str]) -> Mask:
    changes = column.values != column.values[own]
    if column.is_coded and changes.any():  # two spellings of one label are no change
        codes = read_labels(column, notes, check=lambda _: None).codes
        return codes != codes[own]
    return changes


def _read_states(request: TableRequest) -> tuple[Codes, Codes, tuple[Any, ...]]:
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
    label: Any, entered: Sequence[Any], occupied: Sequence[Any], request: TableRequest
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


def _natural_order(state: Codes, next_state: Codes, initial: Codes, size: int) -> list[int]:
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
