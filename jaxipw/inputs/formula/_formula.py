"""Covariates as a formula. formulaic parses and encodes it, after each factor has been checked."""

import math
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term as Product, Token

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw._util.text import listing, show
from jaxipw.inputs._columns import Column, Mask, RowNames, Table
from jaxipw.inputs._design import (
    INTERCEPT,
    DesignMatrix,
    Makings,
    Named,
    Variable,
    check_design_size,
    check_levels,
    make_design,
    read_levels,
    read_variable,
)
from jaxipw.inputs._labels import Labels
from jaxipw.inputs.formula._evaluation import Basis, Evaluator, categorical
from jaxipw.inputs.formula._operands import Operand, make_operand, unboxed
from jaxipw.inputs.formula._parsing import (
    Binder,
    Expansion,
    FormulaTerm,
    Misreading,
    Use,
    parse_terms,
    term_name,
)

_MOST_CATEGORIES = 8  # in one term: each takes formulaic six times as long to encode
_BACKTICKS = "Put a name with spaces or symbols in backticks, or give a list of column names."
_ROW_BY_ROW = "To choose row by row, use np.where(), np.minimum() or np.maximum()."
_DAYS = "In a formula, a duration is a plain number of days."


@dataclass(frozen=True)
class Formula:
    """A formula that has been multiplied out.

    Attributes:
        terms: Products of factors, without the intercept.
        factors: The expression for each factor's title.
        uses: The name that stands for each column in those expressions.
        nestings: The operator, the outer factors and the inner ones of each doubtful nesting.
        notes: What was doubtful in the text.
    """

    option: str
    terms: tuple[FormulaTerm, ...]
    factors: dict[str, str]
    uses: dict[Use, str]
    nestings: tuple[tuple[str, FormulaTerm, FormulaTerm], ...]
    notes: tuple[str, ...]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(column for column, _ in self.uses))

    def design(
        self, data: Mapping[Hashable, Column], rows: RowNames, active: Mask | None, notes: list[str]
    ) -> DesignMatrix:
        notes.extend(self.notes)
        check_design_size(self.option, 1 + len(self.terms), len(rows.index))
        operands, variables = {}, dict[Hashable, Variable]()
        for (column, as_levels), stand_in in self.uses.items():
            variable = (read_levels if as_levels else read_variable)(data[column], active, notes)
            operands[stand_in] = make_operand(data[column], variable, active)
            if isinstance(variable, Labels):
                variables[column] = variable
            else:
                variables.setdefault(column, operands[stand_in].series.to_numpy())
        matrix = self._matrix(operands, rows, notes, contrasts=True)
        every_level = partial(self._matrix, operands, rows, [], contrasts=False)
        makings = Makings(tuple(map(term_name, self.terms)), variables, every_level)
        return make_design(self.option, matrix, makings, active, notes)

    def _matrix(
        self, operands: dict[str, Operand], rows: RowNames, notes: list[str], contrasts: bool
    ) -> Named:
        size = len(rows.index)
        if not self.terms:
            return ((INTERCEPT,), np.ones((1, size))) if contrasts else ((), np.ones((0, size)))
        values = self._values(operands, rows, notes)
        self._check_order(values)
        self._check_nestings(values, notes)
        with _explained(f"{self.option}: cannot encode the formula"):
            names, columns = _encode(self.terms, values, size, contrasts)
        for label, column in zip(names, columns, strict=True):
            self._check_finite(label, ~np.isfinite(column), rows)
        return names, columns

    def _values(
        self, operands: dict[str, Operand], rows: RowNames, notes: list[str]
    ) -> dict[str, Any]:
        """Every factor, with the size of the design checked before its bases are built."""
        size = len(rows.index)
        values, widths, least = {}, {}, 1
        for title in self.factors:
            values[title], widths[title] = self._factor(title, operands, rows, notes)
            least += widths[title] - 1
            check_design_size(self.option, least, size)
        self._check_size(widths, size)
        for title, value in values.items():
            if isinstance(value, Basis):
                with self._computing(title, operands):
                    values[title] = _plain(value.build(), size)
                    widths[title] = self._width(title, values[title], rows, notes)
        self._check_size(widths, size)
        return values

    def _check_size(self, widths: dict[str, int], size: int) -> None:
        width = sum(math.prod(widths[title] for title in term) for term in self.terms)
        check_design_size(self.option, 1 + width, size)

    def _computing(self, title: str, operands: dict[str, Operand]) -> AbstractContextManager[None]:
        used = _stand_ins(self.factors[title]) & operands.keys()
        timed = any(operands[stand_in].kind == "duration" for stand_in in used)
        return _explained(f"{self.option}: cannot compute {show(title)}", _DAYS if timed else "")

    def _factor(
        self, title: str, operands: dict[str, Operand], rows: RowNames, notes: list[str]
    ) -> tuple[Any, int]:
        """A factor's value, and the number of columns that it needs."""
        size = len(rows.index)
        with self._computing(title, operands):
            check = partial(check_design_size, self.option, n_subjects=size)
            evaluator = Evaluator(self.factors[title], operands, rows, check)
            value = evaluator.evaluate()
            notes.extend(
                f"{self.option}: {show(title)} {warning}" for warning in evaluator.warnings
            )
            if isinstance(value, Basis):
                return value, value.width
            value = _plain(value, size)
            width = self._width(title, value, rows, notes)
        return value, max(width, evaluator.widest) if _is_categorical(value) else width

    def _width(self, title: str, value: Any, rows: RowNames, notes: list[str]) -> int:
        """The number of columns that a factor needs, found before any indicator is made."""
        raw = getattr(value, "__wrapped__", value)
        if not isinstance(raw, dict) and np.shape(raw)[:1] != (len(rows.index),):
            raise InputError(
                f"{self.option}: {show(title)} does not give one value for each {rows.noun}."
            )
        if not _is_categorical(value):
            width = len(raw) if isinstance(raw, dict) else math.prod(np.shape(raw)[1:])
            if width == 0:
                raise InputError(f"{self.option}: {show(title)} gives no columns.")
            return width
        self._check_finite(title, np.asarray(pd.isna(raw)), rows)
        levels = pd.Series(raw).drop_duplicates().to_numpy()
        check_levels(f"{self.option}: {show(title)}", levels, len(rows.index))
        if len(levels) == 1:
            notes.append(f"Dropped {show(title)} from {self.option}: constant.")
        return len(levels)

    def _check_finite(self, title: str, bad: Mask, rows: RowNames) -> None:
        if bad.any():
            raise InputError(
                f"{self.option}: {show(title)} is undefined or infinite in {rows.name(bad)}. Use a "
                "transform that suits every value, such as log(x + 1) where x can be 0."
            )

    def _check_order(self, values: dict[str, Any]) -> None:
        categories = {title for title, value in values.items() if _is_categorical(value)}
        if (most := max(len(categories.intersection(t)) for t in self.terms)) > _MOST_CATEGORIES:
            raise InputError(
                f"{self.option} has an interaction of {most} categorical variables, and the limit "
                f"is {_MOST_CATEGORIES}. Join them into one column first."
            )

    def _check_nestings(self, values: dict[str, Any], notes: list[str]) -> None:
        """Nesting is plain between categories. Between numbers, it may not be what was meant."""
        for symbol, outer, inner in self.nestings:
            parts = [values[title] for title in (*outer, *inner) if title in values]
            is_number = [not _is_categorical(part) for part in parts]
            a, b = (
                term_name(outer),
                " + ".join(inner) if len(inner) < 2 else f"({' + '.join(inner)})",
            )
            if symbol == "in" and any(is_number):
                raise InputError(
                    f"{self.option}: R and Python differ on whether %in% adds {listing(outer)}. "
                    f"Write '{a} + {a}:{b}' to have it, or '{a}:{b}' not to."
                )
            if symbol == "/" and all(is_number) and not all(map(_is_flag, parts[: len(outer)])):
                notes.append(
                    f"In the formula for {self.option}, / nests {listing(inner)} in "
                    f"{listing(outer)}, as in '{a} + {a}:{b}'. For a ratio, write it inside I()."
                )


