"""The tables of a study: those of its cells, one after another."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.display import tidy, with_values
from jaxipw._util.errors import InputError, between, one_of, warn
from jaxipw.inputs import as_horizon
from jaxipw.simulation._cell import Cell, Columns, Replicated, varying
from jaxipw.simulation._compiled_cell import CompiledCell
from jaxipw.simulation._frame_tables import is_label
from jaxipw.simulation._performance import average, performance
from jaxipw.simulation._procedures import Tests, why_untestable
from jaxipw.simulation._runner import StudyRunner


def of_each(
    cells: Sequence[Cell],
    tables: Callable[[Any], Iterable[pd.DataFrame]],
    among: Sequence[Cell] | None = None,
) -> pd.DataFrame:
    """With the labels in front in which the cells, or those that they are `among`, differ."""
    owners, parts = zip(*((cell, table) for cell in cells for table in tables(cell)), strict=True)
    table, names = pd.concat(parts, ignore_index=True), varying(among or cells)
    if any(len(part.columns) < len(table.columns) for part in parts):
        table = table[sorted(table, key=lambda name: not is_label(name))]
    if cells[0].procedures[0] is None and "analysis" not in names:
        names.append("analysis")
    for place, name in enumerate(names):
        labels = [cell.labels[name] for cell in owners]
        column = pd.Series(labels, dtype=object if None in labels else None)
        table.insert(place, name, column.repeat(list(map(len, parts))).set_axis(table.index))
    return table


def truth(cell: Cell) -> list[pd.DataFrame]:
    return [_table(None, cell.rows(None), {"truth": cell.true(None)[0]})]


def measures(
    cells: list[Cell], scale: str | None, transform: str | None, level: float, relative_to: Any
) -> pd.DataFrame:
    scored = _with_contrasts(cells, scale)
    names = list(dict.fromkeys(cell.analysis for cell in scored))
    if relative_to is not None and names == [None]:
        raise InputError("relative_to names one of the analyses, and this study has none.")
    chosen = (
        names[0]
        if relative_to is None
        else one_of("relative_to", relative_to, list(map(str, names)))
    )
    rivals = {_data_of(cell): cell for cell in cells if cell.analysis == chosen}
    compares = len(names) > 1 or relative_to is not None

    def tables(cell: Cell) -> Iterable[pd.DataFrame]:
        rows, true = cell.rows(scale), cell.true(scale)
        for procedure in cell.procedures:
            found = cell.intervals(procedure, scale, transform, level)
            rival = _rival(rivals[_data_of(cell)], procedure, scale, rows) if compares else None
            rival = None if rival is None else rival.reshape(found.estimate.shape)
            figures = performance(found, *true, cell.rejects(found, scale, level), rival)
            yield _table(procedure, rows, figures)

    return of_each(scored, tables, cells)


def estimates(
    cells: list[Cell], scale: str | None, transform: str | None, level: float
) -> pd.DataFrame:
    def tables(cell: Cell) -> Iterable[pd.DataFrame]:
        size = cell.true(scale)[0].size
        replicate, row = np.divmod(np.arange(cell.replicates * size), size)
        labels = {"replicate": replicate} | {k: x[row] for k, x in cell.rows(scale).items()}
        for procedure in cell.procedures:
            values = cell.intervals(procedure, scale, transform, level)._asdict()
            yield _table(procedure, labels, values | cell.other_values())

    return of_each(_with_contrasts(cells, scale), tables, cells)


def rejections(
    cells: list[Any], lab: StudyRunner, of: str, horizon: Any, level: float, executor: Any
) -> pd.DataFrame:
    if not isinstance(cells[0], CompiledCell):
        raise InputError(
            "Have an analysis return the table of fit.test, or any with a column 'p_value'. Then "
            "summary() gives its power."
        )
    size, end = 1 - between("level", level, 0, 1), as_horizon(horizon, of, None) or np.nan
    tested = _able(cells, lambda cell: why_untestable(cell.plan, of), "cannot be tested")
    sound = [cell for cell in tested if not cell.failure]
    outputs = lab.tests(sound, of, end, executor)

    def tables(cell: CompiledCell) -> Iterable[pd.DataFrame]:
        for tests in outputs.get(cell) or Tests.of_plan(cell.plan, of):
            for name in tests.procedures:
                unknown = np.full((1, cell.plan.n_causes), np.nan)
                p_value = unknown if cell.failure else tests.p_values(outputs[cell][tests], name)
                power, error = average(p_value < size, np.isfinite(p_value))
                yield tidy(
                    {"procedure": [name], "cause": range(1, cell.plan.n_causes + 1)},
                    {
                        "power": power,
                        "power_mcse": error,
                        "replicates": np.isfinite(p_value).sum(0),
                    },
                )

    return of_each(tested, tables, cells)


def _table(procedure: str | None, labels: Columns, values: dict[str, Any]) -> pd.DataFrame:
    size = next(iter(values.values())).size
    named = {} if procedure is None else {"procedure": pd.Index([procedure]).array.repeat(size)}
    return with_values(named | labels, values).copy()


def _with_contrasts(cells: list[Cell], scale: str | None) -> list[Cell]:
    if scale is None:
        return cells
    return _able(cells, lambda cell: cell.why_no_contrasts(scale), f"has no {scale} to score")


def _able(cells: list[Any], why_not: Callable[[Any], str | None], problem: str) -> list[Any]:
    reasons = {cell.analysis: why for cell in cells if (why := why_not(cell))}
    if not (able := [cell for cell in cells if cell.analysis not in reasons]):
        raise InputError(f"This study {problem}: {next(iter(reasons.values()))}.")
    for name, reason in reasons.items():
        warn(f"The analysis {name!r} is left out: {reason}.")
    return able


def _data_of(cell: Cell) -> tuple[Any, ...]:
    return tuple(value for name, value in cell.labels.items() if name != "analysis")


def _rival(cell: Cell, procedure: Any, scale: str | None, rows: Columns) -> Replicated:
    """Its estimates of those rows, by that procedure or one that differs only in its errors.

    They are NaN unless the labels that both have pick out one row of each.
    """
    apart, theirs = {"oracle", "weighted-aj"}, cell.rows(scale)
    alike = [x for x in cell.procedures if x == procedure or not {x, procedure} & apart]
    shared = [name for name in rows if name in theirs]
    own, other = (_keys(columns, shared) for columns in (rows, theirs))
    if not alike:
        return np.full((cell.replicates, len(own)), np.nan)
    found = cell.estimates(procedure if procedure in alike else alike[0], scale)
    number, place = Counter(own + other), {key: k for k, key in enumerate(other)}
    places = np.array([place.get(key, -1) if number[key] == 2 else -1 for key in own])
    return np.where(places < 0, np.nan, found.reshape(cell.replicates, -1)[:, places])


def _keys(columns: Columns, names: list[str]) -> list[tuple[Any, ...]]:
    size = len(next(iter(columns.values()), [None]))
    labels = [[None if x != x else x for x in columns[name].tolist()] for name in names]
    return list(zip(*labels, strict=True)) if names else [()] * size
