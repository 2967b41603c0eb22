"""Columns of labels (arms, causes, states, levels, ids) as codes, and options that name a label."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxipw._util.errors import InputError
from jaxipw.inputs._column import Column
from jaxipw.inputs._messages import Mask, Values, listing, show
from jaxipw.inputs._numbers import numbers
from jaxipw.inputs._spelling import (
    EXACT_INTEGERS,
    are_one_label,
    equal_as_numbers,
    is_code,
    label_key,
    numerals,
    plain_spellings,
)

Codes = Int[np.ndarray, " row"]

_DENSE_RANGE = 4096


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's position among the values that occur, in declared or else sorted order."""

    codes: Codes
    values: tuple[Any, ...]

    def occurring(self, active: Mask | None) -> list[int]:
        """The positions of the values that are seen in the active rows."""
        if active is None:
            return list(range(len(self.values)))
        return np.flatnonzero(np.bincount(self.codes[active])).tolist()

    def recode(self, positions: Sequence[int]) -> Codes:
        """The codes, with `positions[k]` in place of k."""
        if list(positions) == list(range(len(positions))):
            return self.codes
        return np.array(positions, np.int32).take(self.codes)

    def keep(self, order: Sequence[int]) -> "Labels":
        """Only these values, in this order. Rows with any other value join the first."""
        position = {old: new for new, old in enumerate(order)}
        codes = self.recode([position.get(old, 0) for old in range(len(self.values))])
        return Labels(codes, tuple(self.values[old] for old in order))


def factorise(values: np.ndarray) -> tuple[Codes, np.ndarray]:
    """Codes into the sorted distinct numbers. Small whole numbers are counted, not hashed."""
    low, high = values.min().item(), values.max().item()
    if -_DENSE_RANGE < low <= high < _DENSE_RANGE:
        codes = values.astype(np.int32)
        if values.dtype.kind != "f" or np.array_equal(codes, values):
            return _count(codes, int(low), int(high), bool if values.dtype == bool else int)
    codes, distinct = pd.factorize(values, sort=True)
    if distinct.dtype.kind == "f" and max(-low, high) < EXACT_INTEGERS and not (distinct % 1).any():
        distinct = distinct.astype(np.int64)  # a missing value is enough to turn 1 into 1.0
    return codes.astype(np.int32), distinct


def _count(codes: Codes, low: int, high: int, dtype: type) -> tuple[Codes, np.ndarray]:
    if low:
        codes -= low
    if high - low < 8:
        seen = np.array([k in (0, high - low) or (codes == k).any() for k in range(high - low + 1)])
    else:
        seen = np.bincount(codes) > 0
    if not seen.all():
        codes = (np.cumsum(seen, dtype=np.int32) - 1).take(codes)
    return codes, (np.flatnonzero(seen) + low).astype(dtype)


def namesakes(label: Any, values: Sequence[Any]) -> list[int]:
    """The positions of the values that differ from the label at most in type, case or spelling."""
    key = label_key(label)
    return [k for k, value in enumerate(values) if label_key(value) == key]


def match(wanted: Any, values: Sequence[Any]) -> int | None:
    """The position of the label that an option names, perhaps as text from the command line."""
    wanted = wanted.item() if getattr(wanted, "shape", None) == () else wanted
    for k, value in enumerate(values):
        if type(value) is type(wanted) and value == wanted:
            return k
    near = namesakes(wanted, values)
    if is_code(wanted):  # "0117" finds the number that a file made of it, but not the code "117"
        near = [k for k in near if not isinstance(values[k], str)]
    if len(near) > 1 and isinstance(number := label_key(wanted), float):
        written = numerals(values[k] for k in near)
        for plain in [wanted] if isinstance(wanted, str) else plain_spellings(number):
            if plain in written:
                return near[written.index(plain)]
    if len(near) > 1:
        raise InputError(
            f"{show(wanted)} could be any of the labels {listing([values[k] for k in near])}. "
            "Write it as text, exactly as it is in the data."
        )
    return near[0] if near else None


def _order(label: Any) -> tuple[int, Any, str]:
    key = label_key(label)
    return (0, key, str(label)) if isinstance(key, float) else (1, str(label), "")


