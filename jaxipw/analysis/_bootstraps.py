"""The bootstrap of a fit of competing risks, and that of a multi-state model."""

from typing import Any

import pandas as pd

from jaxipw._util.manual import documented
from jaxipw.analysis._bootstrap import Resampled
from jaxipw.analysis.tables import (
    curve_table,
    hazard_ratio_table,
    rate_table,
    separable_table,
)


class Bootstrap(Resampled):
    """The tables of a `Fit` at the bootstrapped times, with errors from the replicates."""

    @documented
    def cif(
        self,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """Each cause's cumulative incidence, with errors from the replicates.

        Args:
            $resampled

        Returns:
            The table of `fit.cif`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.cif().round(3)
               arm       cause  time  estimate     se  lower  upper
            0    0       death   5.0     0.057  0.009  0.041  0.078
            1    0  recurrence   5.0     0.564  0.020  0.526  0.603
            2    1       death   5.0     0.039  0.010  0.021  0.067
            3    1  recurrence   5.0     0.463  0.029  0.408  0.522
        """
        return curve_table(self._tables(interval, level, transform, band), "cif")

    @documented
    def survival(
        self,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The probability of being free of every event, with errors from the replicates.

        Args:
            $resampled

        Returns:
            The table of `fit.survival`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.survival().round(3)
               arm  time  estimate     se  lower  upper
            0    0   5.0     0.378  0.019  0.342  0.415
            1    1   5.0     0.496  0.029  0.438  0.551
        """
        return curve_table(self._tables(interval, level, transform, band), "survival")

    @documented
    def time_lost(
        self,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The restricted mean time lost to each cause, with errors from the replicates.

        Args:
            $resampled

        Returns:
            The table of `fit.time_lost`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.time_lost().round(3)
               arm       cause  time  estimate     se  lower  upper
            0    0       death   5.0     0.147  0.026  0.104  0.208
            1    0  recurrence   5.0     1.764  0.072  1.628  1.911
            2    1       death   5.0     0.120  0.034  0.063  0.221
            3    1  recurrence   5.0     1.280  0.093  1.111  1.476
        """
        return curve_table(self._tables(interval, level, transform, band), "time_lost")

    @documented
    def restricted_mean(
        self,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The restricted mean time free of every event, with errors from the replicates.

        On first use this runs the same resamples again, on this machine.

        Args:
            $resampled

        Returns:
            The table of `fit.restricted_mean`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.restricted_mean().round(3)
               arm  time  estimate     se  lower  upper
            0    0   5.0     3.086  0.072  2.949  3.230
            1    1   5.0     3.597  0.094  3.417  3.786
        """
        return curve_table(self._tables(interval, level, transform, band), "restricted_mean")

    @documented
    def rates(
        self, per: float = 1000, *, interval: str = "normal", level: float = 0.95
    ) -> pd.DataFrame:
        """Events, person-time and rates, with errors from the replicates.

        On first use this runs the same resamples again, on this machine.

        Args:
            per: The amount of time, in the data's unit, that the rates are for.
            $interval
            $level

        Returns:
            The table of `fit.rates`.

        Examples:
            $bootstrap
            >>> resampled.rates()["se"].round(1).tolist()
            [2.5, 8.1, 2.6, 9.5]
        """
        return rate_table(self._tables(interval, level), per)

    @documented
    def separable_effects(
        self,
        arm: Any = None,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The direct and indirect effects on each cause, with errors from the replicates.

        On first use this runs the same resamples again, on this machine.

        Args:
            arm: The arm to compare with the reference, if there are more than two.
            $resampled

        Returns:
            The table of `fit.separable_effects`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.separable_effects().query("cause == 'recurrence'").round(3)
                 effect       cause  time  estimate     se  lower  upper  p_value
            1    direct  recurrence   5.0    -0.106  0.034 -0.172 -0.040    0.002
            3  indirect  recurrence   5.0     0.005  0.004 -0.008  0.014    0.464
            5     total  recurrence   5.0    -0.101  0.035 -0.169 -0.032    0.004
        """
        return separable_table(self._tables(interval, level, transform, band), arm)

    @documented
    def hazard_ratio(
        self,
        kind: str = "cause-specific",
        *,
        reference: Any = None,
        ties: str = "breslow",
        periods: Any = None,
        interval: str = "normal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each cause's hazard ratio, with errors from the replicates.

        On first use this runs the same resamples again, on this machine. The standard error is
        found on the log scale.

        Args:
            $kind
            $reference
            $ties
            $periods
            $interval
            $level

        Returns:
            The table of `fit.hazard_ratio`.

        Examples:
            $bootstrap
            >>> resampled.hazard_ratio(interval="percentile").round(3)
               arm  reference       cause  estimate     se  lower  upper  p_value
            0    1          0       death     0.635  0.157  0.378  0.978    0.066
            1    1          0  recurrence     0.733  0.065  0.607  0.863    0.000
        """
        return hazard_ratio_table(self._tables(interval, level), kind, reference, ties, periods)


class MultistateBootstrap(Resampled):
    """The tables of a `MultistateFit`, with errors from the replicates."""

    @documented
    def occupation(
        self,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The probability of being in each state, with errors from the replicates.

        Args:
            $resampled

        Returns:
            The table of `fit.occupation`, at the bootstrapped times.

        Examples:
            $stays
            >>> resampled = fit.bootstrap([1825], replicates=200)
            >>> resampled.occupation().round(3)
               arm       state    time  estimate     se  lower  upper
            0    0        well  1825.0     0.417  0.015  0.388  0.446
            1    0  recurrence  1825.0     0.164  0.011  0.144  0.186
            2    0       death  1825.0     0.419  0.014  0.392  0.447
            3    1        well  1825.0     0.520  0.031  0.462  0.582
            4    1  recurrence  1825.0     0.176  0.021  0.139  0.220
            5    1       death  1825.0     0.304  0.027  0.254  0.361
        """
        return curve_table(self._tables(interval, level, transform, band), "occupation")

    @documented
    def time_in_state(
        self,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The restricted mean time in each state, with errors from the replicates.

        Args:
            $resampled

        Returns:
            The table of `fit.time_in_state`, at the bootstrapped times.

        Examples:
            $stays
            >>> resampled = fit.bootstrap([1825], replicates=200)
            >>> resampled.time_in_state().round(3)
               arm       state    time  estimate      se     lower     upper
            0    0        well  1825.0  1187.230  19.225  1150.142  1225.514
            1    0  recurrence  1825.0   426.098  12.624   402.061   451.572
            2    0       death  1825.0   211.673   9.531   193.793   231.202
            3    1        well  1825.0  1335.706  35.588  1267.745  1407.311
            4    1  recurrence  1825.0   346.256  25.145   300.319   399.219
            5    1       death  1825.0   143.038  14.337   117.525   174.088
        """
        return curve_table(self._tables(interval, level, transform, band), "time_in_state")
