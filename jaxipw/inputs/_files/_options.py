"""The options of `read_table`, checked."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

from jaxipw._util.errors import InputError
from jaxipw._util.limits import bounded
from jaxipw.inputs._files._numerals import OTHER_MARK, plain_number
from jaxipw.inputs._spelling import MISSING_SPELLINGS
from jaxipw.inputs._table import Table


class Options(NamedTuple):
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

    @classmethod
    def checked(
        cls,
        encoding: Any,
        delimiter: Any,
        decimal: Any,
        thousands: Any,
        skip_rows: Any,
        sheet: Any,
        na_values: Any,
        text_columns: Any,
    ) -> "Options":
        if delimiter in ("tab", "\\t"):
            delimiter = "\t"
        _check("encoding", encoding, is_encoding(encoding), "an encoding such as 'cp1252'")
        _check("delimiter", delimiter, _is_delimiter(delimiter), "one mark, such as ';', or 'tab'")
        _check("decimal", decimal, decimal in (".", ","), "'.' or ','")
        marks = (",", ".", " ", "'", "")
        _check("thousands", thousands, thousands in marks, f"one of {marks}")
        _check("thousands", thousands, thousands != decimal, "different from decimal")
        _check("skip_rows", skip_rows, _is_count(skip_rows), "a whole number, 0 or more")
        _check("sheet", sheet, isinstance(sheet, str) or _is_count(sheet), "a name or a position")
        values = (encoding, delimiter, decimal, thousands, skip_rows, sheet)
        given = frozenset(n for n, v in zip(cls._fields, values, strict=False) if v is not None)
        decimal = decimal or OTHER_MARK.get(thousands)
        extra = _na_texts(na_values)
        codes = frozenset(float(n) for text in extra if (n := plain_number(text, ".", "")))
        missing = MISSING_SPELLINGS | extra
        layout = encoding, delimiter, decimal, thousands, skip_rows, sheet
        return cls(*layout, frozenset(extra), missing, codes, _names(text_columns), given)

    def for_columns(self, names: Iterable[str]) -> "Options":
        """The options with `text_columns` spelt as in these names, which must include them."""
        table = Table(dict.fromkeys(names))
        found = (str(table.find(name, "text_columns")) for name in self.text_columns)
        return self._replace(text_columns=tuple(dict.fromkeys(found)))

    def of_column(self, name: str) -> "Options":
        """The options as they apply to one column."""
        if name not in self.text_columns:
            return self
        return self._replace(missing=self.na_values | {""})


def _check(name: str, value: Any, valid: bool, expected: str) -> None:
    if value is not None and not valid:
        raise InputError(f"{name} must be {expected}, not {value!r}.")


def is_encoding(value: Any) -> bool:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_delimiter(value: Any) -> bool:
    if not (isinstance(value, str) and len(value) == 1 and value.isascii()):
        return False
    return not value.isalnum() and value not in '"\r\n\0.'


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _listed(option: str, given: Any) -> list[Any]:
    if given is None:
        return []
    many = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    return list(bounded(option, given)) if many else [given]


def _names(text_columns: Any) -> tuple[str, ...]:
    names = _listed("text_columns", text_columns)
    valid = all(isinstance(name, str) for name in names)
    _check("text_columns", text_columns, valid, "a list of column names")
    return tuple(names)


def _na_texts(na_values: Any) -> set[str]:
    values = _listed("na_values", na_values)
    valid = all(isinstance(value, str | Real) for value in values)
    _check("na_values", na_values, valid, "a list of texts and numbers")
    return {str(value).strip() for value in values}
