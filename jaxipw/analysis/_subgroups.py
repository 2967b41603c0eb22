"""The result of `fit_subgroups`."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxipw._util.manual import documented
from jaxipw.analysis._causes_and_states import OfCauses
from jaxipw.analysis._fits import Fit
from jaxipw.analysis.tables import Effect, Settings, interaction_test

if TYPE_CHECKING:
    from jaxipw.analysis.report import Axes


class Subgroups(OfCauses):
    """A fit in each subgroup. Make one with `jaxipw.fit_subgroups`.

    It has the tables of a `Fit`, with `subgroup` and any `variable` in front, and its figures, with
    panels for each subgroup.
    """

    @property
    def fits(self) -> dict[Any, Fit]:
        """The fit of each subgroup that has one, by its label or its (variable, label)."""
        return {label: Fit(fitted) for label, (fitted,) in self._samples.groups.items()}

    @property
    def failures(self) -> dict[Any, str]:
        """Why each of the other subgroups could not be fitted."""
        return dict(self._samples.failures)

    @documented
    def interaction(
        self,
        times: Any = None,
        of: str | None = None,
        scale: str | None = None,
        *,
        reference: Any = None,
        ties: str = "breslow",
        variance: str = "corrected",
    ) -> pd.DataFrame:
        """Test that the effect of treatment is the same in every subgroup.

        It is Wald's test of the subgroups' contrasts, with ratios on the log scale. It allows for
        clusters that span subgroups. An effect can be the same as a ratio but not as a difference.

        Args:
            times: One time or several.
            $effect

        Returns:
            A table with `cause`, `time`, a chi-squared `statistic`, its `df` and the `p_value`.

        Examples:
            $subgroups
            >>> groups.interaction([8], of="survival").round(3)
               time  statistic  df  p_value
            0   8.0      0.605   1    0.437
        """
        effect = Effect.checked(self._samples.first, of, scale, times, reference, ties)
        return interaction_test(self._samples, effect, variance)

    @documented
    def plot_forest(
        self,
        time: Any = None,
        of: str | None = None,
        scale: str | None = None,
        *,
        reference: Any = None,
        ties: str = "breslow",
        variance: str = "corrected",
        level: float = 0.95,
        panels: Any = None,
        xlabel: str | None = None,
        colors: Any = None,
        percent: bool = False,
        xlim: Any = None,
        figsize: Any = None,
        ax: Any = None,
    ) -> "Axes":
        """Draw each subgroup's effect with its interval, and the p-value for interaction.

        If `by` was a list, there is also an overall row, and the events and subjects in each arm.

        Args:
            time: The time at which to compare the curves.
            $effect
            $level
            panels: The causes to draw, in order. By default, all of them.
            xlabel: The label of the axis of effects.
            $colors
            percent: Whether to draw a difference of probabilities in percentage points.
            xlim: The ends of that axis. An interval that runs past them ends in an arrow.
            $figsize
            $ax

        Returns:
            $axes

        Examples:
            $subgroups
            >>> groups.plot_forest(8, of="survival")[0].get_ylabel()
            'grade'
        """
        from jaxipw.analysis.report import forest
        from jaxipw.plots import Look

        effect = Effect.checked(self._samples.first, of, scale, time, reference, ties)
        look = Look(colors, percent, xlim, figsize=figsize)
        return forest(self._samples, effect, Settings(variance, level), panels, xlabel, look, ax)
