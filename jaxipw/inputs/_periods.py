"""Long data whose treatment changes, as one row for each subject and decision time."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxipw._util import limits
from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import count, show
from jaxipw.inputs._columns import (
    Column,
    Floats,
    Mask,
    RowNames,
    Table,
    read_numbers,
    read_weights,
)
from jaxipw.inputs._covariates import ColumnList
from jaxipw.inputs._design import DesignMatrix
from jaxipw.inputs._follow_up import read_status
from jaxipw.inputs._labels import Codes, Labels, read_arms
from jaxipw.inputs._request import TableRequest, open_request
from jaxipw.inputs._stays import by_subject
from jaxipw.inputs._subjects import Subjects, read_clusters
from jaxipw.inputs._times import Ties, as_length, refuse_empty

_SOURCE = object()  # the name of a column that holds each row's place in the input
_ROUNDING, _NEARLY = 1e-9, 0.01  # of a period


@dataclass(frozen=True, eq=False)
class Periods:
    """Sorted by subject and then by time. Each subject's clock starts at their first row.

    Attributes:
        people: The subjects, with their weights and clusters. They have no arms.
        subject: Positions among the people.
        step: Positions among the decision times, at which the periods start.
        stop: The next decision time, or the end of the subject's follow-up.
        status: 0 unless the period ends in an event, and then 1 plus a position in `causes`.
        designs: Of "covariates" and of any "censoring", on all periods.
        eligible: Which open a trial, or None if each subject's first does.
        source: The row of the input whose values are in force.
        ends: For a rule to see, `start` and `stop` on the input's own scale, if the rows were cut.
    """

    people: Subjects
    subject: Int[np.ndarray, " period"]
    step: Int[np.ndarray, " period"]
    decision_times: Float[np.ndarray, " decision"]
    stop: Float[np.ndarray, " period"]
    treatment: Labels
    status: Int[np.ndarray, " period"]
    causes: tuple[Any, ...]
    designs: dict[str, DesignMatrix]
    eligible: Bool[np.ndarray, " period"] | None
    source: Int[np.ndarray, " period"]
    input_index: pd.Index
    time_unit: str | None
    every: float | None
    ends: dict[Hashable, Any]

    @property
    def is_last(self) -> Bool[np.ndarray, " period"]:
        return np.append(self.step[1:] == 0, True)

    def name(self, periods: Int[np.ndarray, " chosen"]) -> str:
        """The subjects of some periods, for a message."""
        return RowNames(self.people.index, "subject", self.subject[periods]).name(periods >= 0)


def read_periods(
    data: Any,
    required: dict[str, Any],
    optional: dict[str, Any],
    models: dict[str, Any],
    *,
    censored: Any,
    every: Any,
    missing: str,
) -> Periods:
    """Each dict maps an option of `fit_strategies` to what the user gave for it."""
    opened = open_request(data, required, optional, models, missing, censored, may_use=("start",))
    opened.columns[_SOURCE] = Column(_SOURCE, opened.rows, "number", np.arange(len(opened.index)))
    epoch = _count_days(data, opened)
    is_dated = epoch is not None
    whole = by_subject(opened)
    weightless, (request, dropped) = whole.weightless(), whole.counted_part()
    start, stop, unit = _sorted(request)
    opens = np.append(True, np.diff(request.rows.subject) > 0)
    origin = start[opens][request.rows.subject]
    start, stop = start - origin, stop - origin
    ties = Ties.among(None, pd.unique(np.append(start, stop)))
    start, stop = ties.merge(start), ties.merge(stop)
    status, causes = read_status(request, None, None)
    _check_paths(request, start, stop, status, opens)
    people = _people(request, opens, weightless)
    treatment, _ = read_arms(request["treatment"], None, request.notes)

    ends: dict[Hashable, Any] = {}
    eligible = _eligible(request["eligible"]) if "eligible" in request.roles else None
    if every is None:
        step = np.arange(len(start), dtype=np.int32)
        step -= step[opens][request.rows.subject]
        decision_times = _common_times(request, start, stop, step)
    else:
        every = as_length(every, unit, "every")
        rows, step, stop, status = _cut(request, start, stop, status, treatment.codes, every)
        decision_times, origin = every * np.arange(step.max() + 1), origin[rows]
        request.take(rows, replace(request.rows, owner=request.rows.subject[rows]))
        treatment = Labels(treatment.codes[rows], treatment.values)
        eligible = None if eligible is None else _in_force(eligible, rows, request.notes)
        start = decision_times[step]
        pairs = ("start", start), ("stop", stop)
        ends = {
            request.roles[role]: _as_given(x + origin, unit, epoch)
            for role, x in pairs
            if role in request.roles
        }
    if is_dated or every is not None:  # as a covariate, a date is the days since the first row
        values = start if is_dated else start + origin
        request.columns[request.roles["start"]] = replace(request["start"], values=values)
    parsed = {"covariates": ColumnList("covariates", ())} | request.models
    source = request.columns[_SOURCE].values
    names = RowNames(opened.index.take(source))
    designs = {
        option: model.design(request.columns, names, None, request.notes)
        for option, model in parsed.items()
    }
    notes = tuple(dict.fromkeys(filter(None, (dropped, *request.notes))))
    for note in notes:
        warn(note)
    return Periods(
        people=replace(people, notes=notes),
        subject=request.rows.subject,
        step=step,
        decision_times=decision_times,
        stop=stop,
        treatment=treatment,
        status=status,
        causes=causes,
        designs=designs,
        eligible=eligible,
        source=source,
        input_index=opened.index,
        time_unit=unit,
        every=every,
        ends=ends,
    )


def _count_days(data: Any, request: TableRequest) -> pd.Timestamp | None:
    """Turn any dates in `start` and `stop` into days, and give the moment that they count from.

    Rows that all start at local midnight are by the calendar, whose days stay whole when the clocks
    change. That moment then has no time zone.
    """
    columns = [request[role] for role in ("start", "stop") if role in request.roles]
    dates = [_dates(data, column) for column in columns]
    if all(each is None for each in dates):
        return None
    for column, own in zip(columns, dates, strict=True):
        if own is None:
            raise InputError(f"{column} holds no dates, but the other end of each row is a date.")
    zone, local = dates[0].dt.tz, dates[0].dt.tz_localize(None).dropna()
    epoch = pd.Timestamp(0, tz=None if local.equals(local.dt.normalize()) else "UTC")
    for column, own in zip(columns, dates, strict=True):
        moments = own if epoch.tz else own.dt.tz_convert(zone).dt.tz_localize(None)
        values = np.asarray((moments - epoch) / pd.Timedelta(days=1), float)
        request.columns[column.name] = replace(column, kind="duration", values=values, levels=())
    return epoch


def _dates(data: Any, column: Column) -> Any:
    """Text counts only in the form 2024-12-31, since no other can be read without a guess."""
    if column.kind == "date":
        series = Table(data).fetch([column.name])[1][column.name]
        is_period = isinstance(series.dtype, pd.PeriodDtype)
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            return series
        return pd.to_datetime(series.dt.to_timestamp() if is_period else series, utc=True)
    texts = pd.Series(column.levels, dtype=object).astype(str)
    if column.is_coded and len(texts) and texts.str.match(r"\d{4}-\d\d-\d\d").all():
        with suppress(ValueError):
            return pd.to_datetime(texts, format="ISO8601", utc=True).iloc[column.values]
    return None


def _as_given(times: Floats, unit: str | None, epoch: pd.Timestamp | None) -> Any:
    if unit is None:
        return times
    durations = pd.to_timedelta(np.round(times * 86_400_000).astype(np.int64), "ms")
    return durations if epoch is None else epoch + durations


def _read_end(column: Column) -> Floats:
    """As typed, one value at a time, so that a stop in single precision meets the next start."""
    values = read_numbers(column)
    ends = np.add(values, 0.0, dtype=float)
    if values.dtype == np.float32:
        for decimals in reversed(range(5)):
            typed = ends.round(decimals)
            ends = np.where(typed.astype(np.float32) == values, typed, ends)
    return ends


def _sorted(request: TableRequest) -> tuple[Floats, Floats, str | None]:
    """Put the rows in order, and give their ends. Without `stop`, a period is the shortest step."""
    subject, start = request.rows.subject, _read_end(request["start"])
    same = subject[1:] == subject[:-1]
    if not np.where(same, start[1:] >= start[:-1], subject[1:] > subject[:-1]).all():
        order = np.lexsort((start, subject))
        request.take(order, replace(request.rows, owner=subject[order]))
        start, same = start[order], np.diff(request.rows.subject) == 0
    unit = "days" if request["start"].kind == "duration" else None
    if "stop" not in request.roles:
        steps = np.diff(start)[same]
        return start, start + (steps[steps > 0].min() if steps.any() else 1), unit
    if (request["stop"].kind == "duration") != bool(unit):
        raise InputError(
            f"Only one of the columns {show(request.roles['start'])} and "
            f"{show(request.roles['stop'])} holds durations. Give both in the same form."
        )
    return start, _read_end(request["stop"]), unit


def _check_paths(
    request: TableRequest, start: Floats, stop: Floats, status: Codes, opens: Mask
) -> None:
    later, follows = replace(request.rows, owner=request.rows.subject[1:]), ~opens[1:]
    if "stop" in request.roles:
        remedy = "A row must have a positive length. Put an event at its stop."
        refuse_empty(stop <= start, request["start"], request["stop"], remedy)
    if (repeated := follows & (start[1:] == start[:-1])).any():
        raise InputError(
            f"There are repeated rows for {later.name(repeated)}: two start at the same time. "
            "Keep one of them."
        )
    lasting = "" if "stop" in request.roles else " Without stop=, every row lasts equally long."
    for bad, problem in (start[1:] < stop[:-1], "overlap"), (start[1:] > stop[:-1], "leave a gap"):
        if (bad := bad & follows).any():
            k = bad.argmax()
            raise InputError(
                f"The rows of {later.name(bad)} {problem}: counted from the subject's first row, "
                f"one ends at {stop[k]:g} and the next starts at {start[k + 1]:g}. Each must start "
                f"where the last ended.{lasting}"
            )
    if (too_late := follows & (status[:-1] > 0)).any():
        raise InputError(
            f"There are rows after an event for {later.name(too_late)}. Column "
            f"{show(request.roles['event'])} must hold a censored value in every row but a "
            "subject's last. Remove the rows after the first event, or give that value as "
            "censored= too."
        )


def _people(request: TableRequest, opens: Mask, weightless: Mask | None) -> Subjects:
    first, subject = np.flatnonzero(opens), request.rows.subject
    roles = {k: x for k, x in request.roles.items() if k in ("sampling_weights", "cluster")}
    rows, columns = RowNames(request.rows.index, "subject"), {}
    for name in roles.values():
        column = request.columns[name]
        if (changes := column.values != column.values[first][subject]).any():
            raise InputError(
                f"{column} changes between the rows of {column.rows.name(changes)}. Sampling "
                "weights and clusters belong to subjects: repeat one value on all their rows."
            )
        columns[name] = column.take(first, rows)
    own = replace(request, roles=roles, columns=columns)
    cluster, cluster_labels, n_clusters = read_clusters(own, None, None)
    return Subjects(
        index=rows.index,
        input_index=request.index,
        kept=request.kept,
        arm=np.zeros(len(first), np.int32),
        arms=(),
        reference_is_guessed=False,
        design=DesignMatrix.of_intercept(len(first)),
        case_weight=read_weights(own["sampling_weights"]) if "sampling_weights" in roles else None,
        known_weight=None,
        known_propensity=None,
        cluster=cluster,
        cluster_labels=cluster_labels,
        n_clusters=n_clusters,
        columns=request.roles,
        set_aside=weightless,
    )


def _common_times(request: TableRequest, start: Floats, stop: Floats, step: Codes) -> Floats:
    """A pooled model changes if one subject's row is split, so all must have the same rows."""
    times = np.sort(pd.unique(start))
    if (irregular := stop > np.append(times[1:], np.inf)[step]).any():
        # Those who are out of step are the fewer, whether they have a visit more or one less.
        time = times[step[irregular].min() + 1]
        spanning, starting = (start < time) & (time < stop), start == time
        odd = min(spanning, starting, key=np.count_nonzero)
        raise InputError(
            f"The rows are irregular: {time:g} after their first row, {starting.sum():,} subjects "
            f"start a row and {spanning.sum():,} are within one. See {request.rows.name(odd)}. "
            "Give every=, the time from one decision to the next, to cut all rows alike."
        )
    return times


