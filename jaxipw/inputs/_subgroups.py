"""A table divided by one of its columns, into parts that are read alike."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxipw._util import limits
from jaxipw._util.errors import InputError, gathering
from jaxipw.inputs._arms_and_events import read_outcomes
from jaxipw.inputs._column import Column, read_column
from jaxipw.inputs._counted import counted_part, read_counted
from jaxipw.inputs._follow_up import FollowUp, read_complete, request_for
from jaxipw.inputs._labels import Labels, match, read_labels
from jaxipw.inputs._messages import Mask, Rows, Values, count, listing, show
from jaxipw.inputs._request import Request, describe_missing
from jaxipw.inputs._subjects import Subjects
from jaxipw.inputs._table import Table
from jaxipw.inputs._variables import holds_levels

Reading = tuple[Subjects, FollowUp]

_NO_SUBGROUPS = "time", "event", "treatment"


class Divided(NamedTuple):
    whole: Subjects
    by: Hashable
    parts: dict[Any, Callable[[], Reading]]  # each of which may raise
    notes: list[str]


def read_subgroups(data: Any, by: Any, reference: Any, **columns: Any) -> Divided:
    """The whole is read first. That settles labels and types, and finds faults common to all."""
    request, table = request_for(data, **columns), Table(data)
    name = table.find(by, "by")
    for role in _NO_SUBGROUPS:
        if request.roles[role] == name:
            raise InputError(
                f"Column {show(name)} is the {role} column, so it cannot also define subgroups. "
                "Use only what was known before treatment."
            )
    column, notes = read_column(name, table.fetch([name])[1][name], request.rows), list[str]()
    known = _known(column, request.missing, notes)
    check = partial(_check_count, column)
    labels = read_labels(column.take(known, Rows(request.index[known])), notes, check)
    code = np.full(len(known), -1)
    code[known] = labels.codes
    with gathering():  # each part says what concerns it
        whole = read_counted(_part(request, known), partial(read_complete, reference))
    counted, _ = counted_part(_part(request, known))
    for covariate in {name for model in request.models.values() for name in model.columns}:
        as_levels = holds_levels(counted.columns[covariate])
        request.columns[covariate] = replace(request.columns[covariate], as_levels=as_levels)
    parts: dict[Any, Callable[[], Reading]] = {
        label: partial(_read_part, request, code == k, whole)
        for k, label in enumerate(labels.values)
    }
    return Divided(whole[0], name, parts, notes)


def _known(column: Column, rule: str, notes: list[str]) -> Mask:
    if column.missing is None:
        return np.ones(len(column.values), bool)
    problem = describe_missing(column, column.missing)
    if rule == "raise" or column.missing.all():
        raise InputError(
            f"{problem} Fill them in, give them a label of their own, or set missing to 'drop' to "
            "leave out those rows."
        )
    notes.append(f"{problem} Those rows are in no subgroup, and are dropped.")
    return ~column.missing


def _check_count(column: Column, values: Values) -> None:
    if not 2 <= len(values) <= limits.MAX_SUBGROUPS:
        raise InputError(
            f"{column} has {count(len(values), 'distinct value')} ({listing(values, 3)}), but "
            f"there must be from 2 to {limits.MAX_SUBGROUPS} subgroups. Choose another column, or "
            "group its values."
        )


def _part(request: Request, chosen: Mask) -> Request:
    """As if the table had only those rows."""
    return replace(request.only(chosen), index=request.index[chosen], kept=None)


def _read_part(request: Request, chosen: Mask, whole: Reading) -> Reading:
    read = partial(_in_labels_of, whole)
    subjects, follow_up = read_counted(_part(request, chosen), read)
    return replace(subjects, within=(request.index, np.flatnonzero(chosen))), follow_up


def _in_labels_of(whole: Reading, request: Request) -> Reading:
    """With the reference arm and all the causes of the whole. Nobody need be censored."""
    arms, causes = whole[0].arms, whole[1].causes
    ends = read_outcomes(request["event"], limits.MAX_CAUSES, "cause", []).values
    seen = [code for code in request.censored if match(code, ends) is not None]
    if len(seen) == len(ends):
        raise InputError("Nobody in it has an event, so it has no effect to estimate.")
    treatments = read_labels(request["treatment"], [], lambda _: None).values
    if match(arms[0], treatments) is None:
        raise InputError(f"Nobody in it is in the reference arm, {show(arms[0])}.")
    subjects, follow_up = read_complete(arms[0], replace(request, censored=seen))
    if absent := [arm for arm in arms if match(arm, subjects.arms) is None]:
        notes = *subjects.notes, f"Nobody is in arm {listing(absent)}, so it has no estimates."
        subjects = replace(subjects, notes=notes)
    codes = [0, *(1 + _position(cause, causes) for cause in follow_up.causes)]
    status = Labels(follow_up.status, tuple(codes)).recode(codes)
    own_arms = tuple(arms[_position(arm, arms)] for arm in subjects.arms)
    return replace(subjects, arms=own_arms), replace(follow_up, status=status, causes=causes)


def _position(label: Any, labels: tuple[Any, ...]) -> int:
    if (found := match(label, labels)) is None:
        raise InputError(f"Only rows without weight have the label {show(label)}.")
    return found
