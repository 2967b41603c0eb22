"""Further columns that describe a fit's subjects, matched to them and allowed to have gaps."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxipw._errors import InputError, warn
from jaxipw.inputs._column import Column, read_column
from jaxipw.inputs._labels import Labels, match
from jaxipw.inputs._messages import Mask, Rows, listing, show
from jaxipw.inputs._subjects import Subjects
from jaxipw.inputs._table import Table
from jaxipw.inputs._variables import Variable, read_levels, read_variable

Places = Int[np.ndarray, " subject"]

_NOT_AT_BASELINE = "treatment", "time", "event", "start", "stop", "state"


class Characteristic(NamedTuple):
    values: Variable  # of the subjects for whom it is known
    missing: Mask | None = None


def read_characteristics(data: Any, subjects: Subjects) -> dict[Hashable, Characteristic]:
    """The columns of a table that has the index of the fit's input or, with states, the ids."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    table, roles = Table(data), subjects.columns
    if not table.names:
        raise InputError("data has no columns. Leave it out, or give the variables to describe.")
    index, fetched = table.fetch([table.find(name, "data") for name in table.names])
    columns = {name: read_column(name, series, Rows(index)) for name, series in fetched.items()}
    if subjects.stays is None:
        place, stays = _places(index, subjects, _has_labels(data)), None
    else:
        place, stays = _of_stays(index, columns.pop(roles["id"], None), subjects, _has_labels(data))
    if roles["treatment"] in columns:
        _check_arms(columns[roles["treatment"]], place, subjects)
    later = [roles[role] for role in _NOT_AT_BASELINE if roles.get(role, []) in list(columns)]
    notes = [f"The baseline table leaves out {listing(later)}: the treatment, and what follows it."]
    notes, found = notes * bool(later), {}
    if subjects.case_weight is not None:  # a row without weight borrows values, to add no level
        place = np.where(subjects.case_weight > 0, place, place[subjects.case_weight.argmax()])
    for name, column in columns.items():
        if name not in later:
            if stays is not None:
                _check_constant(column, stays)
            found[name] = _read(column, place, subjects.index, notes)
    for note in notes:
        warn(note)
    return found


def _has_labels(data: Any) -> bool:
    columns = data.values() if isinstance(data, dict) else ()
    return isinstance(data, pd.DataFrame) or any(isinstance(x, pd.Series) for x in columns)


def _places(index: pd.Index, subjects: Subjects, has_labels: bool) -> Places:
    every, size = subjects.input_index, len(subjects.input_index)
    kept = np.arange(size) if subjects.kept is None else np.flatnonzero(subjects.kept)
    if index.equals(every) or (len(index) == size and not has_labels):
        return kept
    if subjects.within is not None:
        whole, rows = subjects.within
        if index.equals(whole) or (len(index) == len(whole) and not has_labels):
            return rows[kept]
        every, size = whole, len(whole)
    # Row numbers are in any longer table too, but need not mean the same subjects there.
    if not has_labels or (every.equals(pd.RangeIndex(size)) and len(index) > size):
        raise InputError(
            f"data has {len(index):,} rows, but the fit's input had {size:,}. Give the same rows."
        )
    if not (index.is_unique and every.is_unique):
        raise InputError(
            "The index of data differs from that of the fit's input, and one of them has repeated "
            "labels, so the rows cannot be matched. Give the same rows in the same order."
        )
    return _found(index, subjects)


def _found(labels: pd.Index, subjects: Subjects) -> Places:
    place = labels.get_indexer(subjects.index)
    if (place < 0).any():
        raise InputError(
            f"data has no row for {listing(subjects.index[place < 0])}. It must have the index of "
            "the fit's input or, for a multi-state fit, its ids."
        )
    return place


def _of_stays(
    index: pd.Index, ids: Column | None, subjects: Subjects, has_labels: bool
) -> tuple[Places, Int[np.ndarray, " row"]]:
    """The first row of each subject, and that of each row's subject."""
    assert subjects.stays is not None
    (rows, owner), labels = subjects.stays, subjects.input_index
    if ids is not None:
        if ids.missing is not None:
            raise InputError(
                f"{ids} has no value in {ids.rows.name(ids.missing)}. Fill in the ids."
            )
        values = np.array(ids.levels, object)[ids.values] if ids.is_coded else ids.values
        owner, labels = pd.factorize(values)
    elif index.name == labels.name or not (
        index.equals(rows) or (len(index) == len(rows) and not has_labels)
    ):
        # Row numbers can pass for ids only if subjects are numbered in the order of their stays.
        is_in_order = index.equals(labels) and pd.Index(pd.unique(owner)).is_monotonic_increasing
        if index.name != labels.name and index.dtype.kind in "iu" and not is_in_order:
            raise InputError(
                "data has neither the rows of the fit's input nor an index that is named for the "
                f"ids, so its subjects are unknown. Give it the id column, {show(labels.name)}."
            )
        owner, labels = pd.factorize(index)
    codes, first = np.unique(owner, return_index=True)
    first = first[codes >= 0]
    own_first = np.where(owner < 0, np.arange(len(owner)), first[owner])
    return first[_found(pd.Index(labels), subjects)], own_first


def _check_constant(column: Column, first: Int[np.ndarray, " stay"]) -> None:
    missing = np.zeros(len(first), bool) if column.missing is None else column.missing
    changed = (missing != missing[first]) | (~missing & (column.values != column.values[first]))
    if changed.any():
        raise InputError(
            f"{column} changes between the stays of one subject, in {column.rows.name(changed)}. "
            "Give its value at baseline."
        )


def _check_arms(column: Column, place: Places, subjects: Subjects) -> None:
    """The treatment, if it is there, shows whether the rows are the right ones."""
    for value in pd.unique(column.values[place])[: len(subjects.arms) + 1]:
        label = column.levels[value] if column.is_coded else value
        arm = match(label, subjects.arms)
        if arm is not None and np.any(subjects.arm[column.values[place] == value] != arm):
            raise InputError(
                f"Column {show(column.name)} of data is not the treatment that the fit had, so the "
                "rows do not line up. Give data the index of the fit's input."
            )


def _read(column: Column, place: Places, index: pd.Index, notes: list[str]) -> Characteristic:
    missing = None if column.missing is None else column.missing[place]
    if missing is None or not missing.any():
        missing = None
    elif missing.all():
        return Characteristic(Labels(np.zeros(0, np.int32), ()), missing)
    else:
        place, index = place[~missing], index[~missing]
    known = column.take(place, Rows(index))
    read = read_levels if known.values.dtype == bool else read_variable
    return Characteristic(read(known, None, notes), missing)
