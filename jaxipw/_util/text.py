"""The user's texts: what one stands for, when two are the same, and how a message quotes them.

Files and frames share these rules, so a label means the same whichever way it came.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, misspelt

EXACT_INTEGERS = 2.0**53  # from here on, floating point skips whole numbers
TRUTH = {"false": False, "true": True}
# In a frame's `attrs`: the columns whose texts mean only themselves.
TEXT_MARK = "jaxipw_text_columns"

# Compared after trimming. "None" is absent on purpose: it is a common real label.
MISSING_SPELLINGS = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NaN", "nan", "NAN", "<NA>"}
    | {"NULL", "Null", "null", "\\N"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"}  # a failed formula
)

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))
# East Asian keyboards type full-width letters and digits.
_NARROW = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_WIDE_NUMBER = re.compile(r"[\d+,.\-\uff0b-\uff0e]+")
# Narrower than what float() takes, which includes "1_000" and "NAN".
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_LOCAL_NUMBER = re.compile(r"[-+\u2212]?\d+([.,'\s]\d{3})*([.,]\d+)?\s?%?")
_LEADING_ZERO = re.compile(r"[-+]?0\d")
_MISSPELT = 0.82  # the similarity left by one slip in a word of six letters
Values = Sequence[Any] | np.ndarray


def trim(text: str) -> str:
    """The text without surrounding or invisible space, and with its accents composed."""
    if text.isascii():
        return text.strip()
    text = text.translate(_INVISIBLE).strip()
    return unicodedata.normalize("NFKC" if _WIDE_NUMBER.fullmatch(text) else "NFC", text)


def fold(text: str) -> str:
    """What is left of a text when letter case, width and stray spaces are ignored."""
    return _plain(text).casefold()


def _plain(text: str) -> str:
    return " ".join((text if text.isascii() else trim(text).translate(_NARROW)).split())


def parse_number(value: Any) -> float | None:
    """The number that a label stands for, if it is one or spells one."""
    spells_one = isinstance(value, str) and _NUMBER.fullmatch(value)
    if not (spells_one or isinstance(value, int | float | Decimal)):
        return None
    try:
        return float(value)
    except OverflowError:
        return float("inf")


def has_leading_zero(text: str) -> bool:
    """Whether the text starts as a code such as 0117 does, and as no measurement is written."""
    return bool(_LEADING_ZERO.match(text))


def plain_spellings(number: float) -> tuple[str, ...]:
    """The ways in which a program writes a number, the shortest first."""
    if abs(number) < EXACT_INTEGERS and number == int(number):
        return str(int(number)), str(float(number))
    return (str(number),)


def is_code(label: Any) -> bool:
    """Whether the label is a text whose digits say more than its number, as "0117" or "250.10"."""
    number = parse_number(label) if isinstance(label, str) else None
    return number is not None and label not in plain_spellings(number)


def numerals(labels: Iterable[Any]) -> list[str | None]:
    """How each label writes its number, or None if it is not one.

    Labels whose numerals differ are different codes, even if their numbers are equal. A true
    number has no spelling of its own, so it takes a plain one from the texts if it can.
    """
    labels = list(labels)
    texts = {label for label in labels if isinstance(label, str)}

    def numeral(label: Any) -> str | None:
        if (number := parse_number(label)) is None:
            return None
        if isinstance(label, str) or abs(number) >= EXACT_INTEGERS:
            return str(label)
        plain = plain_spellings(number)
        return next((text for text in plain if text in texts), plain[0])

    return [numeral(label) for label in labels]


def equal_as_numbers(labels: Iterable[Any]) -> list[list[str]]:
    """The groups of different numerals that would become one value if they were read as numbers."""
    groups: dict[float, list[str]] = {}
    for text in dict.fromkeys(filter(None, numerals(labels))):
        groups.setdefault(float(text), []).append(text)
    return [sorted(group) for group in groups.values() if len(group) > 1]


def resembles_number(text: str) -> bool:
    """Also true of a number written with a decimal comma, thousands marks or a percent sign."""
    return parse_number(text) is not None or bool(_LOCAL_NUMBER.fullmatch(text))


def label_key(label: Any) -> Hashable:
    """What two spellings of one label have in common: 1, "1.0" and True, or "Male" and "male"."""
    number = parse_number(label)
    if number is not None and abs(number) < EXACT_INTEGERS:
        return number
    text = fold(str(label))
    return float(TRUTH[text]) if text in TRUTH else text


def is_numeric(label: Any) -> bool:
    return isinstance(label_key(label), float) or isinstance(label, int | float)


def are_one_label(spellings: list[Any]) -> bool:
    """Whether labels that share a key surely mean the same."""
    texts = {_plain(str(spelling)) for spelling in spellings}
    if len(texts) == 1:
        return True
    if isinstance(label_key(spellings[0]), float):
        return not equal_as_numbers(spellings)
    # Case means nothing in a word. In a code it can: AA, Aa and aa are three genotypes.
    is_word = max(map(len, texts)) > 2 or fold(min(texts)) == "no"
    return is_word and all(t in (t.lower(), t.upper(), t.title(), t.capitalize()) for t in texts)


def look_alike(rare: str, common: str, *, alone: bool) -> bool:
    """Whether `rare` may be `common` mistyped or, if it is in one row `alone`, added to."""
    ours, theirs = (
        re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())
        for text in (rare, common)
    )
    if ours == theirs or len(theirs) < 4:
        return ours == theirs
    same_numbers = re.findall(r"\d", ours) == re.findall(r"\d", theirs)
    misspelt = same_numbers and SequenceMatcher(None, ours, theirs).ratio() >= _MISSPELT
    return misspelt or (alone and theirs in ours)


def may_be_rounded(series: pd.Series) -> bool:
    """Whether floating point holds numbers so long that different ids could have become equal."""
    return series.dtype.kind == "f" and bool((series.abs() >= EXACT_INTEGERS).any())


def show(value: Any) -> str:
    """A value as the user would type it, cut short if it is long."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    # A text is cut inside its quotes, which tell the reader and the command line where it ends.
    return repr(_shorten(value)) if isinstance(value, str) else _shorten(repr(value))


def _shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def listing(values: Values | pd.Index, most: int = 5) -> str:
    shown = ", ".join(map(show, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest(wanted: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the nearest choice, with a leading space, or else nothing."""
    folded = {fold(str(choice)): choice for choice in choices}
    near = misspelt(fold(str(wanted)), folded)
    return "" if near is None else f" Did you mean {show(folded[near])}?"


def find_column(name: Hashable, names: list[Any], option: str, hint: str = "") -> Hashable:
    """The one of the `names` that an option means. `hint` is what to say if there is none."""
    found = [own for own in names if own is not pd.NA and own == name]
    found = found or [own for own in names if fold(str(own)) == fold(str(name))]
    if len(found) > 1:
        raise InputError(
            f"{option}: {show(name)} could be any of the columns {listing(found)}. "
            "Give them distinct names."
        )
    if not found:
        hint = hint or suggest(name, names) or f" The columns are {listing(names, 20)}."
        raise InputError(f"{option}: there is no column {show(name)}.{hint}")
    return found[0]