def _used_levels(column: Column) -> Labels:
    codes, used = factorise(column.values)
    return Labels(codes, tuple(column.levels[code] for code in used.tolist()))


def read_labels(column: Column, notes: list[str], check: Callable[[Values], None]) -> Labels:
    """The column as labels. `check` sees the distinct values first, and refuses too many."""
    if column.kind in ("date", "duration"):
        raise InputError(f"{column} holds {column.kind}s, but labels are needed.")
    if not column.is_coded:
        codes, distinct = factorise(numbers(column))
        check(distinct)
        return Labels(codes, tuple(distinct.tolist()))
    labels = _used_levels(column)
    check(labels.values)
    labels = _join_spellings(labels, column, notes)
    if column.kind == "category":
        return labels
    return labels.keep(sorted(range(len(labels.values)), key=lambda k: _order(labels.values[k])))


def _identities(values: Sequence[Any], column: Column, notes: list[str]) -> list[Hashable]:
    """For each label, what it shares with its other spellings and with no other label."""
    if column.verbatim:
        _note_case(column, [str(value) for value in values], notes)
        return list(values)
    keys = [label_key(value) for value in values]
    if len(set(keys)) == len(keys) or not (codes := equal_as_numbers(values)):
        return keys
    if column.kind == "text":
        notes.append(
            f"{column} has {listing(codes[0])}, which are equal as numbers but were kept apart as "
            "different labels. Spell them alike if they are the same."
        )
    shared = {label_key(group[0]) for group in codes}
    return [
        (key, numeral if key in shared else None)
        for key, numeral in zip(keys, numerals(values), strict=True)
    ]


def _join_spellings(labels: Labels, column: Column, notes: list[str]) -> Labels:
    groups = defaultdict(list)
    for code, identity in enumerate(_identities(labels.values, column, notes)):
        groups[identity].append(code)
    if len(groups) == len(labels.values):
        return labels
    counts = np.bincount(labels.codes)
    values = []
    for group in groups.values():
        group.sort(key=lambda code: (-counts[code], repr(labels.values[code])))
        spellings = [labels.values[code] for code in group]
        values.append(spellings[0])
        if len(group) == 1:
            continue
        if not are_one_label(spellings):
            raise InputError(
                f"{column} has the labels {listing(spellings)}, which may or may not mean the "
                "same. Spell them alike if they do. If not, make them clearly different, or read "
                "the file with this column in text_columns."
            )
        notes.append(f"{column}: {listing(spellings)} were read as one label, {show(values[-1])}.")
    position = {code: new for new, group in enumerate(groups.values()) for code in group}
    return Labels(labels.recode([position[code] for code in sorted(position)]), tuple(values))


def read_ids(column: Column, notes: list[str]) -> tuple[Codes, pd.Index]:
    """Identifiers, in sorted order. There may be millions, and "007" need not be "7"."""
    if not column.is_coded:
        codes, distinct = factorise(column.values if column.kind == "date" else numbers(column))
        if distinct.dtype.kind == "f" and np.abs(distinct).max() >= EXACT_INTEGERS:
            raise InputError(
                f"{column} has identifiers too long for floating point, so different ones may "
                "have become equal. Read them as text."
            )
        return codes, pd.Index(distinct, name=column.name)
    labels = _used_levels(column)
    texts = [str(value) for value in labels.values]
    if column.kind == "text":
        labels = labels.keep(sorted(range(len(texts)), key=texts.__getitem__))
    _note_case(column, texts, notes)
    return labels.codes, pd.Index(labels.values, name=column.name, tupleize_cols=False)


def _note_case(column: Column, texts: list[str], notes: list[str]) -> None:
    folded = pd.Series([text.casefold() for text in texts], dtype=object)
    if (alike := folded.duplicated(keep=False)).any():
        pair = sorted(texts[k] for k in np.flatnonzero(folded == folded[alike].iloc[0]))
        notes.append(
            f"{column} has values that differ only in case or type, such as {listing(pair)}. They "
            "were kept apart: spell them alike if they are the same."
        )
