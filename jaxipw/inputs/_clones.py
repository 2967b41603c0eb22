"""Treatment strategies, and the clones that follow them.

Each subject is copied into every strategy, once for each trial that they enter. A clone keeps its
periods until the first that differs from what its strategy requires. The pipeline takes each such
row for a subject who enters late, and each person for a cluster. So the clones of one person are
correlated in every variance, with no code of their own.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxipw._util import limits
from jaxipw._util.errors import InputError, warn
from jaxipw._util.host import Background
from jaxipw._util.text import listing, show
from jaxipw.inputs._columns import Mask, RowNames, Table, as_series, read_column
from jaxipw.inputs._design import DesignMatrix, make_design
from jaxipw.inputs._follow_up import FollowUp, Span
from jaxipw.inputs._labels import Codes, factorise, find_arm, match
from jaxipw.inputs._periods import Periods
from jaxipw.inputs._subjects import Subjects
from jaxipw.inputs._times import Ties, as_length

FREE = -1  # in place of a required treatment
_ROUNDING = 1e-9
_NEARLY = 0.1  # of the time between two decisions
_MANY, _SHARE = 10, 0.1  # the clones for whom nobody stands, and their share, from which to warn

Places = Int[np.ndarray, " row"]


@dataclass(frozen=True)
class StartWithin:
    grace: Any
    value: Any
    stay: bool


def start_within(grace: Any, value: Any, stay: bool = True) -> StartWithin:
    """A strategy for `fit_strategies`: start a treatment within a grace period.

    Subjects are free until they first take it. Whoever has not yet done so must start at the last
    decision time that is at or before the end of the period.

    Args:
        grace: The length of the period, in the unit of the data's times or as a duration.
        value: The treatment.
        stay: Whether they must then stay on it. Otherwise they are free again.

    Examples:
        >>> import jaxipw
        >>> jaxipw.start_within(6, 1)
        StartWithin(grace=6, value=1, stay=True)
    """
    if not isinstance(stay, bool | np.bool_):
        raise InputError(f"stay must be True or False, not {stay!r}.")
    as_length(grace, "days", "The grace period", may_be_zero=True)
    return StartWithin(grace, value, bool(stay))


class Decision(NamedTuple):
    """The periods on which one model is fitted, as subjects whose arms are what happened."""

    model: str  # "propensity" or "censoring"
    given: Any  # the treatment before, or for loss that in the period. None for first rows
    periods: Places
    subjects: Subjects


class Followed(NamedTuple):
    """Periods of clones, in order within each clone."""

    arm: Codes
    trial: Places
    period: Places
    entry: Float[np.ndarray, " row"]  # on the trial's clock
    is_required: Mask
    before: Places  # the clone's previous row among those that follow their strategy, or -1


@dataclass(frozen=True, eq=False)
class Protocol:
    periods: Periods
    rules: dict[Any, str]  # each strategy in words
    before: Any
    decisions: dict[str, Decision]
    rows: Followed  # which are the subjects of the pipeline
    leaving: Followed  # the first period in which each clone did not follow its strategy
    first_period: Int[np.ndarray, " trial"]
    first_required: Int[np.ndarray, "arm trial"]
    sample: Subjects  # those rows, and then one for each person, whose weight the models take

    @property
    def has_trials(self) -> bool:
        return self.periods.eligible is not None

    @property
    def person(self) -> Places:
        return self.periods.subject[self.rows.period]


class _Trials(NamedTuple):
    """Every period of every trial, before any strategy cuts it short."""

    first: Int[np.ndarray, " trial"]  # among the periods
    opening: Int[np.ndarray, " trial"]  # among these rows
    trial: Places
    period: Places
    origin: Float[np.ndarray, " row"] | float

    def so_far(self, marked: Mask) -> Places:
        """How many of its trial's rows before each are marked."""
        earlier = np.cumsum(marked, dtype=np.int32) - marked
        return earlier - earlier[self.opening][self.trial]


