"""Chooses the rows of a study's tables that its figures draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxipw import plots
from jaxipw._util.errors import InputError, one_of, whole_number
from jaxipw._util.text import listing
from jaxipw.simulation._cell import Cell, varying
from jaxipw.simulation._compiled_cell import CompiledCell
from jaxipw.simulation._frame_tables import is_label

_MOST_PANELS = 48
_TITLES = {
    "sd": "Standard deviation",
    "se": "Mean standard error",
    "rmse": "Root mean squared error",
    "width": "Mean interval width",
}


@dataclass(frozen=True)
class Figures:
    """Arms, causes and times have their own places. Any other labels of rows divide the panels."""

    cells: list[Cell]
    cause: Any
    ax: Any

    def coverage(self, summary: pd.DataFrame, level: float, xlabel: str) -> np.ndarray:
        table, by = self._in_panels(_as_series(summary), "arm", "cause")
        if "time" in table:
            return plots.coverage(table, level=level, xlabel=xlabel, ax=self.ax, by=by)
        by += [name for name in ("arm", "reference", "cause") if name in table]
        return plots.small_multiples(
            table, "coverage", "procedure", by, "Coverage", "", level, self.ax
        )

    def standard_errors(self, summary: pd.DataFrame) -> np.ndarray:
        table, by = self._in_panels(_as_series(summary), "arm", "cause")
        return plots.standard_errors(table.assign(time=table.get("time", 0)), ax=self.ax, by=by)

    def replicates(
        self, estimates: pd.DataFrame, truth: pd.DataFrame, count: int, procedure: Any, **style: Any
    ) -> np.ndarray:
        if "time" not in estimates:
            raise InputError("This study has no curves over time. plot_zip draws its replicates.")
        first = estimates[estimates["replicate"] < whole_number("count", count, least=1)]
        table, by = self._in_panels(_of_procedure(first, procedure), "arm", "cause")
        style |= {"ylabel": "Estimate", "start": np.nan}
        if isinstance(cell := self.cells[0], CompiledCell):
            quantity = cell.plan.quantity
            style |= {"ylabel": quantity.title, "start": float(quantity.falls and quantity.is_step)}
        return plots.replicates(table, self._in_panels(truth)[0], ax=self.ax, by=by, **style)

    def grid(
        self, summary: pd.DataFrame, measure: str, x: Any, time: Any, arm: Any, level: float
    ) -> np.ndarray:
        one_of("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
        table = _as_series(summary)
        choices = [name for name in varying(self.cells) if name != "analysis"]
        choices += [*(["time"] if "time" in table else []), *self._other_labels(table), "procedure"]
        x = choices[0] if x is None else one_of("x", x, choices)
        if x == "time" and time is not None:
            raise InputError('time has no effect with x="time", which draws all of them.')
        table, where = self._one_estimate(table, arm, time, x != "time")
        table, by = self._in_panels(table, but=x)
        guide = {"coverage": level, "bias": 0, "relative_precision": 1, "power": 1 - level}
        title = _TITLES.get(measure, measure.replace("_", " ").capitalize())
        return plots.small_multiples(
            table, measure, x, by, title, where, guide.get(measure), self.ax
        )

    def zip(
        self,
        estimates: pd.DataFrame,
        summary: pd.DataFrame,
        procedure: Any,
        time: Any,
        arm: Any,
        level: float,
    ) -> np.ndarray:
        keys = [name for name in summary if is_label(name)]
        table = _of_procedure(estimates, procedure)
        table = table.merge(summary[[*keys, "truth"]], on=keys)
        table, where = self._one_estimate(table, arm, time, True)
        return plots.zipper(*self._in_panels(table), where, level, self.ax)

    def _one_estimate(
        self, table: pd.DataFrame, arm: Any, time: Any, at_one_time: bool
    ) -> tuple[pd.DataFrame, str]:
        """The rows of one arm, cause and time, and their description."""
        parts, chosen = [], {"arm": arm, "cause": self.cause}
        for name, value in (chosen | ({"time": time} if at_one_time else {})).items():
            if value is None and name in table:
                values = table[name].dropna().unique().tolist()
                usual = 1 if 1 in values else values[-1 if name == "arm" else 0]
                value = sorted(values)[(len(values) - 1) // 2] if name == "time" else usual
            if value is not None:
                table = _chosen(table, name, value)
                parts.append(f"{name} {_text(value)}")
        if parts and len(references := table.get("reference", pd.Series()).dropna().unique()) == 1:
            parts[0] += f" against arm {_text(references[0])}"
        text = ", ".join(parts)
        return table, text[:1].upper() + text[1:]

    def _other_labels(self, table: pd.DataFrame) -> list[str]:
        placed = (
            *self.cells[0].labels,
            "procedure",
            "replicate",
            "arm",
            "reference",
            "cause",
            "time",
        )
        return [x for x in table if is_label(x) and x not in placed and table[x].nunique() > 1]

    def _in_panels(
        self, table: pd.DataFrame, *others: str, but: str | None = None
    ) -> tuple[pd.DataFrame, list[str]]:
        """The rows of the chosen cause, and the columns of the grid that tell panels apart."""
        table = table if self.cause is None else _chosen(table, "cause", self.cause)
        by = [x for x in varying(self.cells) + self._other_labels(table) if x in table and x != but]
        for name in (x for x in table if is_label(x) and x not in by and table[x].hasnans):
            # One analysis may lack a label that another has.
            known = table[name].dropna().unique()
            table = table.copy()
            filler = known[0] if len(known) == 1 else "Any"
            table[name] = [filler if pd.isna(label) else label for label in table[name]]
        table = table.assign(**{name: table[name].map(_titled(name)) for name in by})
        columns = [name for name in (*by, *others) if name in table]
        if by and (count := len(table[columns].drop_duplicates())) > _MOST_PANELS:
            raise InputError(
                f"The figure would have {count:,} panels, and the limit is {_MOST_PANELS}. Draw "
                "part of the grid, as in study.select(n=500), or use plot_grid."
            )
        return table, by


def _chosen(table: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
    if name not in table:
        raise InputError(f"What this study estimates has no {name}. Leave {name} out.")
    if value not in (values := table[name].dropna().unique().tolist()):
        raise InputError(f"{name} must be one of {listing(values, 20)}, not {value!r}.")
    return table[(table[name] == value) | table[name].isna()]


def _as_series(table: pd.DataFrame) -> pd.DataFrame:
    """With each analysis named as part of its procedures."""
    if "analysis" not in table:
        return table
    names = table["analysis"]
    if "procedure" in table and table["procedure"].nunique() > 1:
        names = names + (", " + table["procedure"].astype(str)).where(
            table["procedure"].notna(), ""
        )
    return table.drop(columns="analysis").assign(procedure=names)


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _titled(name: str) -> Any:
    return lambda value: (
        value if name == "analysis" else f"{name} = {str(value).removesuffix('.0')}"
    )


def _of_procedure(table: pd.DataFrame, procedure: str | None) -> pd.DataFrame:
    if "procedure" not in table:
        if procedure is not None:
            raise InputError("This study has no procedures. Use study.select(analysis=...).")
        return table
    names = table["procedure"].dropna().unique().tolist()
    usual = "corrected" if "corrected" in names else names[0]
    return table[table["procedure"] == one_of("procedure", procedure or usual, names)]
