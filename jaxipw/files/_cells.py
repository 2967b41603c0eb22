"""Parsed cells to their final values, which are the same whatever format they came from.

Texts are trimmed and missing values blanked. Then the columns of numbers that are still text become
numbers, once it is settled whether the point or the comma is their decimal mark.
"""

import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw._util.text import (
    EXACT_INTEGERS,
    TRUTH,
    equal_as_numbers,
    find_column,
    has_leading_zero,
    plain_spellings,
    trim,
)

_SAMPLE_CELLS = 500

# The texts in each column of numbers, by the column's name.
Numerals = Mapping[str, Sequence[str]]

OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'\u2019"
_EITHER = "?"
_REMEDY = "Set the decimal option to '.' or ','."


class ReadOptions(NamedTuple):
    """What the user has settled. None leaves the matter to a guess."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    skip_rows: int | None
    sheet: str | int | None
    na_values: frozenset[str]
    missing: frozenset[str]  # those, and the usual spellings
    missing_codes: frozenset[float]
    text_columns: tuple[str, ...]
    given: frozenset[str]  # the names of those set, among the options that only some formats take

    def for_columns(self, names: Iterable[str]) -> "ReadOptions":
        """The options with `text_columns` spelt as in these names, which must include them."""
        distinct = list(dict.fromkeys(names))
        found = (str(find_column(name, distinct, "text_columns")) for name in self.text_columns)
        return self._replace(text_columns=tuple(dict.fromkeys(found)))

    def of_column(self, name: str) -> "ReadOptions":
        """The options as they apply to one column."""
        if name not in self.text_columns:
            return self
        return self._replace(missing=self.na_values | {""})


def clean(frame: pd.DataFrame, options: ReadOptions, *, trimmed: bool = False) -> pd.DataFrame:
    """Trim every text, blank out every missing value, and give numbers their plain types.

    Texts that are known to be `trimmed`, with their missing values blanked, are passed over.
    """
    for name, column in frame.items():
        if name in options.text_columns:
            frame[name] = _as_text(column, options.of_column(name))
        elif trimmed and column.dtype.kind not in "iuf":
            continue
        elif (cleaned := _clean_column(column, options)) is not column:
            frame[name] = cleaned
    return frame


def _as_text(column: pd.Series, options: ReadOptions) -> pd.Series:
    def spell(values: list[Any]) -> list[Any]:
        cleaned = (_clean_value(value, options) for value in values)
        return [np.nan if pd.isna(value) else _spelling(value) for value in cleaned]

    if isinstance(column.dtype, pd.CategoricalDtype):
        return _relabel(column, spell(column.cat.categories.tolist()))
    try:
        return _map_distinct(column, spell)
    except TypeError:
        raise InputError(f"text_columns: column {column.name!r} holds collections.") from None


def _spelling(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return plain_spellings(value)[0] if isinstance(value, float) else str(value)


def _clean_column(column: pd.Series, options: ReadOptions) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _relabel(column, [_clean_value(v, options) for v in column.cat.categories.tolist()])
    if column.dtype.kind in "iuf":
        return _clean_numbers(column, options)
    if _holds_text(column) and not _is_clean(column, options):
        return _map_distinct(column, lambda values: [_clean_value(v, options) for v in values])
    return column


def _holds_text(column: pd.Series) -> bool:
    if column.dtype != object:
        return pd.api.types.is_string_dtype(column.dtype)
    kind = pd.api.types.infer_dtype(column)
    if kind.startswith("mixed"):  # or lists and records from Parquet, which are left alone
        return any(isinstance(value, str) for value in column)
    return kind == "string"


def _clean_value(value: Any, options: ReadOptions) -> Any:
    if not isinstance(value, str):
        return np.nan if value in options.missing_codes else value
    return np.nan if (text := trim(value)) in options.missing else text


def _is_clean(column: pd.Series, options: ReadOptions) -> bool:
    """A quick test, which spares an ordinary column a Python call for each cell."""
    sample = _spread(column).dropna()
    # Finding the distinct values of a column of identifiers takes longer than parsing the file.
    is_repetitive = len(column) < 10_000 or sample.nunique() < 0.9 * len(sample)
    values = (pd.Series(column.unique(), dtype=column.dtype) if is_repetitive else column).dropna()
    if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
        return False
    if len(values) > _SAMPLE_CELLS and _is_ascii(values):
        return not values.isin(options.missing).any() and values.str.strip().equals(values)
    return all(_clean_value(text, options) == text for text in values.tolist())


def _is_ascii(texts: pd.Series) -> bool:
    if hasattr(texts.str, "isascii"):  # from pandas 3 on
        return bool(texts.str.isascii().all())
    return "".join(texts.tolist()).isascii()


def _relabel(column: pd.Series, labels: list[Any]) -> pd.Series:
    """Give the categories these labels, of which some may be equal or missing."""
    merged, distinct = pd.factorize(pd.Series(labels, dtype=object).to_numpy())
    categories = pd.Index(distinct.tolist())
    codes = np.append(merged, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories, column.cat.ordered), column.index)


def _clean_numbers(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Whole numbers become int64, so that an arm is 1 and not 1.0 even if it comes from SAS."""
    if options.missing_codes and (coded := column.isin(options.missing_codes)).any():
        if column.dtype.kind in "iu" and column.astype(float).abs().max() >= EXACT_INTEGERS:
            return column.convert_dtypes().mask(coded)  # identifiers, which floats could merge
        return column.astype(float).mask(coded)
    if column.dtype in (np.int64, np.uint64) or not isinstance(column.dtype, np.dtype):
        return column
    values = column.to_numpy()
    is_whole = _is_whole(values[:_SAMPLE_CELLS]) and _is_whole(values)
    return column.astype(np.int64) if is_whole else column


