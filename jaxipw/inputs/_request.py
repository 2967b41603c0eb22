"""What a call asks of a table: the columns in their roles, and the rule for missing values."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._errors import InputError, warn
from jaxipw._options import one_of
from jaxipw.inputs._column import Column, read_column
from jaxipw.inputs._covariates import Covariates, parse_covariates
from jaxipw.inputs._messages import Mask, Rows, count, listing, show
from jaxipw.inputs._table import Table

# Adjusting for these would condition on the treatment itself or on what follows it.
_NOT_COVARIATES = ("time", "event", "treatment", "id", "start", "stop", "state")


@dataclass(eq=False)
class Request:
    """The state of one reading. `columns` narrows as rows are dropped or gathered by subject."""

    roles: dict[str, Hashable]
    models: dict[str, Covariates]
    index: pd.Index
    columns: dict[Hashable, Column]
    missing: str
    notes: list[str] = field(default_factory=list)
    dropped: str = ""

    def __getitem__(self, role: str) -> Column:
        return self.columns[self.roles[role]]

    def take(self, chosen: np.ndarray, rows: Rows) -> None:
        self.columns = {name: column.take(chosen, rows) for name, column in self.columns.items()}

    def incomplete(self) -> Mask | None:
        """The rows with a missing value, if there are any and they may be dropped."""
        holes = [(c, c.missing) for c in self.columns.values() if c.missing is not None]
        if not holes:
            return None
        if self.missing == "raise":
            places = " ".join(describe_missing(*hole) for hole in holes[:5])
            others = [column.name for column, _ in holes[5:]]
            more = f" Values are also missing in {listing(others)}." if others else ""
            raise InputError(
                f"{places}{more} Fill them in, or set missing to 'drop' to leave out those "
                f"{holes[0][0].rows.noun}s."
            )
        return reduce(np.logical_or, (mask for _, mask in holes))

    def note_dropped(self, rows: Rows, lost: Mask) -> None:
        causes = ", ".join(
            f"{column.missing.sum():,} in {show(name)}"
            for name, column in self.columns.items()
            if column.missing is not None
        )
        if lost.all():
            raise InputError(f"Every {rows.noun} has a missing value ({causes}), so none is left.")
        self.dropped = (
            f"Dropped {lost.sum():,} of {count(len(lost), rows.noun)} for missing values "
            f"({causes}): {rows.name(lost)}."
        )
        self.notes.append(self.dropped)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Warn of each note once on success. On failure, mention a drop, which may be the cause."""
        try:
            yield
        except InputError as error:
            if not self.dropped:
                raise
            raise InputError(f"{error} {self.dropped}") from error.__cause__
        self.notes[:] = dict.fromkeys(self.notes)
        for note in self.notes:
            warn(note)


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
) -> Request:
    """Find and fetch the columns. Each dict maps an option to what the user gave for it."""
    one_of("missing", missing, ("raise", "drop"))
    table = Table(data)
    named = required | {role: name for role, name in optional.items() if name is not None}
    roles = {role: table.find(name, role) for role, name in named.items()}
    parsed = {
        option: parse_covariates(given, table, option)
        for option, given in models.items()
        if given is not None
    }
    _check_roles(roles, parsed)
    names = [*roles.values(), *(name for model in parsed.values() for name in model.columns)]
    index, fetched = table.fetch(list(dict.fromkeys(names)))
    rows = Rows(index)
    columns = {name: read_column(name, series, rows) for name, series in fetched.items()}
    return Request(roles, parsed, index, columns, missing)


def _check_roles(roles: dict[str, Hashable], models: dict[str, Covariates]) -> None:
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
            if taken.get(name) in _NOT_COVARIATES:
                raise InputError(
                    f"Column {show(name)} is the {taken[name]} column, so it cannot also be in "
                    f"{option}. Use only what was known before treatment."
                )
