"""A column in the forms that an expression needs, and arithmetic, logic and comparisons on it."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.text import fold, listing, parse_number, show, suggest
from jaxipw.inputs._columns import Column, ColumnKind, Mask, RowNames
from jaxipw.inputs._design import Variable
from jaxipw.inputs._labels import Labels

_WRAPS = 2.0**62

# Each comparison, and the one that holds with its sides swapped.
COMPARISONS = {"eq": "eq", "ne": "ne", "lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}


@dataclass(frozen=True, eq=False)
class Operand:
    """Neither series shares memory with the user's table.

    Attributes:
        series: What the column's name stands for. Numbers are float64, because the square of a
            small integer type wraps around, and NumPy adds True to True and gets True.
        stored: Numbers in their own type, and labels with those that no kept row has. Conditions
            use this: 0.1 in single precision is above 0.1 once it is widened.
        spellings: The label that each spelling in the table was read as.
    """

    kind: ColumnKind
    series: pd.Series
    stored: pd.Series
    spellings: dict[Any, Any] = field(default_factory=dict)


def make_operand(column: Column, variable: Variable, active: Mask | None) -> Operand:
    if not isinstance(variable, Labels):
        wide = pd.Series(variable.astype(float), copy=False)
        stored = wide if variable.dtype == float else pd.Series(variable, copy=True)
        return Operand(column.kind, wide, stored)
    levels = pd.Index(variable.values, dtype=object, tupleize_cols=False)
    series = pd.Series(pd.Categorical.from_codes(variable.codes, levels))
    if not column.is_coded:
        return Operand(column.kind, series, series)
    rows = slice(None) if active is None else active
    read_as = np.full(len(column.levels), -1)
    read_as[column.values[rows]] = variable.codes[rows]
    spellings = {
        level: level if code < 0 else variable.values[code]
        for level, code in zip(column.levels, read_as, strict=True)
    }
    position = {label: k for k, label in enumerate(dict.fromkeys(spellings.values()))}
    codes = variable.recode([position[label] for label in variable.values])
    declared = pd.Index(list(position), tupleize_cols=False)
    stored = pd.Series(pd.Categorical.from_codes(codes, declared, ordered=column.ordered))
    return Operand(column.kind, stored if column.kind == "category" else series, stored, spellings)


def dtype_kind(value: Any) -> str:
    """NumPy's letter for the type of an array or a single value, and "O" for anything else."""
    if isinstance(value, bool | int | float | str):
        return np.dtype(type(value)).kind
    return getattr(getattr(value, "dtype", None), "kind", "O")


