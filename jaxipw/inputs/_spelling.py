"""What a text stands for, and when two texts are the same. Files and frames share these rules."""

import re
import unicodedata
from collections.abc import Hashable
from decimal import Decimal
from difflib import SequenceMatcher
from typing import Any

EXACT_INTEGERS = 2.0**53  # from here on, floating point skips whole numbers
TRUTH = {"false": False, "true": True}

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
_MISSPELT = 0.82  # the similarity left by one slip in a word of six letters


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
    if isinstance(number := label_key(spellings[0]), float):
        # 1 and 1.0 are one label, but the diagnoses 250.1 and 250.10 are two.
        return number.is_integer()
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
