"""What a call asks of a table: the columns in their roles, and the rule for missing values."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, one_of
from jaxipw._util.text import count, listing, parse_number, show
from jaxipw.inputs._columns import Column, Mask, RowNames, Table, read_column
from jaxipw.inputs._covariates import Covariates, parse_covariates
from jaxipw.inputs._labels import censoring_codes, has_blank

# Adjusting for these would condition on the treatment itself or on what follows it.
_NOT_COVARIATES = ("time", "event", "treatment", "id", "start", "stop", "state")
_IF_CENSORED = " If a blank event means censored, give censored='' instead."


@dataclass(eq=False)
class TableRequest:
    """The state of one reading. `columns` narrows as subjects are left out or gathered."""

    roles: dict[str, Hashable]
    models: dict[str, Covariates]
    index: pd.Index  # of all the subjects, kept or not
    columns: dict[Hashable, Column]
    missing: str
    censored: list[Any]  # the codes
    kept: Mask | None = None
    notes: list[str] = field(default_factory=list)
    target: "TableRequest | dict[Any, float] | None" = None  # its rows, or its means

    def __getitem__(self, role: str) -> Column:
        return self.columns[self.roles[role]]

    @property
    def rows(self) -> RowNames:
        return next(iter(self.columns.values())).rows

    @property
    def weight_columns(self) -> list[Column]:
        return [self[role] for role in self.roles if role.endswith("_weights")]

    def take(self, chosen: np.ndarray, rows: RowNames) -> None:
        self.columns = {
            name: replace(column.take(chosen, rows), missing=_among(column.missing, chosen))
            for name, column in self.columns.items()
        }

    def only(self, chosen: Mask) -> "TableRequest":
        """A new reading, of some of the subjects that this one holds."""
        kept = np.ones(len(self.index), bool) if self.kept is None else self.kept.copy()
        kept[kept] = chosen
        narrowed = replace(self, kept=None if kept.all() else kept, notes=list(self.notes))
        rows, owner = replace(self.rows, index=self.rows.index[chosen]), self.rows.owner
        if owner is not None:
            number, chosen = np.cumsum(chosen, dtype=np.int32) - 1, chosen[owner]
            rows = replace(rows, owner=number[owner[chosen]])
        narrowed.take(chosen, rows)
        return narrowed

    def part(self, chosen: Mask) -> "TableRequest":
        """As if the table had only those subjects."""
        return replace(self.only(chosen), index=self.index[chosen], kept=None)

    def weightless(self) -> Mask | None:
        """The subjects to whom a column of weights gives 0, if there are some and also others."""
        if not self.weight_columns:
            return None
        zero = np.logical_or.reduce([_is_zero(column) for column in self.weight_columns])
        weighted = self._by_subject(~zero)
        return None if weighted.all() or not weighted.any() else ~weighted

    def with_any_cluster(self, weightless: Mask) -> "TableRequest":
        """A subject without weight needs no cluster, so one who lacks it is given any."""
        column = self["cluster"] if "cluster" in self.roles else None
        if column is None or column.missing is None:
            return self
        filled = column.missing & weightless[self.rows.subject]
        values = np.where(filled, column.values[column.missing.argmin()], column.values)
        column = replace(column, values=values, missing=column.missing & ~filled)
        return replace(self, columns=self.columns | {column.name: column})

    @property
    def holes(self) -> list[tuple[Column, Mask]]:
        """The missing values. A blank event is none if it means censored."""
        exempt = self["event"] if has_blank(self.censored) else None
        columns = (column for column in self.columns.values() if column is not exempt)
        return [(column, column.missing) for column in columns if column.missing is not None]

    def incomplete(self) -> Mask:
        """The subjects with a missing value."""
        holes = [missing for _, missing in self.holes]
        if not holes:
            return np.zeros(len(self.rows.index), bool)
        return self._by_subject(np.logical_or.reduce(holes))

    def complete(self) -> tuple["TableRequest", str]:
        """Without incomplete subjects, if they may be dropped, and with a note of any that were."""
        if not (holes := self.holes):
            return self, ""
        noun, lost, event = self.rows.noun, self.incomplete(), self.roles.get("event")
        hint = _IF_CENSORED if any(column.name == event for column, _ in holes) else ""
        if self.missing == "raise":
            places = " ".join(describe_missing(*hole) for hole in holes[:5])
            others = [column.name for column, _ in holes[5:]]
            more = f" Values are also missing in {listing(others)}." if others else ""
            raise InputError(
                f"{places}{more} Fill them in, or set missing to 'drop' to leave out those {noun}s."
                f"{hint}"
            )
        causes = ", ".join(f"{mask.sum():,} in {show(column.name)}" for column, mask in holes)
        if lost.all():
            raise InputError(f"Every {noun} has a missing value ({causes}), so none is left.")
        return self.only(~lost), (
            f"Dropped {lost.sum():,} of {count(len(lost), noun)} for missing values ({causes}): "
            f"{replace(self.rows, owner=None).name(lost)}.{hint}"
        )

    def counted_part(self) -> tuple["TableRequest", str]:
        """The complete subjects who have weight, and a note of any that were dropped."""
        weightless = self.weightless()
        return (self if weightless is None else self.only(~weightless)).complete()

    def _by_subject(self, rows: Mask) -> Mask:
        """The subjects who have any of these rows."""
        return rows if self.rows.owner is None else np.bincount(self.rows.owner, rows) > 0


def _among(missing: Mask | None, chosen: np.ndarray) -> Mask | None:
    return missing[chosen] if missing is not None and missing[chosen].any() else None


def _is_zero(column: Column) -> Mask:
    if column.is_coded:
        zero = np.array([parse_number(level) == 0 for level in column.levels] + [False])
        return zero[column.values]
    zero = (column.values == 0) & (column.kind == "number")
    return zero if column.missing is None else zero & ~column.missing


def describe_missing(column: Column, missing: Mask) -> str:
    written = f" (the text {listing(column.spellings)} counts)" if column.spellings else ""
    values = count(int(missing.sum()), "missing value")
    return f"{column} has {values}{written}, in {column.rows.name(missing)}."


def open_request(
    data: Any,
    required: dict[str, Any],
    optional: dict[str, Any],
    models: dict[str, Any],
    missing: str,
    censored: Any,
    may_use: tuple[str, ...] = (),
) -> TableRequest:
    """Find and fetch the columns. Each dict maps an option to what the user gave for it.

    The models `may_use` the columns of some roles that they otherwise may not.
    """
    one_of("missing", missing, ("raise", "drop"))
    table = Table(data)
    named = required | {role: name for role, name in optional.items() if name is not None}
    roles = {role: table.find(name, role) for role, name in named.items()}
    parsed = {
        option: parse_covariates(given, table, option)
        for option, given in models.items()
        if given is not None
    }
    _check_roles(roles, parsed, may_use)
    names = [*roles.values(), *(name for model in parsed.values() for name in model.columns)]
    index, fetched = table.fetch(list(dict.fromkeys(names)))
    rows = RowNames(index)
    columns = {name: read_column(name, series, rows) for name, series in fetched.items()}
    notes: list[str] = []
    codes = censoring_codes(censored, columns[roles["event"]], notes)
    return TableRequest(roles, parsed, index, columns, missing, codes, notes=notes)


def _check_roles(
    roles: dict[str, Hashable], models: dict[str, Covariates], may_use: tuple[str, ...]
) -> None:
    if "known_propensity" in roles and "known_weights" in roles:
        raise InputError("known_propensity and known_weights both set the weights. Give only one.")
    taken: dict[Hashable, str] = {}
    for role, name in roles.items():
        first = taken.setdefault(name, role)
        if first != role and (first, role) != ("id", "cluster"):
            raise InputError(
                f"Column {show(name)} is given as both {first} and {role}. Each needs its own."
            )
    for option, model in models.items():
        for name in model.columns:
            if taken.get(name) in _NOT_COVARIATES and taken[name] not in may_use:
                raise InputError(
                    f"Column {show(name)} is the {taken[name]} column, so it cannot also be in "
                    f"{option}. Use only what was known before treatment."
                )