def read_clones(
    data: Any, periods: Periods, strategies: Any, before: Any, reference: Any
) -> tuple[Subjects, FollowUp]:
    strategies = _ordered(strategies, reference)
    trials, previous = _trials(periods, len(strategies)), _previous(periods, before)
    treated = periods.treatment.codes[trials.period]
    entry = periods.decision_times[periods.step[trials.period]] - trials.origin
    ties = Ties.among(
        None, pd.unique(np.append(entry, periods.stop[trials.period] - trials.origin))
    )
    entry, first_required, rules, n_rows = ties.merge(entry), [], {}, 0
    following: list[Followed] = []
    leaving: list[Followed] = []
    notes: list[str] = []
    for arm, (name, strategy) in enumerate(strategies.items()):
        required, rules[name] = _required(name, strategy, data, periods, trials, notes)
        deviates = (required != FREE) & (required != treated)
        has_followed = trials.so_far(deviates) == 0
        stays, goes = (np.flatnonzero(has_followed & x) for x in (~deviates, deviates))
        _check_possible(name, periods, previous, trials.period[goes], required[goes], len(stays))
        places = np.arange(len(stays)), np.searchsorted(stays, goes)
        for found, chosen, place in zip((following, leaving), (stays, goes), places, strict=True):
            trial = trials.trial[chosen]
            last = np.where(chosen == trials.opening[trial], -1, n_rows + place - 1)
            own = trials.period[chosen], entry[chosen], required[chosen] != FREE, last
            found.append(Followed(np.full(len(chosen), arm, np.int32), trial, *own))
        notes += _unmatched(name, periods, previous, following[-1], leaving[-1], required[goes])
        first_required.append(required[trials.opening])
        n_rows += len(stays)
    rows, left = (
        Followed(*map(np.concatenate, zip(*x, strict=True))) for x in (following, leaving)
    )
    for note in notes:
        warn(note)
    sample = _sample(periods, rows, tuple(strategies))
    sample = replace(sample, notes=(*sample.notes, *notes))
    protocol = Protocol(
        periods=periods,
        rules=rules,
        before=before,
        decisions=_decisions(periods, previous),
        rows=rows,
        leaving=left,
        first_period=trials.first,
        first_required=np.stack(first_required),
        sample=sample,
    )
    return _first_rows(sample, len(rows.arm), protocol), _follow_up(protocol, ties)


def _ordered(strategies: Any, reference: Any) -> dict[Any, Any]:
    if not (isinstance(strategies, Mapping) and 2 <= len(strategies) <= limits.MAX_ARMS):
        raise InputError(
            f"strategies must be a dict of from 2 to {limits.MAX_ARMS} names, each with its rule, "
            'as in {"never": 0, "always": 1}.'
        )
    first = list(strategies)[find_arm(reference, list(strategies))]
    return {first: strategies[first], **strategies}


def _trials(periods: Periods, n_strategies: int) -> _Trials:
    opens = periods.step == 0 if periods.eligible is None else periods.eligible
    first = np.flatnonzero(opens).astype(np.int32)
    lengths = np.flatnonzero(periods.is_last)[periods.subject[first]] - first + 1
    what = "The rows of all trials, times the strategies,"
    remedy = "Use a longer every=, fewer strategies, or a sample of the eligible rows."
    limits.at_most(limits.MAX_PERIODS, int(lengths.sum()) * n_strategies, what, remedy)
    opening = (lengths.cumsum() - lengths).astype(np.int32)
    rows = np.arange(lengths.sum(), dtype=np.int32)
    if periods.eligible is None:
        return _Trials(first, opening, periods.subject, rows, 0.0)
    trial = np.repeat(np.arange(len(first), dtype=np.int32), lengths)
    origin = periods.decision_times[periods.step[first]][trial]
    return _Trials(first, opening, trial, rows + (first - opening)[trial], origin)


