"""The figures that every result can draw. matplotlib is imported when one is first asked for."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxipw._util.manual import documented
from jaxipw.analysis.tables import FitCollection, Settings

if TYPE_CHECKING:
    from jaxipw.analysis.report import Axes, Figure


class Drawn:
    _samples: FitCollection
    balance: Callable[..., pd.DataFrame]

    @documented
    def plot(
        self,
        times: Any = None,
        of: str | None = None,
        *,
        panels: Any = None,
        at_risk: bool = True,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
        xlabel: str | None = None,
        ylabel: str | None = None,
        colors: Any = None,
        percent: bool = False,
        xlim: Any = None,
        ylim: Any = None,
        xticks: Any = None,
        figsize: Any = None,
        ax: Any = None,
    ) -> "Axes":
        """Draw each arm's curve, in a panel for each cause or state.

        Args:
            $figure
            at_risk: Whether to print the numbers at risk under each panel.
            $inference

        Returns:
            $axes

        Examples:
            $fit
            >>> [panel.get_title() for panel in fit.plot(percent=True, xlim=(0, 10))]
            ['death', 'recurrence']
        """
        look = colors, percent, xlim, ylim, xticks, figsize
        figure = self._figure(times, of, panels, xlabel, ylabel, look, ax)
        return figure.curves(Settings(variance, level, transform, band, seed), at_risk)

    @documented
    def plot_contrast(
        self,
        times: Any = None,
        of: str | None = None,
        scale: str = "difference",
        *,
        reference: Any = None,
        panels: Any = None,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
        xlabel: str | None = None,
        ylabel: str | None = None,
        colors: Any = None,
        percent: bool = False,
        xlim: Any = None,
        ylim: Any = None,
        xticks: Any = None,
        figsize: Any = None,
        ax: Any = None,
    ) -> "Axes":
        """Draw each arm against the reference over time.

        Args:
            $figure
            $scale
            $reference
            $inference

        Returns:
            $axes

        Examples:
            $fit
            >>> fit.plot_contrast(panels="recurrence")[0].get_ylabel()
            'Difference in cumulative incidence'
        """
        look = colors, percent, xlim, ylim, xticks, figsize
        figure = self._figure(times, of, panels, xlabel, ylabel, look, ax)
        return figure.contrast(Settings(variance, level, transform, band, seed), scale, reference)

    @documented
    def plot_intervals(
        self,
        times: Any = None,
        of: str | None = None,
        scale: str | None = None,
        *,
        panels: Any = None,
        level: float = 0.95,
        xlabel: str | None = None,
        ylabel: str | None = None,
        colors: Any = None,
        percent: bool = False,
        xlim: Any = None,
        ylim: Any = None,
        xticks: Any = None,
        figsize: Any = None,
        ax: Any = None,
    ) -> "Axes":
        """Draw the naive intervals over the corrected ones.

        Args:
            $figure
            scale: "difference" or "ratio" to draw the contrast, and not each arm's curve.
            $level

        Returns:
            $axes

        Examples:
            $fit
            >>> len(fit.plot_intervals(scale="difference"))
            2
        """
        look = colors, percent, xlim, ylim, xticks, figsize
        figure = self._figure(times, of, panels, xlabel, ylabel, look, ax)
        return figure.intervals(level, scale)

    @documented
    def plot_balance(
        self,
        table: pd.DataFrame | None = None,
        *,
        threshold: float | None = 0.1,
        figsize: Any = None,
        ax: Any = None,
    ) -> "Axes":
        """Draw the standardised differences before and after weighting, as a Love plot.

        Args:
            table: That of `baseline()`, for your own variables. By default, that of `balance()`.
            threshold: Where to mark the largest acceptable difference, if anywhere.
            $figsize
            $ax

        Returns:
            $axes

        Examples:
            $fit
            >>> len(fit.plot_balance(fit.baseline(data[["size"]])))
            1
        """
        from jaxipw import plots
        from jaxipw.analysis.report import with_subgroups_named

        table = self.balance() if table is None else table
        if isinstance(table, pd.DataFrame):
            table = with_subgroups_named(table, self._samples)
        return plots.balance(table, threshold=threshold, figsize=figsize, ax=ax)

    @documented
    def plot_overlap(
        self, *, weighted: bool = False, colors: Any = None, figsize: Any = None, ax: Any = None
    ) -> "Axes":
        """Draw the distribution of the propensity scores in each arm.

        Args:
            weighted: Whether to draw them again after weighting.
            $colors
            $figsize
            $ax

        Returns:
            $axes

        Examples:
            $fit
            >>> len(fit.plot_overlap(weighted=True))
            2
        """
        from jaxipw.analysis.report import overlap

        return overlap(self._samples, weighted, colors, figsize, ax)

    def _figure(
        self, times: Any, of: Any, panels: Any, xlabel: Any, ylabel: Any, look: Any, ax: Any
    ) -> "Figure":
        from jaxipw.analysis.report import Figure
        from jaxipw.plots import Look

        return Figure(self._samples, times, of, panels, xlabel, ylabel, Look(*look), ax)
