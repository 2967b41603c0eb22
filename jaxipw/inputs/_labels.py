"""Columns of labels (arms, causes, states, levels, ids) as codes, and options that name one.

The rules for any label come first. Then come those of the treatment and event columns: which label
is the reference, and which mean censored.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw._util.text import (
    EXACT_INTEGERS,
    MISSING_SPELLINGS,
    Values,
    are_one_label,
    count,
    equal_as_numbers,
    is_code,
    is_numeric,
    label_key,
    listing,
    look_alike,
    numerals,
    plain_spellings,
    show,
    suggest,
    trim,
)
from jaxipw.inputs._columns import Column, Mask, read_numbers

Codes = Int[np.ndarray, " row"]

_DENSE_RANGE = 4096

_BLANK = ""  # the label of a missing event, where that means censored

_MOST_NUMBERED_ARMS = 20
_MOST_FRACTIONS = 10
_RARITY = 10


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
            return _count_codes(codes, int(low), int(high), bool if values.dtype == bool else int)
    codes, distinct = pd.factorize(values, sort=True)
    if distinct.dtype.kind == "f" and max(-low, high) < EXACT_INTEGERS and not (distinct % 1).any():
        distinct = distinct.astype(np.int64)  # a missing value is enough to turn 1 into 1.0
    return codes.astype(np.int32), distinct


def _count_codes(codes: Codes, low: int, high: int, dtype: type) -> tuple[Codes, np.ndarray]:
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
        codes, distinct = factorise(read_numbers(column))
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
        codes, distinct = factorise(
            column.values if column.kind == "date" else read_numbers(column)
        )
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


def _is_measurement(column: Column, values: Values, most: int) -> bool:
    """Whether numbers are too many, or repeat too seldom, to be codes."""
    if column.kind != "number":
        return False
    if (np.asarray(values, float) % 1).any():
        most = min(_MOST_FRACTIONS, max(2, len(column.values) // 2))
    return len(values) > most


def _note_strays(column: Column, values: Values, noun: str, notes: list[str]) -> None:
    words = [value for value in values if not is_numeric(value)]
    if column.kind == "text" and 0 < len(words) < len(values):
        notes.append(
            f"{column} mixes numbers with text: {listing(words)} was read as {noun}. "
            "If it stands for an unknown value, make it a missing value."
        )


def _note_lookalikes(column: Column, labels: Labels, noun: str, notes: list[str]) -> None:
    """A rare label that is nearly a common one is probably that one, mistyped or decorated."""
    if not column.is_coded:
        return
    counts = np.bincount(labels.codes)
    for (rare, few), (common, many) in permutations(zip(labels.values, counts, strict=True), 2):
        if few * _RARITY <= many and look_alike(str(rare), str(common), alone=few == 1):
            notes.append(
                f"{column} has {show(rare)} in {count(int(few), 'row')}, which looks like "
                f"{show(common)} but was read as a separate {noun}. Correct it if it is a slip."
            )


def read_arms(column: Column, reference: Any, notes: list[str]) -> tuple[Labels, bool]:
    """The arms with the reference first, and whether the choice of reference was a guess."""

    def check(values: Values) -> None:
        found = f"{count(len(values), 'distinct value')} ({listing(values, 3)})"
        if _is_measurement(column, values, _MOST_NUMBERED_ARMS):
            raise InputError(
                f"{column} looks like a continuous treatment: it has {found}. Group it into a few "
                "arms, as pandas.cut does. If each value is an arm, make it text or categorical."
            )
        if len(values) > limits.MAX_ARMS:
            raise InputError(
                f"{column} has {found}, and the limit is {limits.MAX_ARMS} arms. Check that it is "
                "the treatment, or group its values."
            )

    arms = read_labels(column, notes, check)
    _note_lookalikes(column, arms, "arm", notes)
    if len(arms.values) < 2:
        raise InputError(
            f"{column} has only one arm, {show(arms.values[0])}. A comparison needs at least two."
        )
    if reference is None:
        _note_strays(column, arms.values, "an arm", notes)
        return arms, column.kind == "text" and not all(map(is_numeric, arms.values))
    first = match(reference, arms.values)
    if first is None:
        raise InputError(
            f"reference={show(reference)} is not an arm. {column} has {listing(arms.values, 10)}."
            f"{suggest(reference, arms.values)}"
        )
    arms = arms.keep([first, *(k for k in range(len(arms.values)) if k != first)])
    _note_strays(column, arms.values[1:], "an arm", notes)
    return arms, False


def find_arm(reference: Any, arms: Sequence[Any]) -> int:
    """The position of the arm against which a fit's others are to be compared."""
    found = 0 if reference is None else match(reference, arms)
    if found is None:
        raise InputError(
            f"reference={show(reference)} is not an arm. The arms are {listing(arms, 10)}."
            f"{suggest(reference, arms)}"
        )
    return found


