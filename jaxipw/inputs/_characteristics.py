"""Further columns that describe a fit's subjects, matched to them and allowed to have gaps."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import label_key, listing, show
from jaxipw.inputs._columns import Column, Mask, RowNames, Table, read_column
from jaxipw.inputs._design import Variable, is_best_tabulated, read_variable
from jaxipw.inputs._labels import Labels, match
from jaxipw.inputs._subjects import Subjects, positive

Places = Int[np.ndarray, " subject"]

_NOT_AT_BASELINE = "treatment", "time", "event", "id", "start", "stop", "state"
_MANY_VALUES = 20  # which two columns will not have in common, each as often, by chance


class Characteristic(NamedTuple):
    values: Variable  # of the subjects for whom it is known
    missing: Mask | None = None


def read_characteristics(
    data: Any, subjects: Subjects, seen: dict[Hashable, Variable]
) -> dict[Hashable, Characteristic]:
    """The columns of a table that has the index of the fit's input or, with states, the ids.

    `seen` holds the columns that the fit has read, which can show that the rows are other ones.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    table, roles = Table(data), subjects.columns
    if not table.names:
        raise InputError("data has no columns. Leave it out, or give the variables to describe.")
    index, fetched = table.fetch([table.find(name, "data") for name in table.names])
    columns = {name: read_column(name, series, RowNames(index)) for name, series in fetched.items()}
    if subjects.stays is None:
        place, stays = _places(index, subjects, _has_labels(data)), None
    else:
        place, stays = _of_stays(index, columns.pop(roles["id"], None), subjects, _has_labels(data))
    if roles["treatment"] in columns:
        _check_arms(columns[roles["treatment"]], place, subjects)
    later = [roles[role] for role in _NOT_AT_BASELINE if roles.get(role, []) in list(columns)]
    notes, found = [], {}
    if later:
        notes.append(
            f"The baseline table leaves out {listing(later)}: the treatment, and what follows it."
        )
    active = positive(subjects.case_weight, subjects.known_weight)
    rows = np.arange(len(place)) if active is None else np.flatnonzero(active)
    own = {name: _comparable(values)[rows] for name, values in seen.items()}
    if moved := [name for name, each in columns.items() if _is_moved(each, place[rows], own)]:
        notes.append(
            f"Column {listing(moved)} of data holds the values that the fit had, but in other "
            "rows, so the baseline table may describe the wrong subjects. Give data the rows and "
            "the index of the fit's input."
        )
    if subjects.case_weight is not None:  # a row without weight borrows values, to add no level
        place = np.where(subjects.case_weight > 0, place, place[subjects.case_weight.argmax()])
    for name, column in columns.items():
        if name not in later:
            if stays is not None:
                _check_constant(column, stays)
            found[name] = _read(column, place, subjects, notes)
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


def _comparable(values: Variable) -> np.ndarray:
    """Numbers, or labels in a form that does not depend on their type or spelling."""
    if not isinstance(values, Labels):
        return values.astype(float)
    return pd.Series([*map(label_key, values.values), np.nan]).to_numpy()[values.codes]


def _is_moved(column: Column, place: Places, own: dict[Hashable, np.ndarray]) -> bool:
    """Whether a column holds one of the fit's in another order. A recoded one does not."""
    if column.kind == "date" or (column.is_coded and column.name not in own):
        return False
    every = _comparable(Labels(column.values, column.levels) if column.is_coded else column.values)
    known = np.ones(len(every), bool) if column.missing is None else ~column.missing
    given, is_known = every[place], known[place]
    if column.name not in own:
        alike = [x for x in own.values() if x.dtype == float and _is_renamed(given, x)]
        return bool(alike) and not any(np.array_equal(given, x) for x in alike)
    if np.array_equal(given[is_known], own[column.name][is_known]):
        return False
    # The fit may have had only some of the rows, or imputed values in place of the missing ones.
    needed, held = (pd.Series(x).value_counts() for x in (own[column.name], every[known]))
    lacking = needed - held.reindex(needed.index, fill_value=0)
    return bool(lacking.clip(lower=0).sum() <= np.count_nonzero(~known) < len(known) / 2)


def _is_renamed(given: np.ndarray, own: np.ndarray) -> bool:
    if given.max() != own.max() or len(pd.unique(own)) <= _MANY_VALUES:
        return False
    return np.array_equal(np.sort(given), np.sort(own))


def _read(column: Column, place: Places, subjects: Subjects, notes: list[str]) -> Characteristic:
    index = subjects.index
    missing = None if column.missing is None else column.missing[place]
    if missing is None or not missing.any():
        missing = None
    elif missing.all():
        return Characteristic(Labels(np.zeros(0, np.int32), ()), missing)
    else:
        place, index = place[~missing], index[~missing]
    known = column.take(place, RowNames(index))
    whole = known
    if subjects.within is not None:  # all subgroups must agree on the type
        has_value = np.ones(len(column.values), bool) if column.missing is None else ~column.missing
        whole = column.take(has_value, RowNames(column.rows.index[has_value]))
    known = replace(known, as_levels=is_best_tabulated(whole))
    return Characteristic(read_variable(known, None, notes), missing)