def _cut(
    request: TableRequest, start: Floats, stop: Floats, status: Codes, treated: Codes, every: float
) -> tuple[Int[np.ndarray, " period"], Codes, Floats, Codes]:
    """For each period: the row that is in force at its start, its step, its stop and its status."""
    subject, (first, end) = (
        request.rows.subject,
        np.ceil(np.stack([start, stop]) / every - _ROUNDING),
    )
    is_last = np.append(np.diff(subject) > 0, True)
    end[is_last] = np.maximum(end[is_last], 1)
    what = f"The rows after cutting at every={every:g}"
    limits.at_most(limits.MAX_PERIODS, int(end[is_last].sum()), what, "Use a longer period.")
    rows = np.repeat(np.arange(len(start)), (end - first).astype(int))
    lengths = end[is_last].astype(int)
    step = (np.arange(len(rows)) - np.repeat(lengths.cumsum() - lengths, lengths)).astype(np.int32)
    stops, statuses = every * (step + 1.0), np.zeros(len(rows), np.int32)
    stops[lengths.cumsum() - 1], statuses[lengths.cumsum() - 1] = stop[is_last], status[is_last]
    between = (first - start / every > _ROUNDING)[1:] & (treated[1:] != treated[:-1])
    if number := int(np.count_nonzero(between)):
        request.notes.append(
            f"With every={every:g}, {count(number, 'change')} of treatment fell between decision "
            "times. Each counts from the next one, if it is still in force then."
        )
    request.notes.extend(_near_misses(start / every, every))
    return rows, step, stops, statuses


