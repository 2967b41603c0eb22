"""Chooses the rows of a study's tables that its figures draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxipw import plots
from jaxipw._util.errors import InputError, one_of, whole_number
from jaxipw._util.text import listing
from jaxipw.simulation._cell import Cell, varying

_MOST_PANELS = 48
_TITLES = {
    "sd": "Standard deviation",
    "se": "Mean standard error",
    "rmse": "Root mean squared error",
    "width": "Mean interval width",
}


@dataclass(frozen=True)
class Figures:
    cells: list[Cell]
    cause: int | None
    ax: Any

    def coverage(self, summary: pd.DataFrame, level: float, xlabel: str) -> np.ndarray:
        table, by = self._in_panels(self._as_series(summary), "arm", "cause")
        return plots.coverage(table, level=level, xlabel=xlabel, ax=self.ax, by=by)

    def standard_errors(self, summary: pd.DataFrame) -> np.ndarray:
        table, by = self._in_panels(self._as_series(summary), "arm", "cause")
        return plots.standard_errors(table, ax=self.ax, by=by)

    def replicates(
        self, estimates: pd.DataFrame, truth: pd.DataFrame, count: int, procedure: Any, **style: Any
    ) -> np.ndarray:
        first = estimates[estimates["replicate"] < whole_number("count", count, least=1)]
        table, by = self._in_panels(_of_procedure(first, procedure), "arm", "cause")
        truth, quantity = self._in_panels(truth)[0], self.cells[0].plan.quantity
        style |= {"ylabel": quantity.title, "start": float(quantity.falls)}
        return plots.replicates(table, truth, ax=self.ax, by=by, **style)

    def grid(
        self, summary: pd.DataFrame, measure: str, x: Any, time: Any, arm: Any, level: float
    ) -> np.ndarray:
        one_of("measure", measure, [name for name in summary if f"{name}_mcse" in summary])
        choices = [name for name in varying(self.cells) if name != "analysis"] + ["time"]
        x = choices[0] if x is None else one_of("x", x, choices)
        if x == "time" and time is not None:
            raise InputError('time has no effect with x="time", which draws all of them.')
        table, where = self._one_estimate(self._as_series(summary), arm, time, x != "time")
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
        table, where = self._one_estimate(_of_procedure(estimates, procedure), arm, time, True)
        table, by = self._in_panels(table)
        keys = [name for name in (*by, "procedure", "arm", "cause", "time") if name in table]
        truth = self._in_panels(summary)[0][[*keys, "truth"]].drop_duplicates(keys)
        return plots.zipper(table.merge(truth, on=keys), by, where, level, self.ax)

    def _one_estimate(
        self, table: pd.DataFrame, arm: Any, time: Any, at_one_time: bool
    ) -> tuple[pd.DataFrame, str]:
        """The rows of one arm, cause and time, and their description."""
        times = np.unique(table["time"])
        chosen = {"arm": 1 if arm is None else arm, "cause": self.cause or 1}
        if at_one_time:
            chosen["time"] = times[(len(times) - 1) // 2] if time is None else time
        if "cause" not in table:
            del chosen["cause"]
        for name, value in chosen.items():
            if value not in (values := table[name].unique().tolist()):
                raise InputError(f"{name} must be one of {listing(values, 20)}, not {value!r}.")
            table = table[table[name] == value]
        text = ", ".join(f"{name} {value:g}" for name, value in chosen.items()).capitalize()
        return table, text.replace(",", " against arm 0,", 1) if "reference" in table else text

    def _as_series(self, table: pd.DataFrame) -> pd.DataFrame:
        """With each analysis named as part of its procedures."""
        if "analysis" not in table:
            return table
        names = table["analysis"]
        if table["procedure"].nunique() > 1:
            names = names + ", " + table["procedure"]
        return table.drop(columns="analysis").assign(procedure=names)

    def _in_panels(
        self, table: pd.DataFrame, *others: str, but: str | None = None
    ) -> tuple[pd.DataFrame, list[str]]:
        """The rows of the chosen cause, and the columns of the grid that tell panels apart."""
        n_causes, cause = self.cells[0].plan.n_causes, self.cause
        if cause is not None and "cause" not in table:
            raise InputError("Event-free survival has no cause. Leave cause out.")
        if cause is not None and cause not in range(1, n_causes + 1):
            raise InputError(f"cause must be from 1 to {n_causes}, not {cause!r}.")
        table = table if cause is None else table[table["cause"] == cause]
        by = [name for name in varying(self.cells) if name in table and name != but]
        table = table.assign(**{name: table[name].map(_titled(name)) for name in by})
        columns = [name for name in (*by, *others) if name in table]
        if by and (count := len(table[columns].drop_duplicates())) > _MOST_PANELS:
            raise InputError(
                f"The figure would have {count:,} panels, and the limit is {_MOST_PANELS}. Draw "
                "part of the grid, as in study.select(n=500), or use plot_grid."
            )
        return table, by


def _titled(name: str) -> Any:
    return lambda value: (
        value if name == "analysis" else f"{name} = {str(value).removesuffix('.0')}"
    )


def _of_procedure(table: pd.DataFrame, procedure: str | None) -> pd.DataFrame:
    names = table["procedure"].unique().tolist()
    usual = "corrected" if "corrected" in names else names[0]
    return table[table["procedure"] == one_of("procedure", procedure or usual, names)]