def parse_formula(text: str, table: Table, option: str) -> Formula:
    if not text.strip():
        raise InputError(f"{option} is empty. Name some columns, or leave the option out.")
    binder = Binder(table, option)
    known: dict[str, str] = {}
    expansion = Expansion(option, partial(_register, binder, known), known)
    with _explained(f"{option}: cannot read the formula {show(text)}", _BACKTICKS):
        tree = parse_terms(binder.hide(text), option)
        terms = sorted(filter(None, expansion.expand(tree)), key=len)
    nestings = expansion.nestings
    if any(symbol == "in" for symbol, _, _ in nestings):
        as_in_r = replace(expansion, adds_parents=False, notes=[], nestings=[]).expand(tree)
        if set(map(frozenset, terms)) <= set(map(frozenset, as_in_r)):
            nestings = [nesting for nesting in nestings if nesting[0] != "in"]
    # A column can also be named like an interaction.
    products = {term_name(term) for term in terms if len(term) > 1}
    titles = {title: f"`{title}`" if title in products else title for title in chain(*terms)}
    factors = {new: known[old] for old, new in titles.items()}
    used = _stand_ins(" ".join(factors.values()))  # a column that was removed again is not read
    return Formula(
        option,
        tuple(tuple(titles[title] for title in term) for term in terms),
        factors,
        {use: stand_in for use, stand_in in binder.uses.items() if stand_in in used},
        tuple(nestings),
        tuple(expansion.notes),
    )


