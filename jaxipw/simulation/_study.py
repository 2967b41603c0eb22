"""The result of a simulation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxipw._util.display import Summarised, Summary
from jaxipw._util.errors import InputError, one_of
from jaxipw._util.manual import documented
from jaxipw.inference import SCALES
from jaxipw.simulation import _tables
from jaxipw.simulation._cell import Cell, Usual, total_failed
from jaxipw.simulation._grid import label_of
from jaxipw.simulation._runner import StudyRunner

if TYPE_CHECKING:
    from jaxipw.simulation._figures import Figures

_USUAL, _DIFFERENCE = Usual("cloglog"), Usual("difference")


class Study(Summarised):
    """Every replicate of a simulation. Make one with `jaxipw.simulate` or `simulate_frames`.

    The tables of a grid begin with the columns `n`, each scenario keyword and `analysis`, wherever
    those vary. A study of frames always has `analysis`, and has no `procedure`. Its rows have the
    labels that its analyses return, in place of `arm`, `cause` and `time`.
    """

    def __init__(self, name: str, cells: Sequence[Cell], lab: StudyRunner) -> None:
        self._name, self._cells, self._lab = name, list(cells), lab

    @property
    def n_failed(self) -> dict[str, int]:
        """The replicates with no result in all cells, by procedure or, for frames, by analysis."""
        return total_failed(self._cells)

    @property
    def failures(self) -> pd.DataFrame:
        """The replicates that `failed` in each cell and procedure, and any `reason` for all.

        A study of frames has a row for each reason, with the `first` replicate that had it.
        """
        return _tables.of_each(self._cells, lambda cell: [pd.DataFrame(cell.failures())])

    @property
    def warnings(self) -> pd.DataFrame:
        """How many replicates of each cell `warned` with each `message`, whatever its numbers.

        Only Python analyses can warn, so after `simulate` it is empty.
        """
        return _tables.of_each(self._cells, lambda cell: [pd.DataFrame(cell.warnings())])

    @property
    def truth(self) -> pd.DataFrame:
        """The true values, as a table with `arm`, `cause`, `time` and `truth`."""
        return _tables.of_each(self._cells, _tables.truth)

    @documented
    def select(
        self, *, n: Any = None, scenario: Mapping[str, Any] | None = None, analysis: Any = None
    ) -> "Study":
        """Some cells of a grid, as a study of their own.

        Args:
            n: A sample size, or a list of them.
            scenario: Some keywords of the scenarios, each with a value or a list of values.
            analysis: A name, or a list of them.

        Examples:
            $grid
            >>> list(study.select(n=200, analysis="usual").summary())[:2]
            ['effect', 'procedure']
        """
        cells, named = self._cells, {"n": n, "analysis": analysis}
        labels = {k: x for k, x in named.items() if x is not None} | dict(scenario or {})
        for name, given in labels.items():
            one_of("A keyword of scenario", name, cells[0].labels)
            present = list(dict.fromkeys(cell.labels[name] for cell in cells))
            wanted = [label_of(each) for each in (given if isinstance(given, list) else [given])]
            if not wanted or any(each not in present for each in wanted):
                raise InputError(f"{name} must be among {present}, not {given!r}.")
            cells = [cell for cell in cells if cell.labels[name] in wanted]
        return Study(self._name, cells, self._lab)

    @documented
    def summary(
        self, transform: str = _USUAL, *, level: float = 0.95, relative_to: str | None = None
    ) -> pd.DataFrame:
        """How well each procedure estimates each arm's curves, or whatever else is studied.

        Args:
            $scored
            $level
            $relative_to

        Returns:
            For each `procedure`, `arm`, `cause` and `time`: the `truth`, the `bias`, the standard
            deviation `sd`, the mean standard error `se`, the `coverage`, the root mean squared
            error `rmse` and the mean `width` of the intervals. With several analyses there is also
            `relative_precision`: the variance in the chosen analysis over that in this one.
            Columns that end in `_mcse` are their Monte Carlo errors. Hazard ratios, your own
            numbers, and analyses that return a `p_value` also have their `power`.

        Examples:
            $study
            >>> study.summary()[["arm", "cause", "truth", "bias", "sd", "se"]].round(2)
               arm  cause  truth  bias    sd    se
            0    0      1   0.37  -0.0  0.03  0.03
            1    0      2   0.35  -0.0  0.03  0.03
            2    1      1   0.24  -0.0  0.03  0.03
            3    1      2   0.24  -0.0  0.03  0.03
        """
        return _tables.measures(self._cells, None, transform, level, relative_to)

    @documented
    def contrast(
        self,
        scale: str = _DIFFERENCE,
        *,
        level: float = 0.95,
        transform: str | None = None,
        relative_to: str | None = None,
    ) -> pd.DataFrame:
        """How well each procedure estimates each arm's contrast with the reference.

        Args:
            $scale
            $level
            transform: "plain" keeps Wald's intervals where `fit.contrast` would give exact ones.
            $relative_to

        Returns:
            The table of `summary`, with the `power` to detect an effect.

        Examples:
            $study
            >>> study.contrast()[["cause", "truth", "coverage", "power"]].round(2)
               cause  truth  coverage  power
            0      1  -0.13      0.95   0.83
            1      2  -0.12      0.94   0.78
        """
        scale = one_of("scale", scale, SCALES)
        return _tables.measures(self._cells, scale, transform, level, relative_to)

    @documented
    def test(
        self, of: str = "hazard", horizon: Any = None, *, level: float = 0.95, executor: Any = None
    ) -> pd.DataFrame:
        """How often `fit.test` rejects. The study's data sets are drawn again for this.

        Args:
            of: "hazard" for the log-rank test, or "cif" for the test of the incidence curves.
            horizon: For "cif", the time up to which they are compared. By default, the end of the
                shortest follow-up among the arms of each data set.
            level: A test rejects if its p-value is below 1 minus this.
            executor: Where to run, as for `simulate`. By default, on this machine's cores.

        Returns:
            For the study's oracle, naive, corrected and jackknife `procedure` and each `cause`, the
            share rejected as `power`. Where there is no effect, that is the size.

        Examples:
            $grid
            >>> study.select(analysis="usual").test()[["effect", "cause", "power"]].round(1)
               effect  cause  power
            0       0      1    0.1
            1       0      2    0.1
            2       1      1    0.5
            3       1      2    0.4
        """
        return _tables.rejections(self._cells, self._lab, of, horizon, level, executor)

    @documented
    def estimates(self, transform: str = _USUAL, *, level: float = 0.95) -> pd.DataFrame:
        """Every replicate's estimate, standard error and interval. A failed one's are NaN.

        Args:
            $scored
            $level

        Returns:
            The table of `fit.cif` for each `procedure` and `replicate`.

        Examples:
            $study
            >>> study.estimates().head(2).round(2)
               procedure  replicate  arm  cause  time  estimate    se  lower  upper
            0  corrected          0    0      1   4.0      0.37  0.03   0.31   0.44
            1  corrected          0    0      2   4.0      0.35  0.03   0.29   0.42
        """
        return _tables.estimates(self._cells, None, transform, level)

    @documented
    def plot_coverage(
        self,
        transform: str = _USUAL,
        *,
        cause: Any = None,
        level: float = 0.95,
        xlabel: str = "Time",
        ax: Any = None,
    ) -> np.ndarray:
        """Draw each procedure's coverage over time.

        Args:
            $scored
            cause: The one cause to draw. By default, all of them.
            $level
            $xlabel
            $ax

        Returns:
            $axes

        Examples:
            $study
            >>> len(study.plot_coverage(cause=1))
            2
        """
        return self._figures(cause, ax).coverage(
            self.summary(transform, level=level), level, xlabel
        )

    @documented
    def plot_standard_errors(self, *, cause: Any = None, ax: Any = None) -> np.ndarray:
        """Draw each procedure's mean standard error against its standard deviation.

        Args:
            cause: The one cause to draw. By default, all of them.
            $ax

        Returns:
            $axes

        Examples:
            $study
            >>> len(study.plot_standard_errors(cause=1))
            2
        """
        return self._figures(cause, ax).standard_errors(self.summary())

    @documented
    def plot_replicates(
        self,
        count: int = 100,
        *,
        procedure: str | None = None,
        cause: Any = None,
        transform: str = _USUAL,
        level: float = 0.95,
        xlabel: str = "Time",
        ax: Any = None,
    ) -> np.ndarray:
        """Draw the first `count` estimated curves around the truth, one with its interval.

        Args:
            count: How many to draw.
            procedure: Whose estimates. By default "corrected", or else the first.
            cause: The one cause to draw. By default, all of them.
            $scored
            $level
            $xlabel
            $ax

        Returns:
            $axes

        Examples:
            $study
            >>> len(study.plot_replicates(20, cause=1))
            2
        """
        tables = self.estimates(transform, level=level), self.truth
        return self._figures(cause, ax).replicates(
            *tables, count, procedure, level=level, xlabel=xlabel
        )

    @documented
    def plot_grid(
        self,
        measure: str = "coverage",
        *,
        x: str | None = None,
        relative_to: str | None = None,
        scale: str | None = None,
        arm: Any = None,
        cause: Any = None,
        time: float | None = None,
        transform: str | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw one measure in a panel for each scenario, with a line for each analysis.

        Args:
            measure: A column of `summary` or `contrast` that has a Monte Carlo error.
            x: "n", a scenario keyword, "time" or another label. By default, the first that varies.
            $relative_to
            $one_estimate

        Returns:
            $axes

        Examples:
            $grid
            >>> len(study.plot_grid("rmse", scale="difference"))
            1
        """
        if measure == "power" and not self._cells[0].why_no_contrasts(_DIFFERENCE):
            scale = scale or _DIFFERENCE
        summary = _tables.measures(self._cells, scale, transform, level, relative_to)
        return self._figures(cause, ax).grid(summary, measure, x, time, arm, level)

    @documented
    def plot_zip(
        self,
        *,
        procedure: str | None = None,
        scale: str | None = None,
        arm: Any = None,
        cause: Any = None,
        time: float | None = None,
        transform: str | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw every replicate's interval, ranked by how far it is from the truth, for each cell.

        Those that miss stand at the top, and show on which side a procedure fails.

        Args:
            procedure: Whose intervals. By default "corrected", or else the first.
            $one_estimate

        Returns:
            $axes

        Examples:
            $grid
            >>> len(study.plot_zip(scale="difference"))
            4
        """
        options = self._cells, scale, transform, level
        tables = _tables.estimates(*options), _tables.measures(*options, None)
        return self._figures(cause, ax).zip(*tables, procedure, time, arm, level)

    def _figures(self, cause: Any, ax: Any) -> "Figures":
        from jaxipw.simulation._figures import Figures  # which loads matplotlib

        return Figures(self._cells, cause, ax)

    def _summary(self) -> Summary:
        return self._cells[0].summary(self._cells, self._name, self._lab.seed)