def _is_whole(values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(values) < EXACT_INTEGERS) & (values == np.floor(values))))


def _map_distinct(column: pd.Series, convert: Callable[[list[Any]], list[Any]]) -> pd.Series:
    """Convert each distinct value once. Missing values stay missing."""
    codes, values = pd.factorize(column)
    converted = convert(values.tolist())
    if (codes < 0).any():
        converted = [*converted, np.nan]  # which the code -1 takes
    return pd.Series(converted).take(codes).set_axis(column.index)


def convert_text(
    frame: pd.DataFrame,
    options: ReadOptions,
    parsed: Numerals,
    usual_mark: str | None,
    marked: Container[str],
) -> pd.DataFrame:
    """Turn the columns of numbers and of truth values that are still text into those.

    `parsed` holds texts of numbers that the parser has already read, as evidence of the decimal
    mark; `usual_mark` is a mark that needs no evidence; and in the `marked` columns the file
    itself says that numerals are text.
    """
    numerals = {}
    for name, column in frame.items():
        sample = _sample(column) if _holds_text(column) and name not in options.text_columns else []
        if is_mostly_numbers(sample):
            numerals[name] = [v for v in column.unique().tolist() if isinstance(v, str)]
        elif sample and all(str(value).lower() in TRUTH for value in sample):
            frame[name] = _map_distinct(column, _truth_values)
    decimal = options.decimal or _guess_decimal(
        {**parsed, **numerals}, options.thousands, usual_mark
    )
    for name, texts in numerals.items():
        # Under the wrong mark, half of such a column would be respelt a thousand times too large.
        if OTHER_MARK[decimal] not in _witnesses(texts, options.thousands):
            frame[name] = _to_numbers(frame[name], decimal, options, name in marked)
    return frame


def _sample(column: pd.Series) -> list[Any]:
    """Values from all along the column, none of them missing."""
    sample = _spread(column).dropna()
    return (sample if len(sample) > _SAMPLE_CELLS / 5 else _spread(column.dropna())).tolist()


def _spread(column: pd.Series) -> pd.Series:
    if len(column) <= 20 * _SAMPLE_CELLS:
        return column.iloc[:: max(1, len(column) // _SAMPLE_CELLS)]
    # A stride would first copy the whole of a column that is held in chunks.
    starts = range(0, len(column), len(column) // 10)
    return pd.concat([column.iloc[i : i + _SAMPLE_CELLS // 10] for i in starts])


def _truth_values(values: list[Any]) -> list[Any]:
    truths = [TRUTH.get(str(value).lower()) for value in values]
    return values if None in truths else truths


def _to_numbers(column: pd.Series, decimal: str, options: ReadOptions, marked: bool) -> pd.Series:
    column = _map_distinct(column, lambda values: _numbers(values, decimal, options, marked))
    return _clean_column(column, options)  # a missing-value code may only now be recognised


def _numbers(values: list[Any], decimal: str, options: ReadOptions, marked: bool) -> list[Any]:
    """The values as numbers if they all are and no two codes would merge, and otherwise as text."""
    plain = [
        plain_number(value, decimal, options.thousands)
        if isinstance(value, str)
        else plain_number(str(value), ".")
        for value in values
    ]
    numbers = [text for text in plain if text is not None]
    if len(numbers) < len(values):
        # Respelling lets a later check tell the stray ">5000" from the "1,5" around it.
        return [text or str(value) for text, value in zip(plain, values, strict=True)]
    floats = [float(text) for text in numbers]
    # Whole numbers this long are identifiers, which rounding could merge.
    is_long = max(map(abs, floats)) >= EXACT_INTEGERS
    if is_long and all(text.lstrip("+-").isdigit() for text in numbers):
        return numbers
    if len(set(floats)) < len(floats) and (marked or any(map(has_leading_zero, numbers))):
        kept = [
            np.nan if n in options.missing_codes else t
            for n, t in zip(floats, numbers, strict=True)
        ]
        # The number cells of a sheet have no spelling, so they merge with their plain ones.
        labels = [t if isinstance(v, str) else v for t, v in zip(kept, values, strict=True)]
        if equal_as_numbers(label for label in labels if not pd.isna(label)):
            return kept
    return floats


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


def _witnesses(texts: Iterable[str], thousands: str | None) -> dict[str, str]:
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
    return _witnesses(texts, thousands).keys() - {_EITHER}


def _guess_decimal(numerals: Numerals, thousands: str | None, usual: str | None) -> str:
    """The one decimal mark that the numbers allow. `usual` is a mark that needs no proof."""
    by_column = {name: _witnesses(texts, thousands) for name, texts in numerals.items()}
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