def _register(binder: Binder, factors: dict[str, str], token: Token) -> str:
    """Add a factor's expression to `factors`, and return its title there."""
    bind = binder.column if token.kind is Token.Kind.NAME else binder.bind
    title, expression = binder.reveal(token.token), bind(token.token)
    while title == "1" or factors.setdefault(title, expression) != expression:
        title = f"`{title}`"  # a column can be named like the intercept, or like another factor
    return title


@contextmanager
def _explained(failure: str, remedy: str = "") -> Iterator[None]:
    """A formula is the user's code, so it can raise anything."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{failure}: it needs more memory than there is. The limits of a design are "
            f"{limits.MAX_FEATURES:,} columns and {limits.MAX_DESIGN_CELLS:,} cells."
        ) from None
    except Exception as error:
        reason = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        if isinstance(error, Misreading):
            remedy = ""
        elif reason.startswith("The truth value of"):
            reason, remedy = "a column is used as one true or false value", _ROW_BY_ROW
        raise InputError(f"{failure}: {reason}. {remedy}".rstrip()) from error


def _is_categorical(value: Any) -> bool:
    metadata = getattr(value, "__formulaic_metadata__", None)
    return getattr(metadata, "kind", None) is Factor.Kind.CATEGORICAL


def _is_flag(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(np.isin(value, (0, 1)).all())


def _stand_ins(expression: str) -> set[str]:
    return set(re.findall(r"\w+", expression))


def _plain(value: Any, size: int) -> Any:
    """A factor's value as numbers, or else marked as categorical."""
    raw = getattr(value, "__wrapped__", value)
    if isinstance(raw, pd.Series | pd.DataFrame) and not raw.index.is_monotonic_increasing:
        is_of_rows = raw.index.sort_values().equals(pd.RangeIndex(size))
        if is_of_rows:  # pandas would put them back, and R would not
            raise ValueError("it puts the rows in another order")
    if hasattr(value, "__formulaic_metadata__") or isinstance(value, dict):
        return value
    value = unboxed(value)
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    if dtype.kind in "cmM":
        raise TypeError(f"it gives {'complex numbers' if dtype.kind == 'c' else 'dates or times'}")
    return np.asarray(value, float) if dtype.kind in "biuf" else categorical(value)


def _encode(
    terms: tuple[FormulaTerm, ...], values: dict[str, Any], size: int, contrasts: bool
) -> Named:
    products = [Product(Factor(title, eval_method="lookup") for title in term) for term in terms]
    intercept = [Product([Factor("1", eval_method="literal")])] if contrasts else []
    matrix = formulaic.model_matrix(
        formulaic.SimpleFormula(intercept + products),
        pd.DataFrame(index=pd.RangeIndex(size)),
        context=values,
        output="numpy",
        na_action="ignore",
        ensure_full_rank=contrasts,
    )
    return matrix.model_spec.column_names, np.array(np.asarray(matrix).T, float, order="C")
