"""What every cell of a study has: a sample size, a scenario, an analysis, and results to score."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxipw._util.display import Summary
from jaxipw.pipeline import Intervals
from jaxipw.simulation._grid import Scenario, label_of

Columns = dict[Any, Any]  # of a table
ByRow = Float[np.ndarray, "*row"]
Replicated = Float[np.ndarray, "replicate *row"]
Note = tuple[str, bool]  # what happened along the way, and whether it deserves a warning

_MOST_SHOWN = 8


class Usual(str):
    """The default of an option, which gives way where what is estimated has another."""


@dataclass(eq=False)
class Cell(ABC):
    """A `scale` is that of the contrasts that are wanted, or None for the estimates themselves."""

    n: int
    scenario: Scenario
    analysis: str | None
    replicates: int

    @property
    def labels(self) -> dict[str, Any]:
        scenario = {name: label_of(value) for name, value in self.scenario.items()}
        return {"n": self.n, **scenario, "analysis": self.analysis}

    @property
    @abstractmethod
    def procedures(self) -> Sequence[Any]:
        """The ways in which its errors are found, or None alone if the analysis finds its own."""

    @property
    @abstractmethod
    def n_failed(self) -> dict[str, int]: ...

    @abstractmethod
    def rows(self, scale: str | None) -> Columns:
        """The labels of what it estimates."""

    @abstractmethod
    def true(self, scale: str | None) -> tuple[ByRow, ByRow]:
        """The true values, and their Monte Carlo errors."""

    @abstractmethod
    def estimates(self, procedure: Any, scale: str | None) -> Replicated: ...

    @abstractmethod
    def intervals(
        self, procedure: Any, scale: str | None, transform: str | None, level: float
    ) -> Intervals: ...

    @abstractmethod
    def rejects(self, intervals: Intervals, scale: str | None, level: float) -> Replicated | None:
        """1 where no effect is rejected, NaN where that is unknown, and None without any test."""

    @abstractmethod
    def why_no_contrasts(self, scale: str) -> str | None: ...

    @abstractmethod
    def failures(self) -> Columns: ...

    def warnings(self) -> Columns:
        return {"warned": np.zeros(0, int), "message": np.zeros(0, str)}

    def other_values(self) -> dict[str, Replicated]:
        return {}

    @staticmethod
    @abstractmethod
    def summary(cells: list[Any], name: str, seed: int) -> Summary:
        """Of a study of such cells, whose design has this name."""


def total_failed(cells: Sequence[Cell]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for cell in cells:
        counts.update(cell.n_failed)
    return dict(counts)


def varying(cells: Sequence[Cell]) -> list[str]:
    """The names of the labels in which cells differ."""
    labels = [cell.labels for cell in cells]
    return [name for name in labels[0] if len({each[name] for each in labels}) > 1]


def facts_of_grid(cells: Sequence[Cell], design: str, seed: int, arms: str = "") -> dict[str, str]:
    first, sizes = cells[0], some([f"{n:,}" for n in dict.fromkeys(cell.n for cell in cells)])
    facts = {"Design": f"{design}, with {sizes} subjects{arms}"}
    if first.scenario:
        values = {key: dict.fromkeys(cell.labels[key] for cell in cells) for key in first.scenario}
        facts["Scenarios"] = "; ".join(f"{key} = {some(list(x))}" for key, x in values.items())
    where = f" in each of {len(cells):,} cells" if len(cells) > 1 else ""
    return facts | {"Replicates": f"{first.replicates:,}{where}, seed {seed}"}


def some(values: list[Any]) -> str:
    more = len(values) - _MOST_SHOWN
    return ", ".join(map(str, values[:_MOST_SHOWN])) + (f" and {more:,} more" if more > 0 else "")