def _previous(periods: Periods, before: Any) -> Codes:
    """The treatment before each period. For first periods it may be one past the last code."""
    values = periods.treatment.values
    first = len(values) if before is None else match(before, values)
    if first is None:
        raise InputError(
            f"before must be one of the treatments, {listing(values)}, not {before!r}."
        )
    return np.where(periods.step == 0, first, np.roll(periods.treatment.codes, 1))


def _required(
    name: Any, strategy: Any, data: Any, periods: Periods, trials: _Trials, notes: list[str]
) -> tuple[Codes, str]:
    """In each row of the trials, and in words."""
    if isinstance(strategy, StartWithin):
        return _within_grace(name, strategy, periods, trials, notes)
    if callable(strategy):
        title = getattr(strategy, "__name__", "<lambda>").replace("<lambda>", "given as a function")
        return _by_rule(name, strategy, data, periods)[trials.period], f"follow the rule {title}"
    code = _code_of(name, strategy, periods)
    return np.full(
        len(trials.period), code, np.int8
    ), f"always take treatment {periods.treatment.values[code]}"


def _code_of(name: Any, value: Any, periods: Periods) -> int:
    if not pd.api.types.is_scalar(value) or pd.isna(value):
        raise InputError(
            f"The strategy {show(name)} must be a treatment, the result of start_within, or a "
            f"function of the rows, not {show(value)}."
        )
    if (code := match(value, periods.treatment.values)) is None:
        raise InputError(
            f"The strategy {show(name)} requires the treatment {show(value)}, which nobody had. "
            f"Column {show(periods.people.columns['treatment'])} has "
            f"{listing(periods.treatment.values)}."
        )
    return code


def _within_grace(
    name: Any, strategy: StartWithin, periods: Periods, trials: _Trials, notes: list[str]
) -> tuple[Codes, str]:
    code, times = _code_of(name, strategy.value, periods), periods.decision_times
    grace = as_length(strategy.grace, periods.time_unit, "The grace period", may_be_zero=True)
    takes, step = periods.treatment.codes[trials.period] == code, periods.step[trials.period]
    last = np.searchsorted(times, trials.origin + grace + _ROUNDING * times[-1], "right") - 1
    has_started = trials.so_far(takes) > 0
    is_due = (step == last) & ~has_started
    if is_due.any() and not takes[is_due].any():
        raise InputError(
            f"Under the strategy {show(name)}, nobody starts at the end of the grace period, so "
            f"nobody can stand for those who are still waiting then: "
            f"{periods.name(trials.period[is_due])}. Use a coarser every=, or another period."
        )
    if (is_early := is_due & (trials.origin + grace >= periods.stop.max())).any():
        notes.append(
            f"Under the strategy {show(name)}, the grace period runs past the end of the data for "
            f"{periods.name(trials.period[is_early])}. They must start by the last decision time."
        )
    required = np.where(is_due | (has_started & strategy.stay), code, FREE).astype(np.int8)
    length = f"{grace:g} {periods.time_unit or 'units of time'}"
    deadline, after = (np.append(times, np.inf)[k] - trials.origin for k in (last, last + 1))
    if (latest := np.max(deadline)) < grace - _ROUNDING * times[-1]:
        length += f" (so by the decision at {latest:g})"
    if (is_near := np.ravel(after - grace < _NEARLY * (after - deadline))).any():
        due, missed = (np.ravel(x)[is_near.argmax()] for x in (deadline, after))
        notes.append(
            f"Under the strategy {show(name)}, the grace period of {grace:.10g} ends just before "
            f"the decision at {missed:.10g}, so treatment must start by the one at {due:g}. If the "
            "later one is meant, lengthen the period."
        )
    then = "and stay on it" if strategy.stay else "and be free after that"
    return required, f"start treatment {periods.treatment.values[code]} within {length}, {then}"


