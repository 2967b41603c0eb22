"""Covariates as a list of columns, which is never evaluated, or as a formula."""

import re
from collections.abc import Hashable, Mapping, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw._util.limits import bounded
from jaxipw._util.text import fold, show
from jaxipw.inputs._columns import Column, Mask, RowNames, Table
from jaxipw.inputs._design import (
    INTERCEPT,
    DesignMatrix,
    Makings,
    Named,
    Variable,
    check_design_size,
    make_design,
    read_variable,
)
from jaxipw.inputs._labels import Labels

if TYPE_CHECKING:
    from jaxipw.inputs.formula._formula import Formula

# The terms of one model, parsed but not yet applied to the data. Each has the `columns` that it
# uses, as the table spells them, and a method `design` that applies it.
Covariates: TypeAlias = "ColumnList | Formula"

_PLUS = re.compile(r"\+(?=[^`]*(?:`[^`]*`[^`]*)*$)")  # outside backticks
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")
_BACKTICKED = re.compile(r"`[^`]+`")
_CALL = re.compile(r"\w\((?:[^()]|\([^()]*\))*\)")
_OPERATOR = re.compile(r"[-+*/:^]")


def parse_covariates(given: Any, table: Table, option: str) -> Covariates:
    if isinstance(given, str):
        return _parse_text(given, table, option)
    if pd.api.types.is_list_like(given) and not isinstance(given, Mapping | pd.DataFrame):
        given = bounded(option, given)
        names = sorted(given, key=str) if isinstance(given, Set) else list(given)
        return _find(names, table, option)
    raise InputError(
        f"{option} takes a formula or a list of column names, not {type(given).__name__}."
    )


def _find(names: list[Any], table: Table, option: str) -> "ColumnList":
    return ColumnList(option, tuple(dict.fromkeys(table.find(name, option) for name in names)))


def _parse_text(text: str, table: Table, option: str) -> Covariates:
    parsed: ColumnList | Formula
    try:
        if (names := _plain_names(text, table)) is not None:
            parsed = _find(names, table, option)
        else:
            from jaxipw.inputs.formula._formula import parse_formula

            parsed = parse_formula(text, table, option)
    except InputError as error:
        if not (spelt := _spelt_out(text, table)):
            raise
        raise InputError(f"{error} For the column {show(spelt[0])}, write `{spelt[0]}`.") from error
    notes = list(parsed.notes)
    for name in _spelt_out(_CALL.sub(" ", text) if names is None else text, table):
        if name not in parsed.columns:
            notes.append(
                f"In {option}, {name} was read as part of a formula. For the column of that name, "
                f"write `{name}`."
            )
        elif f"`{name}`" not in text and _is_also_formula(name, table):
            notes.append(
                f"In {option}, {name} was read as the column of that name, and not as a formula. "
                f"Write `{name}` to confirm that, or else rename the column."
            )
    return replace(parsed, notes=tuple(notes))


def _spelt_out(text: str, table: Table) -> list[str]:
    """The columns whose names hold an operator, and stand in the text without backticks."""
    bare = fold(_BACKTICKED.sub("``", text))
    return [
        name
        for name in table.names
        if isinstance(name, str)
        and fold(name) in bare
        and _OPERATOR.search(name)
        and _NAME.search(name)
        and re.search(rf"(?<![\w.]){re.escape(fold(name))}(?![\w.])", bare)
    ]


def _is_also_formula(name: str, table: Table) -> bool:
    parts = re.split(r"[+*/:]", name)
    return len(parts) > 1 and all(part.strip() in table.names for part in parts)


def _plain_names(formula: str, table: Table) -> list[str] | None:
    """The names in a formula that only adds columns together, or None for any other."""
    own = {name.strip() for name in table.names if isinstance(name, str)}
    if formula.strip() in own - {"1"}:
        return [formula]
    names = []
    for term in map(str.strip, _PLUS.split(formula.strip().removeprefix("~"))):
        if found := _NAME.fullmatch(term):
            names.append(found[1] or found[2])
        elif term in own and term not in ("", "1") and f"`{term}`" not in formula:
            names.append(term)
        elif term != "1":
            return None
    return names


@dataclass(frozen=True)
class ColumnList:
    """Each column as it is or, if categorical, as indicators of all its levels but the first."""

    option: str
    columns: tuple[Hashable, ...]
    notes: tuple[str, ...] = ()

    def design(
        self, data: Mapping[Hashable, Column], rows: RowNames, active: Mask | None, notes: list[str]
    ) -> DesignMatrix:
        notes.extend(self.notes)
        size = len(rows.index)
        variables = [(str(n), read_variable(data[n], active, notes)) for n in self.columns]
        for name, variable in variables:
            if isinstance(variable, Labels) and len(variable.values) == 1:
                notes.append(f"Dropped {show(name)} from {self.option}: constant.")
        check_design_size(self.option, 1 + sum(_width(v, True) for _, v in variables), size)
        names, columns = _expand(variables, size, contrasts=True)
        # The balance table comes later, when the user's arrays may have changed: point it at ours.
        ends = np.cumsum([_width(variable, True) for _, variable in variables])
        copies = [
            (name, variable if isinstance(variable, Labels) else columns[end])
            for (name, variable), end in zip(variables, ends, strict=True)
        ]
        every_level = partial(_expand, copies, size, contrasts=False)
        own = dict(zip(self.columns, (variable for _, variable in copies), strict=True))
        makings = Makings(tuple(map(str, self.columns)), own, every_level)
        return make_design(self.option, (names, columns), makings, active, notes)


def _width(variable: Variable, contrasts: bool) -> int:
    return len(variable.values) - contrasts if isinstance(variable, Labels) else 1


def _expand(variables: list[tuple[str, Variable]], size: int, contrasts: bool) -> Named:
    """With `contrasts`, an intercept stands in for the first level of each category."""
    columns = np.empty((contrasts + sum(_width(v, contrasts) for _, v in variables), size))
    names = [INTERCEPT] if contrasts else []
    columns[: len(names)] = 1
    for name, variable in variables:
        if isinstance(variable, Labels):
            for code in range(contrasts, len(variable.values)):
                np.equal(variable.codes, code, out=columns[len(names)])
                names.append(f"{name}[{'T.' if contrasts else ''}{variable.values[code]}]")
        else:
            columns[len(names)] = variable
            names.append(name)
    return tuple(names), columns
