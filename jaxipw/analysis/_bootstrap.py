"""The result of a bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxipw._util.display import Summarised, Summary
from jaxipw._util.errors import one_of
from jaxipw._util.manual import documented
from jaxipw.analysis.tables import (
    Tables,
    contrast_table,
    curve_table,
    e_value_table,
    hazard_ratio_table,
    own_table,
    separable_table,
)
from jaxipw.analysis.variance import Replicates
from jaxipw.core import curve_named
from jaxipw.inference import Draws


class _Resampled(Summarised):
    def __init__(self, replicates: Replicates) -> None:
        self._replicates = replicates

    @property
    def replicates(self) -> Draws:
        """The main curves of every replicate. Those of a failed one are NaN."""
        return self.replicates_of(None)

    @documented
    def replicates_of(self, of: str | None) -> Draws:
        """Any curves of every replicate. Those of a failed one are NaN.

        Args:
            $of

        Returns:
            An array of replicates by arms by causes by times. Survival has one "cause".

        Examples:
            $bootstrap
            >>> resampled.replicates_of("time_lost").shape
            (200, 2, 2, 1)
        """
        return self._replicates.draws(curve_named(of, self._replicates.fitted.data)).copy()

    @property
    def failed(self) -> Bool[np.ndarray, " replicate"]:
        """Which replicates had an empty arm, or a model with no solution."""
        return self._replicates.failed.copy()

    @property
    def n_failed(self) -> int:
        """How many replicates failed."""
        return int(self._replicates.failed.sum())

    @property
    def n_at_limit(self) -> int:
        """How many replicates were kept although a coefficient was infinite or undetermined."""
        return int(self._replicates.at_limit.sum())

    @documented
    def cumulative_hazard(
        self,
        *,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The cumulative hazard of each cause or transition, with errors from the replicates.

        Args:
            $resampled

        Returns:
            The table of `fit.cumulative_hazard`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.cumulative_hazard().round(3)
               arm       cause  time  estimate     se  lower  upper
            0    0       death   5.0     0.098  0.017  0.070  0.138
            1    0  recurrence   5.0     0.874  0.048  0.784  0.974
            2    1       death   5.0     0.053  0.014  0.028  0.096
            3    1  recurrence   5.0     0.648  0.057  0.546  0.770
        """
        return curve_table(self._tables(interval, level, transform, band), "cumulative_hazard")

    @documented
    def contrast(
        self,
        of: str | None = None,
        scale: str = "difference",
        *,
        reference: Any = None,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """Each arm against the reference, with errors from the replicates.

        Args:
            $of
            $scale
            $reference
            $resampled

        Returns:
            The table of `fit.contrast`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.contrast(scale="ratio", interval="percentile").round(3)
               arm  reference       cause  time  estimate     se  lower  upper  p_value
            0    1          0       death   5.0     0.691  0.194  0.355  1.244    0.263
            1    1          0  recurrence   5.0     0.821  0.059  0.702  0.942    0.006
        """
        return contrast_table(self._tables(interval, level, transform, band), of, scale, reference)

    @documented
    def e_value(
        self,
        of: str | None = None,
        *,
        reference: Any = None,
        interval: str = "normal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The risk ratios with their E-values, with errors from the replicates.

        Args:
            of: The name of a probability's method. By default "cif" or, with states, "occupation".
            $reference
            $interval
            $level

        Returns:
            The table of `fit.e_value`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.e_value()["e_value_limit"].round(2).tolist()
            [1.0, 1.31]
        """
        return e_value_table(self._tables(interval, level), of, reference)

    @documented
    def estimate(
        self,
        function: Callable[..., Any],
        *args: Any,
        interval: str = "normal",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """An estimate of your own, with errors from the replicates.

        The same resamples are run again, on this machine. The function need not have a derivative.

        Args:
            function: Called as `function(fit.theta, fit.cohort, *args)`. It returns a number, an
                array or a dict of those. Write it with `jax.numpy` and `jaxipw.core`.
            *args: Further arguments of the function.
            $interval
            $level
            transform: The scale on which intervals are symmetric: "plain" (the default), "log",
                "logit" or "cloglog".
            band: Whether to add `band_lower` and `band_upper`, which hold for all rows at once.

        Returns:
            The table of `fit.estimate`.

        Examples:
            $bootstrap
            >>> def ratio(theta, cohort, horizon):
            ...     lost = jaxipw.core.time_lost(theta, cohort, [horizon])
            ...     return lost[1, :, 0] / lost[0, :, 0]
            >>> resampled.estimate(ratio, 5.0, interval="percentile").round(3)
                name index  estimate     se  lower  upper
            0  ratio  (0,)     0.814  0.260  0.318  1.376
            1  ratio  (1,)     0.726  0.057  0.623  0.833
        """
        return own_table(self._tables(interval, level, transform, band), function, args)

    def _tables(
        self, interval: str, level: float, transform: str | None = None, band: bool = False
    ) -> Tables:
        is_normal = one_of("interval", interval, ("normal", "percentile")) == "normal"
        draws = None if is_normal else self._replicates.kept
        return Tables([self._replicates], level, transform, band, draws=draws)

    def _summary(self) -> Summary:
        run = self._replicates
        units = "clusters" if "cluster" in run.fitted.subjects.columns else "subjects"
        facts = {
            "Replicates": f"{run.count:,}, of which {self.n_failed:,} failed",
            "Resampling": f"{run.scheme} weights on {units}, seed {run.seed}",
            "Times": np.array2string(
                run.grid.shown, separator=", ", threshold=12, formatter={"all": "{:g}".format}
            )[1:-1],
        }
        return Summary(
            "Bootstrap, with every model refitted in each replicate", facts, notes=run.notes()
        )


class Bootstrap(_Resampled):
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
        interval: str = "normal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each cause's hazard ratio over all of follow-up, with errors from the replicates.

        On first use this runs the same resamples again, on this machine. The standard error is
        found on the log scale.

        Args:
            $kind
            $reference
            $ties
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
        return hazard_ratio_table(self._tables(interval, level), kind, reference, ties)


class MultistateBootstrap(_Resampled):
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
