"""The tables of a study: those of its cells, one after another."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, between, one_of, warn
from jaxipw.inference import Cells
from jaxipw.inputs import as_horizon
from jaxipw.simulation._cell import Cell, varying
from jaxipw.simulation._performance import average, performance
from jaxipw.simulation._procedures import Tests, why_untestable
from jaxipw.simulation._runner import StudyRunner


def stacked(cells: list[Cell], tables: Sequence[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """With the cells' labels of these names in front."""
    table = pd.concat(tables, ignore_index=True)
    for place, name in enumerate(names):
        labels = [cell.labels[name] for cell in cells]
        column = pd.Series(labels, dtype=object if None in labels else None)
        table.insert(place, name, column.repeat(list(map(len, tables))).set_axis(table.index))
    return table


def of_each(cells: list[Cell], table: Callable[[Cell], pd.DataFrame]) -> pd.DataFrame:
    return stacked(cells, list(map(table, cells)), varying(cells))


def by_procedure(
    procedures: Sequence[str], axes: dict[str, Any], figures: Callable[[str], dict[str, Cells]]
) -> pd.DataFrame:
    rows = [figures(name) for name in procedures]
    columns = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    return tidy({"procedure": procedures, **axes}, columns)


def measures(
    cells: list[Cell], scale: str | None, transform: str | None, level: float, relative_to: Any
) -> pd.DataFrame:
    names = list(dict.fromkeys(cell.analysis for cell in cells))
    if relative_to is not None and names == [None]:
        raise InputError("relative_to names one of the analyses, and this study has none.")
    chosen = (
        names[0]
        if relative_to is None
        else one_of("relative_to", relative_to, list(map(str, names)))
    )
    rivals = {_data_of(cell): cell for cell in cells if cell.analysis == chosen}
    compares = len(names) > 1 or relative_to is not None

    def table(cell: Cell) -> pd.DataFrame:
        def figures(procedure: str) -> dict[str, Cells]:
            intervals = cell.intervals(procedure, scale, transform, level)
            rival = _rival(rivals[_data_of(cell)], procedure, scale) if compares else None
            if rival is not None and rival.shape != intervals.estimate.shape:
                rival = np.full(intervals.estimate.shape, np.nan)
            null = None if scale is None else float(scale == "ratio")
            return performance(intervals, *cell.true(scale), null, rival)

        return by_procedure(cell.plan.procedures, cell.axes(contrasts=scale is not None), figures)

    return of_each(cells, table)


def estimates(
    cells: list[Cell], scale: str | None, transform: str | None, level: float
) -> pd.DataFrame:
    def table(cell: Cell) -> pd.DataFrame:
        axes = {"replicate": np.arange(cell.replicates), **cell.axes(contrasts=scale is not None)}
        return by_procedure(
            cell.plan.procedures,
            axes,
            lambda x: cell.intervals(x, scale, transform, level)._asdict(),
        )

    return of_each(cells, table)


def failures(cell: Cell) -> pd.DataFrame:
    procedures = cell.plan.procedures
    failed = [int(cell.failed(name).sum()) for name in procedures]
    return pd.DataFrame({"procedure": procedures, "failed": failed, "reason": cell.failure or ""})


def rejections(
    cells: list[Cell], lab: StudyRunner, of: str, horizon: Any, level: float, executor: Any
) -> pd.DataFrame:
    size, end = 1 - between("level", level, 0, 1), as_horizon(horizon, of, None) or np.nan
    reasons = {cell.analysis: why for cell in cells if (why := why_untestable(cell.plan, of))}
    tested = [cell for cell in cells if cell.analysis not in reasons]
    if not tested:
        raise InputError(f"This study cannot be tested: {next(iter(reasons.values()))}.")
    for name, reason in reasons.items():
        warn(f"The analysis {name!r} is left out: {reason}.")
    sound = [cell for cell in tested if not cell.failure]
    outputs = dict(zip(sound, lab.tests(sound, of, end, executor), strict=True))

    def table(cell: Cell) -> pd.DataFrame:
        tests, n_causes = Tests(cell.plan, of), cell.plan.n_causes

        def figures(name: str) -> dict[str, Cells]:
            p_value = (
                np.full((1, n_causes), np.nan)
                if cell.failure
                else tests.p_values(outputs[cell], name)
            )
            power, error = average(p_value < size, np.isfinite(p_value))
            return {"power": power, "power_mcse": error, "replicates": np.isfinite(p_value).sum(0)}

        return by_procedure(tests.procedures, {"cause": range(1, n_causes + 1)}, figures)

    return stacked(tested, list(map(table, tested)), varying(cells))


def _data_of(cell: Cell) -> tuple[Any, ...]:
    return tuple(value for name, value in cell.labels.items() if name != "analysis")


def _rival(cell: Cell, procedure: str, scale: str | None) -> Cells:
    """Its estimates by that procedure, or by one that differs from it only in its errors."""
    apart = "oracle", "weighted-aj"
    alike = [x for x in cell.plan.procedures if x == procedure or not {x, procedure} & {*apart}]
    if not alike:
        return np.full(0, np.nan)
    return cell.estimates(procedure if procedure in alike else alike[0], scale)