def _by_rule(name: Any, rule: Any, data: Any, periods: Periods) -> Codes:
    """The rule sees every column of the periods, in order, as a pandas frame."""
    if not isinstance(data, pd.DataFrame):
        index, columns = (table := Table(data)).fetch(table.names)
        data = pd.DataFrame({k: x.array for k, x in columns.items()}, index)
    rows, title = data.take(periods.source).reset_index(drop=True), f"The strategy {show(name)}"
    for column, values in periods.ends.items():
        rows[column] = _in_zone(values, getattr(rows[column].dtype, "tz", None))
    is_moved = not np.array_equal(periods.source, np.arange(len(data)))
    has_own_table = is_moved and _reads_another_table(rule, rows, periods, len(data))
    try:
        found = rule(rows)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{title} raised {type(error).__name__}: {error}") from error
    if isinstance(found, pd.Series) and found.equals(data.get(found.name)):
        found = found.array.take(periods.source)  # a column of the input, and not of these rows
    elif has_own_table:
        raise InputError(
            f"{title} computes from your own table, whose rows differ in order or number from "
            "those that it is given. Use only the function's argument, which has all the columns."
        )
    if isinstance(found, pd.Series) and not found.index.equals(rows.index):
        if not (found.index.is_unique and rows.index.isin(found.index).all()):
            raise InputError(f"{title} returns a Series whose index is not that of the rows.")
        found = found.reindex(rows.index)
    series = as_series(found, f"What the strategy {show(name)} returns")
    if len(series) != len(rows):
        raise InputError(f"{title} returns {len(series):,} values for {len(rows):,} rows.")
    column = read_column(name, series, RowNames(periods.input_index.take(periods.source)))
    known = np.ones(len(rows), bool) if column.missing is None else ~column.missing
    required = np.full(len(rows), FREE, np.int8)
    if known.any():
        codes, used = factorise(column.values[known])
        labels = (column.levels[k] for k in used) if column.is_coded else used.tolist()
        required[known] = np.array([_code_of(name, label, periods) for label in labels])[codes]
    return required


def _in_zone(values: Any, zone: Any) -> Any:
    if not isinstance(values, pd.DatetimeIndex):
        return values
    if values.tz is not None:
        return values.tz_convert(zone)
    return values.tz_localize(zone, np.ones(len(values), bool), "shift_forward")


def _reads_another_table(rule: Any, rows: pd.DataFrame, periods: Periods, n_input: int) -> bool:
    """Given the first subject alone, such a rule still has a value for each row of the input."""
    first = rows.iloc[: np.searchsorted(periods.subject, 1)].copy()
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # it may need more rows
        return len(first) < n_input <= len(rule(first))
    return False


def _unmatched(
    name: Any, periods: Periods, previous: Codes, rows: Followed, left: Followed, required: Codes
) -> Iterator[str]:
    """Of the first decision at which many leave, and only clones unlike them go on."""
    times, when = np.unique(left.entry, return_inverse=True)
    if not len(times):
        return
    values, at = periods.treatment.values, pd.Index(times).get_indexer(rows.entry)
    seen = np.zeros((len(times) + 1, len(values) + 1, len(values)), bool)  # -1 is any other time
    bound = rows.period[rows.is_required]
    seen[at[rows.is_required], previous[bound], periods.treatment.codes[bound]] = True
    is_alone = ~seen[when, previous[left.period], required]
    alone, going_on = np.bincount(when, is_alone), np.bincount(at + 1, minlength=len(seen))[1:]
    if (is_bad := (going_on > 0) & (alone >= np.maximum(_MANY, _SHARE * going_on))).any():
        first = is_bad.argmax()
        yield (
            f"Under the strategy {show(name)}, nobody stands for "
            f"{periods.name(left.period[is_alone & (when == first)])}, who leave it at time "
            f"{times[first]:g}: no one with their previous treatment does what it requires then. "
            "Later estimates leave out people like them. Report earlier times, or change the rule."
        )


