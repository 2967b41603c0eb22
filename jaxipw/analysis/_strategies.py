"""What the results of `fit_strategies` have beyond those of a fit, pooled or not."""

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw.analysis._causes_and_states import OfCauses
from jaxipw.analysis.diagnostics import adherence_table, balance_at

if TYPE_CHECKING:
    from jaxipw.analysis.report import Axes


class OfStrategies(OfCauses):
    @documented
    def adherence(self) -> pd.DataFrame:
        """Who follows and who leaves each strategy at each decision time, and their weights.

        With sequential trials, `following` and `leaving` count a person once for each trial, and
        `subjects` and `effective` count them once.

        Returns:
            A table with `arm`, `time`, the numbers `following` from then on and `leaving` then,
            the `subjects` who follow, and their `mean_weight`, `max_weight` and `effective` size.

        Examples:
            $strategies
            >>> fit.adherence().query("time <= 3").iloc[:, :4]
                  arm  time  following  leaving
            0   never   0.0       1186      814
            1   never   3.0        947      156
            12  early   0.0       2000        0
            13  early   3.0        860      999
        """
        return self._samples.described(adherence_table)

    @documented
    def balance(self, time: Any = 0) -> pd.DataFrame:
        """At one decision, how well those who go on stand for all who had followed until then.

        The strategies are not compared with each other, since treatment may rightly have moved
        their covariates apart. "Before" has the weights with which the clones reached the decision,
        and "after" those with which they go on. Both are divided by the standard deviation of all.

        Args:
            time: A decision time, on the trials' clock.

        Returns:
            The table of `Fit.balance`, with a row for each covariate and strategy.

        Examples:
            $strategies
            >>> fit.balance(3).query("covariate == 'marker'").iloc[:, :5].round(2)
              covariate    arm reference  smd_before  smd_after
            0    marker  never       all        0.09       0.03
            1    marker  early       all       -0.15      -0.05
        """
        return self._samples.described(partial(balance_at, time=time))

    @documented
    def plot_adherence(self, *, colors: Any = None, figsize: Any = None, ax: Any = None) -> "Axes":
        """Draw how many follow each strategy over time, their effective number, and their weights.

        Args:
            $colors
            $figsize
            $ax

        Returns:
            $axes

        Examples:
            $strategies
            >>> len(fit.plot_adherence())
            2
        """
        from jaxipw import plots

        return plots.adherence(self.adherence(), colors, figsize, ax)

    @documented
    def plot_overlap(
        self, *, weighted: bool = False, colors: Any = None, figsize: Any = None, ax: Any = None
    ) -> "Axes":
        """Refused, since a strategy has no single propensity score. Each decision has its own.

        Examples:
            $strategies
            >>> fit.propensity_scores.shape
            (17331, 2)
        """
        raise InputError(
            "A strategy has no single propensity score to draw. Use plot_adherence, or look at "
            "propensity_scores, which has those of each decision."
        )
