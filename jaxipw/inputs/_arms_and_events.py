"""The treatment and event columns: which label is the reference, and which mean censored."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw.inputs._column import Column
from jaxipw.inputs._labels import Labels, match, namesakes, read_labels
from jaxipw.inputs._messages import Values, count, listing, show, suggest
from jaxipw.inputs._spelling import MISSING_SPELLINGS, is_numeric, look_alike, trim

BLANK = ""  # the label of a missing event, where that means censored

_MOST_NUMBERED_ARMS = 20
_MOST_FRACTIONS = 10
_RARITY = 10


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
        return Labels(codes, (*values, BLANK))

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
    """With `BLANK` in place of whatever would be a missing value in the column."""
    if censored is None:
        return []
    censored = limits.bounded("censored", censored)
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    spellings = {BLANK} if column.verbatim else MISSING_SPELLINGS
    texts = {trim(code) for code in given if isinstance(code, str)}

    def is_blank(code: Any) -> bool:
        return trim(code) in spellings if isinstance(code, str) else pd.isna(code) is True

    if not any(map(is_blank, given)):
        return given
    if unnamed := [text for text in column.spellings if text not in {BLANK, *texts}]:
        notes.append(
            f"{column} has {listing(unnamed)}, which counts as blank and so as censored. If it "
            "stands for an unknown outcome, remove those rows."
        )
    return [*(code for code in given if not is_blank(code)), BLANK]


def has_blank(codes: list[Any]) -> bool:
    return any(isinstance(code, str) and code == BLANK for code in codes)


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
