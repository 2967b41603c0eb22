"""`read_subjects`: a table with one row for each subject, and at most one event in each row."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxipw._util import limits
from jaxipw._util.host import Background
from jaxipw.inputs._columns import Mask
from jaxipw.inputs._design import DesignMatrix
from jaxipw.inputs._labels import Codes, event_positions, no_events, read_outcomes, too_many
from jaxipw.inputs._request import TableRequest, open_request
from jaxipw.inputs._subjects import Subjects, is_part, positive, read_baseline, read_counted
from jaxipw.inputs._target import open_target, read_design
from jaxipw.inputs._times import NO_TIES, Ties, read_durations, read_interval, refuse_empty


class Span(NamedTuple):
    """When follow-up began and ended."""

    entry: Float[np.ndarray, " subject"] | None  # always before `time`
    time: Float[np.ndarray, " subject"]  # of the event or of censoring
    ties: Ties = NO_TIES

    def merged(self) -> "Span":
        ties = Ties.among(self.entry, self.time)
        entry = None if self.entry is None else ties.merge(self.entry)
        return Span(entry, ties.merge(self.time), ties)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """When and how each subject's follow-up ended.

    Attributes:
        as_given: The times in the table.
        merged: The same with near ties merged. That takes a sort, which runs beside other work.
        status: 0 if censored, and otherwise 1 plus a position in `causes`.
        causes: The user's labels of the events seen in rows of positive case weight.
        censoring: The covariates of the censoring model.
        outcome: The covariates of the hazard models.
        time_unit: "days" if the times were durations, and None if they were numbers.
    """

    as_given: Span
    merged: Background[Span]
    status: Int[np.ndarray, " subject"]
    causes: tuple[Any, ...]
    censoring: DesignMatrix | None
    outcome: DesignMatrix | None
    time_unit: str | None

    @property
    def time(self) -> Float[np.ndarray, " subject"]:
        return self.merged.result().time

    @property
    def entry(self) -> Float[np.ndarray, " subject"] | None:
        return self.merged.result().entry

    @property
    def ties(self) -> Ties:
        return self.merged.result().ties

    def unmerged(self) -> "FollowUp":
        return replace(self, merged=Background(lambda: self.as_given, size=0))

    def agrees(self, others: "FollowUp", chosen: Mask) -> bool:
        ends = [(self.time, others.time), (self.entry, others.entry), (self.status, others.status)]
        designs = (self.censoring, others.censoring), (self.outcome, others.outcome)
        return (
            self.causes == others.causes
            and all(b is None or np.array_equal(a, b[chosen]) for a, b in ends)  # type: ignore[arg-type]
            and all(is_part(*pair, chosen) for pair in designs)
        )


def read_subjects(
    data: Any,
    *,
    reference: Any = None,
    target: Any = None,
    without: Mask | None = None,
    **columns: Any,
) -> tuple[Subjects, FollowUp]:
    """Check competing-risks data and turn them into arrays. The options are `jaxipw.fit`'s.

    Raises:
        InputError: The data or options cannot be used. The message names the column and rows.
    """
    request = request_for(data, **columns)
    request.target = open_target(target, request)
    return read_counted(request, partial(read_complete, reference), without)


def request_for(
    data: Any,
    *,
    time: Any,
    event: Any,
    treatment: Any,
    covariates: Any = None,
    censored: Any = 0,
    known_propensity: Any = None,
    known_weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    entry: Any = None,
    censoring: Any = None,
    outcome: Any = None,
    missing: str = "raise",
) -> TableRequest:
    required = {"time": time, "event": event, "treatment": treatment}
    optional = {
        "known_propensity": known_propensity,
        "known_weights": known_weights,
        "sampling_weights": sampling_weights,
        "cluster": cluster,
        "entry": entry,
    }
    models = {"covariates": covariates, "censoring": censoring, "outcome": outcome}
    return open_request(data, required, optional, models, missing, censored)


def read_complete(reference: Any, request: TableRequest) -> tuple[Subjects, FollowUp]:
    if "entry" in request.roles:
        entry, time, unit = read_interval(request["entry"], request["time"])
    else:
        entry, (time, unit) = None, read_durations(request["time"])
    as_given = Span(entry, time)
    merged = Background(as_given.merged, len(time))
    subjects = read_baseline(request, reference)
    if entry is not None:
        span = merged.result()
        assert span.entry is not None
        remedy = "A subject must enter before follow-up ends: correct or remove those rows."
        refuse_empty(span.time <= span.entry, request["entry"], request["time"], remedy)
    active = positive(subjects.case_weight, subjects.known_weight)
    status, causes = read_status(request, positive(subjects.case_weight), active)
    designs = {
        option: read_design(request, model, active)
        for option, model in request.models.items()
        if option != "covariates"
    }
    censoring, outcome = designs.get("censoring"), designs.get("outcome")
    follow_up = FollowUp(as_given, merged, status, causes, censoring, outcome, unit)
    return replace(subjects, notes=tuple(request.notes)), follow_up


def read_status(
    request: TableRequest, sampled: Mask | None, active: Mask | None
) -> tuple[Codes, tuple[Any, ...]]:
    column = request["event"]
    labels = read_outcomes(column, limits.MAX_CAUSES, "cause", request.notes)
    events = event_positions(column, labels, request.censored, request.notes)
    if set(events).isdisjoint(labels.occurring(active)):
        raise no_events(column, request.censored, weighted=bool(request.weight_columns))
    events = sorted(set(events).intersection(labels.occurring(sampled)))
    causes = tuple(labels.values[k] for k in events)
    if len(causes) > limits.MAX_CAUSES:
        raise too_many(column, causes, limits.MAX_CAUSES, "cause")
    status = [events.index(k) + 1 if k in events else 0 for k in range(len(labels.values))]
    return labels.recode(status), causes