def _check_possible(
    name: Any, periods: Periods, previous: Codes, left: Places, required: Codes, n_rows: int
) -> None:
    """Those who leave need someone to stand for them, who had the same treatment before."""
    values = periods.treatment.values
    seen = np.zeros((len(values) + 1, len(values)), bool)
    seen[previous, periods.treatment.codes] = True
    if (alone := ~seen[previous[left], required]).any():
        had, wanted = previous[left][alone][0], required[alone][0]
        when = "in a first row" if had == len(values) else f"after {show(values[had])}"
        raise InputError(
            f"The strategy {show(name)} requires the treatment {show(values[wanted])} {when}, "
            f"which nobody had. So nobody can stand for {periods.name(left[alone])}. Leave them "
            "free there, or mark as eligible only those who could follow every strategy."
        )
    if not n_rows:
        raise InputError(f"Nobody follows the strategy {show(name)}, even for one period.")


def _decisions(periods: Periods, previous: Codes) -> dict[str, Decision]:
    """A model is needed only where more than one thing happened."""
    treatment, values = periods.treatment, periods.treatment.values
    groups = [
        ("propensity", given, previous == code, treatment.codes, values)
        for code, given in enumerate([*values, None])
    ]
    if "censoring" in periods.designs:
        may_leave = (periods.status == 0) & (periods.step < len(periods.decision_times) - 1)
        groups += [
            (
                "censoring",
                given,
                may_leave & (treatment.codes == code),
                periods.is_last,
                ("stays", "lost"),
            )
            for code, given in enumerate(values)
        ]
    found = {}
    for number, (model, given, chosen, outcome, labels) in enumerate(groups):
        rows = np.flatnonzero(chosen)
        arm, seen = factorise(outcome[rows].astype(np.int32)) if len(rows) else (rows, rows)
        if len(seen) > 1:
            option = "covariates" if model == "propensity" else model
            whole = periods.designs[option].take(rows)
            design = make_design(option, (whole.names, whole.columns), whole.makings, None, [])
            arms, index = tuple(labels[k] for k in seen), pd.RangeIndex(len(rows))
            own: dict[str, Any] = {"index": index, "arm": arm, "arms": arms, "design": design}
            subjects = replace(periods.people, case_weight=None, cluster=None, **own)
            found[f"{number:03d} {model}"] = Decision(model, given, rows, subjects)
    if not any(each.model == "propensity" for each in found.values()):
        raise InputError(
            "Those who had the same treatment before all have the same one next, so there is "
            "nothing to compare. Check the treatment column and before=."
        )
    return found


def _sample(periods: Periods, rows: Followed, arms: tuple[Any, ...]) -> Subjects:
    people = periods.people
    person = np.append(periods.subject[rows.period], np.arange(len(people.arm), dtype=np.int32))
    is_clustered = people.cluster is not None
    return replace(
        people,
        index=people.index.take(person),
        arm=np.pad(rows.arm, (0, len(people.arm))),
        arms=arms,
        design=DesignMatrix.of_intercept(len(person)),
        case_weight=None if people.case_weight is None else people.case_weight[person],
        cluster=person if people.cluster is None else people.cluster[person],
        cluster_labels=people.cluster_labels if is_clustered else people.index,
        n_clusters=people.n_units,
    )


def _first_rows(sample: Subjects, n: int, protocol: Protocol) -> Subjects:
    arrays = {name: getattr(sample, name) for name in ("index", "arm", "case_weight", "cluster")}
    cut: dict[str, Any] = {
        name: None if values is None else values[:n] for name, values in arrays.items()
    }
    return replace(sample, design=DesignMatrix.of_intercept(n), protocol=protocol, **cut)


def _follow_up(protocol: Protocol, ties: Ties) -> FollowUp:
    periods, rows = protocol.periods, protocol.rows
    exit, status = periods.stop[rows.period], periods.status[rows.period]
    if protocol.has_trials:
        exit = exit - periods.decision_times[periods.step[protocol.first_period]][rows.trial]
    if not status.any():
        raise InputError("Nobody has an event while following a strategy, so no curve moves.")
    span = Span(rows.entry if rows.entry.any() else None, ties.merge(exit), ties)
    merged = Background(lambda: span, size=0)
    return FollowUp(span, merged, status, periods.causes, None, None, periods.time_unit)
