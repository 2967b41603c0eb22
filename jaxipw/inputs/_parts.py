"""A table divided by one column, into subgroups or imputations that are read alike."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util import limits
from jaxipw._util.errors import InputError, gathering
from jaxipw._util.text import TEXT_MARK, Values, count, listing, show
from jaxipw.inputs._columns import Column, Mask, RowNames, Table, read_column
from jaxipw.inputs._design import holds_levels, is_best_tabulated
from jaxipw.inputs._follow_up import FollowUp, read_complete, request_for
from jaxipw.inputs._labels import Labels, match, read_labels, read_outcomes
from jaxipw.inputs._request import TableRequest, describe_missing, open_request
from jaxipw.inputs._subjects import Subjects, read_counted
from jaxipw.inputs._target import open_target, within_subgroup

Reading = tuple[Subjects, FollowUp]

_NO_SUBGROUPS = "time", "event", "treatment"

_MODELS = "covariates", "censoring", "outcome"
_ROLES = (
    *("time", "event", "treatment", "entry", "id", "start", "stop", "state"),
    *("known_propensity", "known_weights", "sampling_weights", "cluster"),
)


def read_subgroups(
    data: Any, by: Any, reference: Any, target: Any = None, **columns: Any
) -> tuple[Subjects, Hashable, dict[Any, Callable[..., Reading]], list[str]]:
    """All the subjects, the column's name, a reader of each subgroup, which may raise, and notes.

    The whole is read first. That settles labels and types, and finds faults common to all.
    """
    request, table = request_for(data, **columns), Table(data)
    name = table.find(by, "by")
    for role in _NO_SUBGROUPS:
        if request.roles[role] == name:
            raise InputError(
                f"Column {show(name)} is the {role} column, so it cannot also define subgroups. "
                "Use only what was known before treatment."
            )
    request.target = open_target(target, request, by=name)
    column, notes = read_column(name, table.fetch([name])[1][name], request.rows), list[str]()
    known = _known(column, request.missing, notes)
    check = partial(_check_count, column)
    labels = read_labels(column.take(known, RowNames(request.index[known])), notes, check)
    code = np.full(len(known), -1)
    code[known] = labels.codes
    with gathering():  # each part says what concerns it
        whole = read_counted(request.part(known), partial(read_complete, reference))
    counted, _ = request.part(known).counted_part()
    for covariate in {name for model in request.models.values() for name in model.columns}:
        as_levels = holds_levels(counted.columns[covariate])
        request.columns[covariate] = replace(request.columns[covariate], as_levels=as_levels)
    parts: dict[Any, Callable[..., Reading]] = {
        label: partial(_read_part, request, name, label, code == k, whole)
        for k, label in enumerate(labels.values)
    }
    return whole[0], name, parts, notes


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


def _read_part(
    request: TableRequest,
    by: Hashable,
    label: Any,
    chosen: Mask,
    whole: Reading,
    without: Mask | None = None,
) -> Reading:
    part = replace(request.part(chosen), target=within_subgroup(request.target, by, label))
    subjects, follow_up = read_counted(part, partial(_in_labels_of, whole), without)
    return replace(subjects, within=(request.index, np.flatnonzero(chosen))), follow_up


def _in_labels_of(whole: Reading, request: TableRequest) -> Reading:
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


def split_imputations(
    frame: pd.DataFrame, name: Hashable, options: dict[str, Any], described: list[Hashable]
) -> dict[Any, pd.DataFrame]:
    """For a fit with these options, and a baseline table with the columns `described`."""
    labels = frame[name]
    most = min(len(frame) / 2, limits.MAX_IMPUTATIONS)
    if labels.isna().any() or not 2 <= labels.nunique() <= most:
        raise InputError(
            f"Column {show(name)} must put every row in one of 2 to {limits.MAX_IMPUTATIONS:,} "
            f"imputations, but has {labels.nunique():,} distinct values and "
            f"{labels.isna().sum():,} missing."
        )
    parts = {x: (labels == x).to_numpy(bool) for x in labels.drop_duplicates().tolist()}
    roles = {role: options[role] for role in _ROLES if role in options}
    models = {model: options.get(model) for model in _MODELS}
    request = open_request(frame, roles, {}, models, "raise", options.get("censored"), ("start",))
    further = [*described, *([Table(frame).find(options["by"], "by")] if "by" in options else [])]
    columns = [read_column(x, frame[x], request.rows) for x in further if x not in request.columns]
    _refuse_original([*(column for column, _ in request.holes), *columns], parts)

    judges = {x: is_best_tabulated for x in described if x not in request.roles.values()}
    judges |= {x: holds_levels for model in request.models.values() for x in model.columns}
    frame = frame.copy(deep=False)
    frame.attrs[TEXT_MARK] = frame.attrs.get(TEXT_MARK, []) + [
        x
        for x, judge in judges.items()
        if _is_disputed(read_column(x, frame[x], request.rows), judge, [*parts.values()])
    ]
    return {label: frame[rows] for label, rows in parts.items()}


def _refuse_original(columns: list[Column], parts: dict[Any, Mask]) -> None:
    """mice, Stata and SPSS save the data as observed beside the imputations."""
    gaps: dict[Any, list[Hashable]] = {}
    for column in columns:
        if (missing := column.missing) is None:
            continue
        counts = {label: np.count_nonzero(missing[rows]) for label, rows in parts.items()}
        *others, worst = sorted(counts, key=counts.__getitem__)
        # Gaps that were never imputed can vary too, where the rows differ between imputations.
        is_likely = worst in (0, next(iter(parts))) or counts[others[-1]] == 0
        if is_likely and counts[others[0]] == counts[others[-1]] < counts[worst]:
            gaps.setdefault(worst, []).append(column.name)
    for label, names in gaps.items():
        raise InputError(
            f"In imputation {show(label)}: Column {listing(names)} has missing values that the "
            "others have filled in, so this looks like the incomplete original. Leave the original "
            "out of the file, and keep in each imputation the rows that needed no imputing."
        )


def _is_disputed(column: Column, judge: Callable[[Column], bool], parts: list[Mask]) -> bool:
    """Whether the texts would be levels in the whole or in some parts, and numbers in others."""
    if column.kind != "text":
        return False
    known = np.ones(len(column.values), bool) if column.missing is None else ~column.missing
    samples = [known, *(known & rows for rows in parts)]
    return len({judge(column.take(rows, column.rows)) for rows in samples if rows.any()}) > 1
