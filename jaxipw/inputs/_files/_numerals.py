"""Numbers written as text, and which of the point and the comma is their decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

from jaxipw._util.errors import InputError

# The texts in each column of numbers, by the column's name.
Numerals = Mapping[str, Sequence[str]]

OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'\u2019"
_EITHER = "?"
_REMEDY = "Set the decimal option to '.' or ','."


@cache
def _grammar(decimal: str, thousands: str | None) -> re.Pattern[str]:
    groups = {None: OTHER_MARK[decimal] + _SPACES + _APOSTROPHES, " ": _SPACES, "'": _APOSTROPHES}
    whole = r"\d+"
    if marks := groups.get(thousands, thousands):
        whole += rf"|[1-9]\d{{0,2}}(?P<group>[{marks}])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+\u2212]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.I | re.ASCII)


def plain_number(text: str, decimal: str, thousands: str | None = None) -> str | None:
    """The number as Python writes it ("1.234,5" as "1234.5"), or None if it is not one."""
    match = _grammar(decimal, thousands).fullmatch(text)
    if match is None:
        return None
    if group := match.groupdict().get("group"):
        text = text.replace(group, "")
    return text.replace(decimal, ".").replace("\u2212", "-")


def is_number(value: Any) -> bool:
    """Whether the value is a number, or a text that is one under either decimal mark."""
    if not isinstance(value, str):
        return type(value) in (int, float)
    return bool(_grammar(".", None).fullmatch(value) or _grammar(",", None).fullmatch(value))


def is_mostly_numbers(values: Sequence[Any]) -> bool:
    n_numbers = sum(count for value, count in Counter(values).items() if is_number(value))
    return 2 * n_numbers >= len(values) > 0


def witnesses(texts: Iterable[str], thousands: str | None) -> dict[str, str]:
    """The first text that needs each decimal mark, and under "?" the first that fits both."""
    found: dict[str, str] = {}
    point, comma = _grammar(".", thousands).fullmatch, _grammar(",", thousands).fullmatch
    for text in texts:
        if "." in text or "," in text:
            if point(text):
                found.setdefault(_EITHER if comma(text) else ".", text)
            elif comma(text):
                found.setdefault(",", text)
    return found


def proven_marks(numerals: Numerals, thousands: str | None) -> set[str]:
    """The decimal marks that some number needs."""
    texts = (text for column in numerals.values() for text in column)
    return witnesses(texts, thousands).keys() - {_EITHER}


def guess_decimal(numerals: Numerals, thousands: str | None, usual: str | None) -> str:
    """The one decimal mark that the numbers allow. `usual` is a mark that needs no proof."""
    by_column = {name: witnesses(texts, thousands) for name, texts in numerals.items()}
    found = {
        mark: f"{text!r} in column {name!r}"
        for name, marks in reversed(by_column.items())
        for mark, text in marks.items()
    }
    if "." in found and "," in found:
        raise InputError(
            f"it has both decimal points ({found['.']}) and decimal commas ({found[',']}). "
            f"{_REMEDY} Columns with the other mark then stay text."
        )
    proven = next((mark for mark in ".," if mark in found), None)
    for name, marks in by_column.items():
        text = marks.get(_EITHER)
        if text and not _is_settled(text, numerals[name], marks, proven, usual):
            raise InputError(
                f"the mark in {text!r} in column {name!r} could set off decimals or thousands, and "
                f"the other numbers do not show which. {_REMEDY}"
            )
    return proven or "."


def _is_settled(
    text: str, column: Sequence[str], marks: dict[str, str], proven: str | None, usual: str | None
) -> bool:
    """Whether a number such as 1,234 can be read by the decimal mark of the rest of the file.

    Its own column must agree: codes elsewhere, such as 50.9 or the list 1,2, can pass for proof.
    """
    mark = "." if "." in text else ","
    if proven is None:
        return mark == usual
    if proven in marks:
        # Beside fractions the mark is a decimal one, or a slip, unless 1,234.5 shows otherwise.
        return mark == proven or any(mark in cell and proven in cell for cell in column)
    sizes = {len(digits) for cell in column if (digits := cell.lstrip("+-")).isdigit()}
    looks_grouped = bool(sizes) and max(sizes) <= 3
    if mark != proven:
        return looks_grouped
    return mark == usual or not looks_grouped or len({c for c in column if mark in c}) < 3
