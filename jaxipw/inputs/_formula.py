"""Covariates as a formula. formulaic parses and encodes it, after each factor has been checked."""

import math
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxipw._errors import InputError
from jaxipw.inputs._column import Column
from jaxipw.inputs._design import INTERCEPT, Design, Named, check_size, make_design
from jaxipw.inputs._expressions import Binder, Use
from jaxipw.inputs._labels import Labels
from jaxipw.inputs._messages import Mask, Rows, show
from jaxipw.inputs._table import Table
from jaxipw.inputs._variables import Variable, check_levels, read_levels, read_variable

_BACKTICKS = "Put a name with spaces or symbols in backticks, or give a list of column names."


@contextmanager
def _explained(failure: str, remedy: str = "") -> Iterator[None]:
    """A formula is the user's code, so it can raise anything."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(f"{failure}: {reason}. {remedy}".rstrip()) from error


@dataclass(frozen=True)
class Formula:
    """`terms` are products of factors, and `factors` maps each one's title to its expression."""

    option: str
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, str]
    uses: dict[Use, str]
    widest: int
    removes_intercept: bool

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(use.column for use in self.uses))

    def design(
        self, data: Mapping[Hashable, Column], rows: Rows, active: Mask | None, notes: list[str]
    ) -> Design:
        if self.removes_intercept:
            notes.append(
                f"The formula for {self.option} removes the intercept, which was put back."
            )
        check_size(self.option, self.widest, len(rows.index))
        variables = {
            name: _series(
                (read_levels if as_levels else read_variable)(data[column], active, notes)
            )
            for (column, as_levels), name in self.uses.items()
        }
        matrix = self._matrix(variables, rows, notes, contrasts=True)
        every_level = partial(self._matrix, variables, rows, [], contrasts=False)
        return make_design(self.option, matrix, every_level, active, notes)

    def _matrix(
        self, variables: dict[str, pd.Series], rows: Rows, notes: list[str], contrasts: bool
    ) -> Named:
        size = len(rows.index)
        if not self.terms:
            return (INTERCEPT,)[:contrasts], np.ones((int(contrasts), size))
        values, widths = {}, {}
        for title, expression in self.factors.items():
            hint = "A power is written **, not ^." if "^" in expression else ""
            with _explained(f"{self.option}: cannot compute {show(title)}", hint):
                values[title] = _plain(eval(expression, TRANSFORMS | variables))
                widths[title] = self._width(title, values[title], rows, notes)
        width = sum(math.prod(widths[title] for title in term) for term in self.terms)
        check_size(self.option, 1 + width, size)
        with _explained(f"{self.option}: cannot encode the formula"):
            names, columns = _encode(self.terms, values, size, contrasts)
        for name, column in zip(names, columns, strict=True):
            self._check_finite(name, ~np.isfinite(column), rows)
        return names, columns

    def _width(self, title: str, value: Any, rows: Rows, notes: list[str]) -> int:
        """The number of columns that a factor needs, found before any indicator is made."""
        raw = getattr(value, "__wrapped__", value)
        if isinstance(raw, dict):  # a spline basis
            return len(raw)
        if np.shape(raw)[:1] != (len(rows.index),):
            raise InputError(
                f"{self.option}: {show(title)} does not give one value for each {rows.noun}."
            )
        metadata = getattr(value, "__formulaic_metadata__", None)
        if getattr(metadata, "kind", None) is not Factor.Kind.CATEGORICAL:
            return math.prod(np.shape(raw)[1:])
        self._check_finite(title, np.asarray(pd.isna(raw)), rows)
        levels = pd.Series(raw).drop_duplicates().to_numpy()
        check_levels(f"{self.option}: {show(title)}", levels, len(rows.index))
        if len(levels) == 1 and (title,) in self.terms:
            notes.append(f"Dropped {show(title)} from {self.option}: constant.")
        return len(levels)

    def _check_finite(self, title: str, bad: Mask, rows: Rows) -> None:
        if bad.any():
            raise InputError(
                f"{self.option}: {show(title)} is undefined or infinite in {rows.name(bad)}. Use a "
                "transform that suits every value, such as log(x + 1) where x can be 0."
            )


def _series(variable: Variable) -> pd.Series:
    """Numbers become float64, because the square of a small integer type wraps around."""
    if isinstance(variable, Labels):
        levels = pd.Index(variable.values, dtype=object, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(variable.codes, levels))
    return pd.Series(variable.astype(float), copy=False)


def _plain(value: Any) -> Any:
    """A factor's value as numbers, or else marked as categorical."""
    if hasattr(value, "__formulaic_metadata__") or isinstance(value, dict):
        return value
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    if dtype.kind == "c":
        raise TypeError("it gives complex numbers")
    return np.asarray(value, float) if dtype.kind in "biuf" else TRANSFORMS["C"](value)


def _encode(
    terms: tuple[tuple[str, ...], ...], values: dict[str, Any], size: int, contrasts: bool
) -> Named:
    products = [Term(Factor(title, eval_method="lookup") for title in term) for term in terms]
    intercept = [Term([Factor("1", eval_method="literal")])] if contrasts else []
    matrix = formulaic.model_matrix(
        formulaic.SimpleFormula(intercept + products),
        pd.DataFrame(index=pd.RangeIndex(size)),
        context=values,
        output="numpy",
        na_action="ignore",
        ensure_full_rank=contrasts,
    )
    return matrix.model_spec.column_names, np.array(np.asarray(matrix).T, float, order="C")


def _check_powers(text: str, option: str) -> None:
    """In a formula, `age**2` crosses age with itself and is just age, which nobody means."""
    outside, groups = re.sub(r"\s", "", text), 1
    while groups:
        outside, groups = re.subn(r"[({][^(){}]*[)}]", "#", outside)
    if re.search(r"\w#?(\*\*|\^)", outside):
        raise InputError(f"{option}: a power must be inside I(), as in 'age + I(age**2)'.")
    if "." in re.split(r"[-+*:~#]", outside):
        raise InputError(f"{option}: a formula cannot use '.' for all other columns. Name them.")


def _register(factor: Factor, binder: Binder, factors: dict[str, str]) -> str:
    """Add a factor's expression to `factors`, and return its title there."""
    bind = binder.column if factor.eval_method.value == "lookup" else binder.bind
    title, expression = binder.reveal(factor.expr), bind(factor.expr)
    while title == "1" or factors.setdefault(title, expression) != expression:
        title = f"`{title}`"  # a column can be named like the intercept, or like another factor
    return title


def parse_formula(text: str, table: Table, option: str) -> Formula:
    if not text.strip():
        raise InputError(f"{option} is empty. Name some columns, or leave the option out.")
    binder = Binder(table, option)
    _check_powers(binder.hide(text), option)
    factors: dict[str, str] = {}
    terms = []
    with _explained(f"{option}: cannot read the formula {show(text)}", _BACKTICKS):
        parsed = formulaic.Formula(binder.hide(text))
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise InputError(
                f"{option} takes only the right-hand side of a formula, in one part, such as "
                f"'age + sex'. Remove the response or the | from {show(text)}."
            )
        for term in parsed:
            used = [factor for factor in term.factors if factor.eval_method.value != "literal"]
            terms.append(tuple(_register(factor, binder, factors) for factor in used))
    products = tuple(filter(None, terms))
    return Formula(option, products, factors, binder.uses, binder.widest, () not in terms)
