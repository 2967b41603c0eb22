"""Comparisons in a formula. pandas finds a value of the wrong type or spelling simply unequal."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxipw.inputs._messages import Rows, listing, show, suggest
from jaxipw.inputs._operands import Operand, dtype_kind, is_category
from jaxipw.inputs._spelling import fold, parse_number

# Each comparison, and the one that holds with its sides swapped.
COMPARISONS = {"eq": "eq", "ne": "ne", "lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}


def _is_column(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim == 1


def _holds_numbers(column: Any) -> bool:
    return dtype_kind(column) in "biuf"


def _key(label: Any) -> Any:
    number = parse_number(label)
    return fold(str(label)) if number is None or isinstance(label, bool) else number


@dataclass(frozen=True)
class Comparer:
    """`operands` are keyed by the identity of their series. `constants` are the expression's."""

    operands: Mapping[int, Operand]
    constants: list[Any]
    rows: Rows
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