def _near_misses(start: Floats, every: float) -> Iterator[str]:
    """Rounding can put regular rows just after their decisions. `start` is counted in periods."""
    miss = start - start.round()
    is_off = np.abs(miss) > _ROUNDING
    is_near = is_off & (np.abs(miss) < _NEARLY) & (start > 0.5)
    if 2 * is_near.sum() > is_off.sum() and (late := start[is_near & (miss > 0)]).size:
        yield (
            f"Some rows start just after a decision time, as at {every * late[0]:.10g} against "
            f"{every * late[0].round():.10g}. The values of {count(len(late), 'such row')} count a "
            "whole period late. If rounding is the cause, give the times and every= in whole units."
        )


def _in_force(eligible: Mask, rows: Int[np.ndarray, " period"], notes: list[str]) -> Mask:
    """Like any other value, a mark holds at each decision time that its row covers."""
    pieces = np.bincount(rows, minlength=len(eligible))[eligible]
    if not pieces.any():
        raise InputError("No eligible row is in force at a decision time. Use a shorter every=.")
    if np.any(pieces != 1):
        notes.append(
            f"The {len(pieces):,} eligible rows open {count(int(pieces.sum()), 'trial')}: one at "
            f"each decision time that a row covers. {np.count_nonzero(pieces == 0):,} cover none."
        )
    return eligible[rows]


def _eligible(column: Column) -> Mask:
    if column.is_coded:
        truth = {"true": 1, "1": 1, "false": 0, "0": 0}
        values = np.array([truth.get(str(x).lower(), 2) for x in column.levels])[column.values]
    else:
        values = column.values if column.kind == "number" else np.full(len(column.values), 2)
    if (odd := (values != 0) & (values != 1)).any():
        raise InputError(
            f"{column} must be true or 1 in the rows that open a trial, and false or 0 in the "
            f"others, but holds something else in {column.rows.name(odd)}."
        )
    if not values.any():
        raise InputError(f"{column} marks no row as eligible.")
    return values == 1
