"""`target=`: the population to which the curves are standardised, as rows or as means.

Rows are stacked under the subjects before the terms are computed, so that both have one coding of
each category and one basis for each spline.
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.errors import InputError
from jaxipw._util.text import listing, show, suggest
from jaxipw.inputs._columns import (
    Column,
    Mask,
    RowNames,
    Table,
    read_column,
    read_numbers,
    read_weights,
)
from jaxipw.inputs._covariates import Covariates
from jaxipw.inputs._design import (
    DesignMatrix,
    Variable,
    Vector,
    holds_levels,
    make_design,
    read_variable,
)
from jaxipw.inputs._labels import Labels, factorise, match
from jaxipw.inputs._request import TableRequest

_AGREEMENT = 1e-6  # in standard deviations, of means that determine each other


@dataclass(frozen=True, eq=False)
class Target:
    """Its rows, if it has any, are in the `stacked` part of each design."""

    means: Vector  # of the features of the covariates' design
    index: pd.Index  # labels that tell its rows from the subjects
    case_weight: Float[np.ndarray, " row"]
    is_weighted: bool = False


def open_target(
    given: Any, request: TableRequest, by: Hashable | None = None
) -> TableRequest | dict[Any, float] | None:
    """The means, or the complete rows with the columns that the models need."""
    if given is None:
        return None
    if "known_weights" in request.roles:
        raise InputError("target would have no effect beside known_weights. Leave one of them out.")
    if "covariates" not in request.models or not request.models["covariates"].columns:
        raise InputError("target= needs covariates=, on which the subjects are made like it.")
    is_named = isinstance(given, Mapping | pd.Series)
    if is_named and not any(pd.api.types.is_list_like(value) for _, value in given.items()):
        return _as_means(given)
    models = [request.models[name] for name in ("covariates", "outcome") if name in request.models]
    with _in_target():
        table = Table(given)
    names = {name: table.find(name, "target") for model in models for name in model.columns}
    weights, ids = (request.roles.get(role) for role in ("sampling_weights", "id"))
    names |= {
        x: table.find(x, "target") for x in (weights, by, ids) if x is not None and table.has(x)
    }
    with _in_target():
        index, fetched = table.fetch(list(names.values()))
        rows = RowNames(index if index.is_unique else pd.RangeIndex(len(index)))
        columns = {name: read_column(name, fetched[own], rows) for name, own in names.items()}
        roles = {"sampling_weights": weights} if weights in names else {}
        target = TableRequest(roles, {}, rows.index, columns, request.missing, [])
        target, dropped = target.counted_part()
        if ids in names:
            target = _one_row_each(target, ids)
        if len(target.rows.index) == 1:
            raise InputError("There is only one row. If it holds means, give them as a dict.")
    request.notes += [f"In the target: {dropped}"] if dropped else []
    return target


def _one_row_each(target: TableRequest, ids: Hashable) -> TableRequest:
    """Of long data. Otherwise those who had more stays would count for more."""
    _, first, owner = np.unique(target.columns[ids].values, return_index=True, return_inverse=True)
    for column in target.columns.values():
        if (changes := column.values != column.values[first[owner]]).any():
            raise InputError(
                f"{column} changes within a subject, in {column.rows.name(changes)}. Give its "
                "value at baseline."
            )
    return target.only(first[owner] == np.arange(len(owner)))


def _as_means(given: Any) -> dict[Any, float]:
    for name, value in given.items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise InputError(f"target: the mean of {show(name)} must be a number, not {value!r}.")
    if len(means := {name: float(value) for name, value in given.items()}) < len(given):
        raise InputError("target names a mean twice. Give each once.")
    return means


@contextmanager
def _in_target() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In the target: {error}") from error.__cause__


def within_subgroup(target: Any, by: Hashable, label: Any) -> Any:
    """The rows of one subgroup, if the target tells them apart."""
    if not (isinstance(target, TableRequest) and by in target.columns):
        return target
    codes, labels = _labels_of(target.columns[by])
    if (code := match(label, labels)) is None:
        raise InputError("The target has nobody in it.")
    return target.only(codes == code)


def read_design(request: TableRequest, model: Covariates, active: Mask | None) -> DesignMatrix:
    """Of the subjects. If the target's rows need these terms, it holds those of both too."""
    rows, target, notes = request.rows, request.target, request.notes
    if not isinstance(target, TableRequest) or model.option == "censoring":
        return model.design(request.columns, rows, active, notes)
    n, both = len(rows.index), RowNames(rows.index.append(_index_of(target)), rows.noun)
    columns = {
        name: _stacked(request.columns[name], target.columns[name], both, notes)
        for name in model.columns
    }
    counts = np.ones(len(both.index), bool)
    counts[:n] = True if active is None else active
    whole = model.design(columns, both, None if active is None else counts, notes)
    for name, variable in whole.makings.variables.items():
        _check_levels(name, variable, counts, n)
    matrix = whole.names, np.ascontiguousarray(whole.columns[:, :n])
    design = make_design(model.option, matrix, whole.makings.take(slice(n)), active, [])
    if lost := design.dropped:
        raise InputError(
            f"The target differs from the subjects in {listing(lost)}, which among them is "
            f"constant or follows from other terms of {model.option}. So no weights can make them "
            "alike. Leave that term out, or keep the part of the target that is like the subjects."
        )
    return replace(design, stacked=whole, dropped=whole.dropped)


