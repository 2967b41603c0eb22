"""The tables that only competing risks have, and those that only multi-state models have."""

from functools import partial
from typing import Any

import pandas as pd

from jaxipw._util.limits import MAX_TIMES, bounded
from jaxipw._util.manual import documented
from jaxipw.analysis._result import Result
from jaxipw.analysis.tables import (
    Settings,
    equality_test,
    hazard_ratio_table,
    quantile_table,
    rate_table,
    separable_table,
)


class OfCauses(Result):
    @property
    def causes(self) -> tuple[Any, ...]:
        """The labels of the causes, in the order of the core's `cause` axis."""
        return tuple(self._samples.first.labels["cause"])

    @documented
    def cif(
        self,
        times: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each cause's cumulative incidence had everyone been in each arm.

        That is the probability of having had the event by each time, when the other causes can
        prevent it. It is NaN after an arm's follow-up has ended.

        Args:
            $times
            $inference

        Returns:
            A table with `arm`, `cause`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples:
            $fit
            >>> fit.cif([5]).round(3)
               arm       cause  time  estimate     se  lower  upper
            0    0       death   5.0     0.057  0.009  0.041  0.078
            1    0  recurrence   5.0     0.564  0.018  0.529  0.601
            2    1       death   5.0     0.039  0.011  0.021  0.067
            3    1  recurrence   5.0     0.463  0.027  0.412  0.519
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._curves("cif", times, settings)

    @documented
    def survival(
        self,
        times: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The probability of being free of every event had everyone been in each arm.

        Args:
            $times
            $inference

        Returns:
            A table with `arm`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples:
            $fit
            >>> fit.survival([5]).round(3)
               arm  time  estimate     se  lower  upper
            0    0   5.0     0.378  0.018  0.343  0.413
            1    1   5.0     0.496  0.028  0.441  0.549
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._curves("survival", times, settings)

    @documented
    def time_lost(
        self,
        times: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The restricted mean time lost to each cause: the area under its incidence.

        Args:
            $times
            $inference

        Returns:
            A table with `arm`, `cause`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples:
            $fit
            >>> fit.time_lost([5]).round(3)
               arm       cause  time  estimate     se  lower  upper
            0    0       death   5.0     0.147  0.027  0.102  0.211
            1    0  recurrence   5.0     1.764  0.068  1.636  1.902
            2    1       death   5.0     0.120  0.036  0.060  0.226
            3    1  recurrence   5.0     1.280  0.088  1.119  1.466
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._curves("time_lost", times, settings)

    @documented
    def restricted_mean(
        self,
        times: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The restricted mean time free of every event: the area under `survival`.

        Args:
            $times
            $inference

        Returns:
            A table with `arm`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples:
            $fit
            >>> fit.restricted_mean([5]).round(3)
               arm  time  estimate     se  lower  upper
            0    0   5.0     3.086  0.068  2.957  3.222
            1    1   5.0     3.597  0.091  3.423  3.779
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._curves("restricted_mean", times, settings)

    @documented
    def rates(
        self, per: float = 1000, *, variance: str = "corrected", level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Each cause's events, the time at risk of a first event, and their ratio.

        The weighted rate is weighted events over weighted time, in all of follow-up. Its limits are
        found on the log scale. It is not defined with `censoring=` or doubly robust curves.

        Args:
            per: The amount of time, in the data's unit, that the rates are for.
            $variance
            $level
            seed: Of a large jackknife's groups.

        Returns:
            A table with `arm`, `cause`, the unweighted `events`, `person_time` and `crude` rate,
            and the weighted `estimate`, `se`, `lower` and `upper`.

        Examples:
            $fit
            >>> fit.rates().round(1)
               arm       cause  events  person_time  crude  estimate   se  lower  upper
            0    0       death      66       5838.4   11.3      20.9  2.7   16.2   26.8
            1    0  recurrence     792       5838.4  135.7     152.5  7.8  138.0  168.6
            2    1       death      19       1532.9   12.4      12.4  2.8    7.9   19.4
            3    1  recurrence     182       1532.9  118.7     118.7  9.2  102.0  138.2
        """
        settings = Settings(variance, level, seed=seed)
        return self._samples.table(partial(rate_table, per=per), 0, None, settings)

    @documented
    def separable_effects(
        self,
        times: Any = None,
        arm: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The effect on each cause's incidence, split in two.

        The direct effect changes that cause's hazard alone, and the indirect effect then changes
        the hazards of the others.

        Args:
            $times
            arm: The arm to compare with the reference, if there are more than two.
            $inference

        Returns:
            A table with `effect`, `cause`, `time`, `estimate`, `se`, `lower`, `upper`, `p_value`.

        Examples:
            $fit
            >>> fit.separable_effects([5]).query("cause == 'recurrence'").round(3)
                 effect       cause  time  estimate     se  lower  upper  p_value
            1    direct  recurrence   5.0    -0.106  0.031 -0.166 -0.046    0.001
            3  indirect  recurrence   5.0     0.005  0.005 -0.008  0.014    0.464
            5     total  recurrence   5.0    -0.101  0.031 -0.162 -0.039    0.001
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._samples.table(partial(separable_table, arm=arm), times, None, settings)

    @documented
    def hazard_ratio(
        self,
        kind: str = "cause-specific",
        *,
        reference: Any = None,
        ties: str = "breslow",
        periods: Any = None,
        variance: str = "corrected",
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each cause's hazard in each arm against that in the reference, averaged over follow-up.

        It is that of a weighted Cox model with treatment as its only covariate. An arm without
        events gives 0 or infinity, with a warning. It is not defined for a fit with `censoring=` or
        doubly robust curves nor, for the subdistribution, with `entry=`.

        Args:
            $kind
            $reference
            $ties
            $periods
            $variance
            $level
            seed: Of a large jackknife's groups.

        Returns:
            A table with `arm`, `reference`, `cause`, `estimate`, `se`, `lower`, `upper` and
            `p_value`. The interval and the p-value are found on the log scale. Periods add `start`
            and `stop`.

        Examples:
            $fit
            >>> fit.hazard_ratio().round(3)
               arm  reference       cause  estimate     se  lower  upper  p_value
            0    1          0       death     0.635  0.163  0.384  1.050    0.077
            1    1          0  recurrence     0.733  0.059  0.626  0.858    0.000
        """
        cuts = bounded("periods", periods, MAX_TIMES)
        make = partial(hazard_ratio_table, kind=kind, reference=reference, ties=ties, periods=cuts)
        return self._samples.table(make, 0, None, Settings(variance, level, seed=seed))

    @documented
    def quantile(
        self,
        probabilities: Any = 0.5,
        of: str = "cif",
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The time by which a given share would have had each cause, had everyone been in each arm.

        That is the first event time at which the incidence reaches the share. Its limits are the
        first at which the curve's own limits do. NaN means that follow-up ends before then.

        Args:
            probabilities: One share or several, above 0 and below 1.
            of: "cif" for each cause, or "survival" for any event. With 0.5, that is the median
                event-free time.
            $variance
            $level
            $transform
            seed: Of a large jackknife's groups.

        Returns:
            A table with `arm`, `cause`, `probability`, `estimate`, `lower` and `upper`.

        Examples:
            $fit
            >>> fit.quantile(0.5, of="survival").round(2)
               arm  probability  estimate  lower  upper
            0    0          0.5      3.19   2.80   3.46
            1    1          0.5      4.87   3.95   5.80
        """
        shares = bounded("probabilities", probabilities, MAX_TIMES)
        make = partial(quantile_table, probabilities=shares, of=of)
        return self._samples.table(
            make, None, None, Settings(variance, level, transform, seed=seed)
        )

    @documented
    def test(
        self, of: str = "hazard", horizon: Any = None, *, variance: str = "corrected"
    ) -> pd.DataFrame:
        """Test, for each cause, that the arms do not differ.

        Args:
            of: "hazard" for the weighted log-rank test, or "cif" to compare the areas under the
                incidence curves.
            horizon: Where those areas end. By default, with the shortest arm's follow-up.
            $variance

        Returns:
            A table with `cause`, a chi-squared `statistic`, its `df` and the `p_value`.

        Examples:
            $fit
            >>> fit.test().round(3)
                    cause  statistic  df  p_value
            0       death      2.959   1    0.085
            1  recurrence     15.482   1    0.000
        """
        return self._samples.stacked(
            partial(equality_test, of=of, horizon=horizon, variance=variance)
        )


class OfStates(Result):
    @property
    def states(self) -> tuple[Any, ...]:
        """The labels of the states, in the order of the core's `state` axis."""
        return tuple(self._samples.first.labels["state"])

    @documented
    def occupation(
        self,
        times: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The probability of being in each state had everyone been in each arm.

        Args:
            $times
            $inference

        Returns:
            A table with `arm`, `state`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples:
            $stays
            >>> fit.occupation([1825]).round(3)
               arm       state    time  estimate     se  lower  upper
            0    0        well  1825.0     0.417  0.014  0.390  0.445
            1    0  recurrence  1825.0     0.164  0.011  0.144  0.187
            2    0       death  1825.0     0.419  0.014  0.391  0.448
            3    1        well  1825.0     0.520  0.030  0.463  0.580
            4    1  recurrence  1825.0     0.176  0.023  0.135  0.227
            5    1       death  1825.0     0.304  0.027  0.255  0.360
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._curves("occupation", times, settings)

    @documented
    def time_in_state(
        self,
        times: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The restricted mean time spent in each state up to each time.

        Args:
            $times
            $inference

        Returns:
            A table with `arm`, `state`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples:
            $stays
            >>> fit.time_in_state([1825]).round(3)
               arm       state    time  estimate      se     lower     upper
            0    0        well  1825.0  1187.230  18.467  1151.582  1223.981
            1    0  recurrence  1825.0   426.098  12.280   402.697   450.858
            2    0       death  1825.0   211.673   9.440   193.957   231.007
            3    1        well  1825.0  1335.706  34.217  1270.297  1404.484
            4    1  recurrence  1825.0   346.256  24.036   302.210   396.721
            5    1       death  1825.0   143.038  14.717   116.914   174.998
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._curves("time_in_state", times, settings)