def read_outcomes(column: Column, most: int, noun: str, notes: list[str]) -> Labels:
    """The labels of an event or state column, of which there may be `most` and a few codes."""
    if (blank := column.missing) is not None:
        codes, values = np.zeros(len(blank), np.int32), ()
        if not blank.all():
            rows = replace(column.rows, owner=column.rows.subject[~blank])
            known = read_outcomes(column.take(~blank, rows), most, noun, notes)
            codes[~blank], values = known.codes, known.values
        codes[blank] = len(values)
        return Labels(codes, (*values, _BLANK))

    def check(values: Values) -> None:
        if _is_measurement(column, values, 2 * most) or len(values) > 2 * most:
            raise too_many(column, values, most, noun)

    labels = read_labels(column, notes, check)
    _note_lookalikes(column, labels, noun, notes)
    return labels


def too_many(column: Column, values: Values, most: int, noun: str) -> InputError:
    return InputError(
        f"{column} has {count(len(values), 'distinct value')} ({listing(values, 3)}), but should "
        f"hold the labels of a few {noun}s (the limit is {most}). Check that it is the right "
        "column, or group its values."
    )


def censoring_codes(censored: Any, column: Column, notes: list[str]) -> list[Any]:
    """With `_BLANK` in place of whatever would be a missing value in the column."""
    if censored is None:
        return []
    censored = limits.bounded("censored", censored)
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    spellings = {_BLANK} if column.verbatim else MISSING_SPELLINGS
    texts = {trim(code) for code in given if isinstance(code, str)}

    def is_blank(code: Any) -> bool:
        return trim(code) in spellings if isinstance(code, str) else pd.isna(code) is True

    if not any(map(is_blank, given)):
        return given
    if unnamed := [text for text in column.spellings if text not in {_BLANK, *texts}]:
        notes.append(
            f"{column} has {listing(unnamed)}, which counts as blank and so as censored. If it "
            "stands for an unknown outcome, remove those rows."
        )
    return [*(code for code in given if not is_blank(code)), _BLANK]


def has_blank(codes: list[Any]) -> bool:
    return any(isinstance(code, str) and code == _BLANK for code in codes)


def _check_namesakes(
    column: Column, labels: Labels, codes: list[Any], found: list[int | None]
) -> None:
    """A label that may be a censoring code, spelt another way, must not pass for an event."""
    for code, position in zip(codes, found, strict=True):
        left = [labels.values[k] for k in namesakes(code, labels.values) if k not in found]
        if left and (position is None or not isinstance(code, str)):
            raise InputError(
                f"{column} has {listing(left)}, which may or may not mean the censoring code "
                f"{show(code)}. Set censored to each label that means censored, as text and "
                f"exactly as it is in the data: {listing(labels.values, 20)}."
            )


def event_positions(
    column: Column, labels: Labels, codes: list[Any], notes: list[str]
) -> list[int]:
    """The positions of the labels that do not mean censored."""
    found = [match(code, labels.values) for code in codes]
    _check_namesakes(column, labels, codes, found)
    absent = [code for code, position in zip(codes, found, strict=True) if position is None]
    if absent:
        held = listing(labels.values, 20)
        # Numbers can lack their censoring code by chance. With words, the code is likely wrong.
        numeric = all(map(is_numeric, [*labels.values, *absent]))
        if len(absent) == len(codes) and not numeric:
            raise InputError(
                f"{column} has the values {held}, and none is the censoring code {listing(absent)}."
                f"{suggest(absent[0], labels.values)} Set censored to the value that means "
                "censored, or to None if nobody is."
            )
        effect = "nobody is censored" if len(absent) == len(codes) else "it has no effect"
        notes.append(
            f"No row of column {show(column.name)} has the censoring code {listing(absent)}, so "
            f"{effect}. Its values are {held}. Set censored to those that mean censored, or to "
            "None if nobody is."
        )
    events = [k for k in range(len(labels.values)) if k not in found]
    _note_strays(column, [labels.values[k] for k in events], "an event", notes)
    return events


def no_events(column: Column, codes: list[Any], weighted: bool) -> InputError:
    rows = "every row of positive weight" if weighted else "every row"
    return InputError(
        f"Nobody has an event: in column {show(column.name)}, {rows} has the censoring code "
        f"{listing(codes)}. Check the column and the code."
    )
