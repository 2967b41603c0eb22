"""One covariate column, as numbers or as the levels of a category."""

import re

import numpy as np

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw.inputs._column import Column
from jaxipw.inputs._labels import Labels, read_labels
from jaxipw.inputs._messages import Mask, Values, listing, show
from jaxipw.inputs._numbers import numbers
from jaxipw.inputs._spelling import equal_as_numbers, has_leading_zero, resembles_number

Variable = np.ndarray | Labels

_AS_CATEGORIES = "give it the category dtype, or wrap it in C() in a formula"
_MOST_NUMERIC_LEVELS = 10
_STAGE = re.compile(r"\d([a-d]\d?)?", re.IGNORECASE | re.ASCII)  # as in 3, 4a and 1b2
_FEW_LEVELS = 20
_SAMPLE_LEVELS = 2 * limits.MAX_LEVELS


def read_variable(column: Column, active: Mask | None, notes: list[str]) -> Variable:
    if holds_levels(column):
        return read_levels(column, active, notes)
    values = numbers(
        column, f" If the values are categories, {_AS_CATEGORIES}.", _for_dates(column)
    )
    if column.kind == "text" and len(column.levels) > 2:
        notes.append(
            f"{column} holds numbers written as text, and was read as numbers. If they are "
            f"categories, {_AS_CATEGORIES}."
        )
    return values


def holds_levels(column: Column) -> bool:
    """Text is judged by its values, so ask this of a whole table before it is divided."""
    if column.as_levels is not None:
        return column.as_levels
    if column.kind == "category" or column.verbatim:
        return True
    return column.kind == "text" and (not _is_meant_as_numbers(column) or _holds_codes(column))


def is_best_tabulated(column: Column) -> bool:
    """A description can show a word among a few numbers, where a model must not guess."""
    if column.kind != "text":
        return holds_levels(column) or column.values.dtype == bool
    used = np.flatnonzero(np.bincount(column.values))
    is_few = len(used) <= min(_FEW_LEVELS, len(column.values) / 2)
    has_word = is_few and not all(resembles_number(str(column.levels[code])) for code in used)
    return has_word or holds_levels(column)


def _is_meant_as_numbers(column: Column) -> bool:
    """Bands such as "0", "1-3" and "4+" are levels. Numbers with a stray ">5000" are not."""
    used = np.flatnonzero(np.bincount(column.values))[:_SAMPLE_LEVELS]
    texts = [str(column.levels[code]) for code in used]
    if all(map(_STAGE.fullmatch, texts)):
        return all(map(str.isdigit, texts))
    if sum(text[:1].isdigit() for text in texts) > _FEW_LEVELS:  # dates, or numbers with a unit
        return True
    return sum(map(resembles_number, texts)) > min(len(texts) / 2, _MOST_NUMERIC_LEVELS)


def _holds_codes(column: Column) -> bool:
    """Whether the texts must be levels, because some that differ would be equal as numbers."""
    used = [column.levels[code] for code in np.flatnonzero(np.bincount(column.values))]
    if not (groups := equal_as_numbers(used)):
        return False
    if len(used) <= _FEW_LEVELS or any(has_leading_zero(str(label)) for label in used):
        return True
    raise InputError(
        f"{column} holds {len(used):,} different texts, of which {listing(groups[0])} are equal "
        f"as numbers, so it could be codes or a measurement. If they are codes, {_AS_CATEGORIES}. "
        "If it is a measurement, store it as numbers, or write each number in one way."
    )


def _for_dates(column: Column) -> str:
    return (
        "make a covariate from them in a new column, such as the calendar year, "
        f"data[{show(column.name)}].dt.year, or the age at that date."
    )


def check_levels(title: str, values: Values, n_subjects: int) -> None:
    found = f"{title} has {len(values):,} levels ({listing(values, 3)})"
    remedy = "Group rare levels, use it as a number, or leave it out."
    if len(values) > limits.MAX_LEVELS:
        raise InputError(f"{found}, and the limit is {limits.MAX_LEVELS:,}. {remedy}")
    if len(values) > max(_FEW_LEVELS, n_subjects / 2):
        raise InputError(f"{found} for {n_subjects:,} subjects, like an identifier. {remedy}")


def read_levels(column: Column, active: Mask | None, notes: list[str]) -> Labels:
    """The levels seen in active rows, the baseline first."""
    if column.kind == "date":
        raise InputError(
            f"{column} holds dates, but levels are needed. You can {_for_dates(column)}"
        )
    size = len(column.values)
    labels = read_labels(column, notes, lambda values: check_levels(str(column), values, size))
    return labels.keep(labels.occurring(active))
