"""What the result of every bootstrap has."""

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
    number_needed_table,
    own_table,
)
from jaxipw.analysis.variance import Replicates
from jaxipw.core import curve_named
from jaxipw.inference import Draws


class Resampled(Summarised):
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
    def number_needed(
        self,
        of: str | None = None,
        *,
        reference: Any = None,
        interval: str = "normal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The numbers needed to treat, with limits from the replicates of the differences.

        Args:
            of: The name of a probability's method. By default "cif" or, with states, "occupation".
            $reference
            $interval
            $level

        Returns:
            The table of `fit.number_needed`, at the bootstrapped times.

        Examples:
            $bootstrap
            >>> resampled.number_needed("survival").round(2)
               arm  reference  time  estimate  lower  upper  p_value
            0    1          0   5.0      8.48   5.44  19.23      0.0
        """
        return number_needed_table(self._tables(interval, level), of, reference)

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