def _index_of(target: TableRequest) -> pd.Index:
    return "target " + target.rows.index.to_flat_index().map(str)


def _labels_of(column: Column) -> tuple[np.ndarray, list[Any]]:
    codes, used = factorise(column.values)
    return codes, [column.levels[k] for k in used] if column.is_coded else used.tolist()


def _stacked(own: Column, other: Column, rows: RowNames, notes: list[str]) -> Column:
    """The subjects decide whether a column holds numbers or levels."""
    if holds_levels(own):
        codes, labels = _labels_of(other)
        places = np.array([_place(label, own) for label in labels])
        return replace(own, rows=rows, values=np.append(own.values, places[codes]), as_levels=True)
    numbers, kind = read_variable(own, None, notes), "number" if own.is_coded else own.kind
    assert not isinstance(numbers, Labels)
    with _in_target():
        values = np.append(numbers, read_numbers(other))
        if (other.kind == "duration") != (kind == "duration"):
            raise InputError(f"{other} must hold {kind}s, as it does for the subjects.")
    return Column(own.name, rows, kind, values)


def _place(label: Any, column: Column) -> int:
    if (place := match(label, column.levels)) is None:
        raise _unseen(column.name, [label])
    return place


def _unseen(name: Hashable, levels: list[Any]) -> InputError:
    return InputError(
        f"The target has the level {listing(levels)} of {show(name)}, which no subject has, so "
        "nobody can stand for those rows. Spell it as the data do, join it to another level, or "
        "take those rows out of the target."
    )


def _check_levels(name: Hashable, variable: Variable, counts: Mask, n: int) -> None:
    """Of a category, or of a number that has only two values."""
    if not isinstance(variable, Labels):
        ends = variable[counts].min(), variable[counts].max()
        if not np.isin(variable[counts], ends).all():
            return
        codes, values = factorise(np.where(counts, variable, ends[0]))
        variable = Labels(codes, tuple(values.tolist()))
    own, theirs = (set(np.unique(x)) for x in (variable.codes[:n][counts[:n]], variable.codes[n:]))
    if unseen := sorted(theirs - own):
        raise _unseen(name, [variable.values[k] for k in unseen])
    if lacking := sorted(own - theirs):
        raise InputError(
            f"The target lacks the level {listing([variable.values[k] for k in lacking])} of "
            f"{show(name)}, so the subjects who have it would have no weight. Leave them out of "
            "the data, or join that level to another."
        )


def read_target(request: TableRequest, design: DesignMatrix) -> Target | None:
    target = request.target
    if not isinstance(target, TableRequest):
        return None if target is None else Target(_means(target, design), pd.Index([]), np.ones(0))
    assert design.stacked is not None
    index, is_weighted = _index_of(target), "sampling_weights" in target.roles
    with _in_target():
        weight = read_weights(target["sampling_weights"]) if is_weighted else np.ones(len(index))
    means = np.average(design.stacked.columns[:, -len(index) :], axis=1, weights=weight)
    return Target(means, index, weight, is_weighted)


def _means(given: dict[Any, float], design: DesignMatrix) -> Vector:
    """Those of the design's features, from the means of any columns that determine them."""
    names, columns = design.makings.every_level()
    known = dict(zip((*names, *design.names[1:]), (*columns, *design.columns[1:]), strict=True))
    usual = f"The columns of the design are {listing(design.names[1:], 20)}."
    if strange := [name for name in given if str(name) not in known]:
        raise InputError(
            f"target gives a mean of {listing(strange)}, which is no column of the design."
            f"{suggest(strange[0], known)} {usual} Those of a category's levels are shares."
        )
    means = np.array([1, *given.values()])
    rows = np.stack([design.columns[0], *(known[str(name)] for name in given)])
    found = design.implied_means(design.columns, rows, means)
    if lacking := [name for name, x in zip(design.names, found, strict=True) if np.isnan(x)]:
        raise InputError(f"target lacks a mean of {listing(lacking, 20)}. {usual}")
    implied = design.implied_means(rows, design.columns, found)
    if (odd := ~(np.abs(implied - means) <= _AGREEMENT * (rows.std(axis=1) + 1e-6))[1:]).any():
        raise InputError(
            f"target: the subjects cannot have the means given for "
            f"{listing(np.array([*given], object)[odd])}, which are constant among them or follow "
            "from each other. For a category, leave out the share of one level."
        )
    return found