def is_category(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def unboxed(value: Any) -> Any:
    """An array of Python objects as numbers or conditions, if it holds nothing else."""
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype != object:
        return value
    types = set(map(type, np.asarray(value).flat))
    if all(issubclass(each, bool | np.bool_) for each in types):
        return value.astype(bool)
    if all(issubclass(each, int | float | np.number | np.bool_) for each in types):
        return value.astype(float)
    return value


def as_number(value: Any) -> Any:
    """Conditions and narrow integers as 64-bit integers. Other values are left alone."""
    if not hasattr(value, "astype"):
        return value
    kind = dtype_kind(value)
    if kind == "b" or (kind in "iu" and value.dtype.itemsize < 8):
        return value.astype(np.int64)
    return value


def arithmetic(function: Callable[..., Any], *values: Any) -> Any:
    """As in R, a condition counts as 0 or 1, and whole numbers do not wrap around."""
    kinds = set(map(dtype_kind, values))
    if kinds == {"b"} and function in (operator.mul, np.multiply):
        return function(*values)
    shapes = [value.shape for value in values if hasattr(value, "shape")]
    if any(len(shape) == 2 and shape[:1] in shapes for shape in shapes):
        raise ValueError("it combines a matrix with a column. For their interaction, write a:b")
    values = tuple(map(as_number, values))
    result = function(*values)
    if dtype_kind(result) == "i" and np.ndim(result):
        grows = function in (operator.mul, operator.pow, np.multiply, np.power, np.square)
        if grows and np.abs(wide := function(*(np.add(v, 0.0) for v in values))).max() > _WRAPS:
            return wide
    return result


def logic(symbol: str, *values: Any) -> Any:
    """`&`, `|`, `^` or `~`, where it is plain that logic is meant."""
    values = tuple(map(unboxed, values))
    are_conditions = all(dtype_kind(value) == "b" for value in values)
    if symbol == "~":
        if not are_conditions:
            raise TypeError("~ needs True and False. For a column of 0 and 1, write (x == 0)")
        return np.logical_not(values[0])
    if symbol == "^":
        if not are_conditions:
            raise TypeError("a power is written **, not ^")
        return values[0] ^ values[1]
    left, right = map(_condition, values)
    return left & right if symbol == "&" else left | right


def _condition(value: Any) -> Any:
    if dtype_kind(value) == "b":
        return value
    if dtype_kind(value) not in "iuf" or not np.all((value == 0) | (value == 1)):
        raise TypeError(
            "& and | need conditions, or columns of 0 and 1. Compare each column with a value, as "
            "in I((nodes > 0) & (sex == 'f'))"
        )
    return value == 1


def _is_column(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim == 1


def _holds_numbers(column: Any) -> bool:
    return dtype_kind(column) in "biuf"


def _key(label: Any) -> Any:
    number = parse_number(label)
    return fold(str(label)) if number is None or isinstance(label, bool) else number


@dataclass(frozen=True)
class Comparer:
    """Compares values, where pandas would find one of the wrong type or spelling simply unequal.

    `operands` are keyed by the identity of their series. `constants` are the expression's.
    """

    operands: Mapping[int, Operand]
    constants: list[Any]
    rows: RowNames
    warnings: list[str]

    def compare(self, name: str, left: Any, right: Any) -> Any:
        if not _is_column(left):
            if _is_column(right):
                return self.compare(COMPARISONS[name], right, left)
            return getattr(operator, name)(left, right)
        ranks = name not in ("eq", "ne")
        if _is_column(right):
            left, right = self._pair(self._side(left, ranks), self._side(right, ranks), ranks)
            return getattr(operator, name)(left, right)
        if isinstance(right, list | tuple | set) and len(right) != len(left):
            raise TypeError("to compare with several values, write x.isin([...])")
        column = self._side(left, ranks)
        if not pd.api.types.is_list_like(right):
            (right,) = self._values(left, column, [right], ranks)
        return getattr(operator, name)(column, right)

    def between(self, column: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
        if inclusive not in ("both", "left", "right", "neither"):
            raise ValueError("inclusive must be 'both', 'left', 'right' or 'neither'")
        above = self.compare("ge" if inclusive in ("both", "left") else "gt", column, left)
        return above & self.compare("le" if inclusive in ("both", "right") else "lt", column, right)

    def isin(self, column: Any, values: Any) -> Any:
        if not _is_column(column):
            return np.isin(column, values)
        if not pd.api.types.is_list_like(values):
            values = [values]
        stored = self._side(column, ranks=False)
        if not isinstance(values, pd.Series | range):
            values = self._values(column, stored, list(values), ranks=False)
            if stored.dtype == np.float32:
                values = np.array(values, np.float32)
        return pd.Series(stored).isin(values)

    def contains(self, member: Any, values: Any) -> Any:
        if _is_column(member) and pd.api.types.is_list_like(values):
            return self.isin(member, values)
        if isinstance(values, pd.Series):  # pandas would search the index
            raise TypeError("'in' does not look into a column. Use ==, isin() or str.contains()")
        return member in values

    def _side(self, column: Any, ranks: bool) -> Any:
        if (operand := self.operands.get(id(column))) is not None:
            column = operand.stored
        elif len(column) == len(self.rows.index) and (lost := np.asarray(pd.isna(column))).any():
            self.warnings.append(
                f"compares a value that is undefined in {self.rows.name(lost)}, which counts as "
                "neither equal, less nor greater."
            )
        if ranks and is_category(column) and not column.dtype.ordered:
            raise TypeError(
                "text and unordered categories have no order. List the levels with isin(), or "
                "make the column an ordered categorical"
            )
        return column

    def _pair(self, left: Any, right: Any, ranks: bool) -> tuple[Any, Any]:
        if ranks:
            return left, right
        left, right = (
            pd.Series(np.asarray(s), s.index) if is_category(s) else s for s in (left, right)
        )
        kinds = {pd.api.types.infer_dtype(side) for side in (left, right)}
        if "string" in kinds and (_holds_numbers(left) or _holds_numbers(right)):
            raise TypeError("it compares numbers with text")
        return left, right

    def _values(self, given: Any, column: Any, values: list[Any], ranks: bool) -> list[Any]:
        """The values that a column is compared with, spelt as its labels are."""
        if _holds_numbers(column):
            if texts := [value for value in values if isinstance(value, str)]:
                raise TypeError(
                    f"it compares numbers with the text {show(texts[0])}. Leave out the quotes, "
                    "or give a column of codes the category dtype"
                )
            return values
        if ranks and not is_category(column):
            return values
        if (operand := self.operands.get(id(given))) is not None:
            values = [operand.spellings.get(value, value) for value in values]
        levels = list(column.dtype.categories if is_category(column) else pd.unique(column))
        known = set(levels)
        if unknown := [value for value in values if value not in known]:
            self._report(unknown, levels, ranks)
        return values

    def _report(self, unknown: list[Any], levels: list[Any], ranks: bool) -> None:
        """A subgroup can lack a level. But one that is there in another case or type was meant."""
        unnamed = {_key(level): level for level in levels if level not in self.constants}
        for value in unknown:
            if _key(value) in unnamed:
                meant = show(unnamed[_key(value)])
                raise ValueError(f"there is no level {show(value)}, but there is {meant}")
        if ranks:
            raise ValueError(f"there is no level {show(unknown[0])} among {listing(levels, 20)}")
        hint = suggest(unknown[0], levels)
        self.warnings.append(f"looks for {listing(unknown)}, which no {self.rows.noun} has.{hint}")
