"""The tables of every result: of a fit, of pooled imputations and of subgroups."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxipw._util.display import Summarised, Summary
from jaxipw._util.manual import documented
from jaxipw.analysis._drawn import Drawn
from jaxipw.analysis.diagnostics import at_risk_table, balance_table
from jaxipw.analysis.tables import (
    FitCollection,
    Imputations,
    Settings,
    averaged,
    baseline_of,
    coefficient_table,
    contrast_table,
    curve_table,
    e_value_table,
    grids_of,
    number_needed_table,
    own_table,
    reusable,
    summary_of,
)


class Result(Summarised, Drawn):
    def __init__(self, samples: FitCollection) -> None:
        self._samples = samples

    @property
    def arms(self) -> tuple[Any, ...]:
        """The labels of the arms, the reference first."""
        return self._samples.arms

    @documented
    def cumulative_hazard(
        self,
        times: Any = None,
        *,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The cumulative hazard of each cause or transition had everyone been in each arm.

        This one table also takes `variance="martingale"`, the classical estimate for fixed weights.
        With states, `from_state` and `to_state` take the place of `cause`.

        Args:
            $times
            $inference

        Returns:
            A table with `arm`, `cause`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples:
            $fit
            >>> fit.cumulative_hazard([5]).round(3)
               arm       cause  time  estimate     se  lower  upper
            0    0       death   5.0     0.098  0.017  0.070  0.138
            1    0  recurrence   5.0     0.874  0.045  0.790  0.966
            2    1       death   5.0     0.053  0.015  0.027  0.097
            3    1  recurrence   5.0     0.648  0.053  0.551  0.762
        """
        settings = Settings(variance, level, transform, band, seed)
        return self._curves("cumulative_hazard", times, settings)

    @documented
    def contrast(
        self,
        times: Any = None,
        of: str | None = None,
        scale: str = "difference",
        *,
        reference: Any = None,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The effect of treatment: each arm's curve against that of the reference arm.

        Args:
            $times
            $of
            $scale
            $reference
            $inference

        Returns:
            The table of that curve, with `reference` and a `p_value` for no effect.

        Examples:
            $fit
            >>> fit.contrast([5], scale="ratio").round(3)
               arm  reference       cause  time  estimate     se  lower  upper  p_value
            0    1          0       death   5.0     0.691  0.211  0.350  1.261    0.275
            1    1          0  recurrence   5.0     0.821  0.053  0.724  0.932    0.002
        """
        settings = Settings(variance, level, transform, band, seed)
        make = partial(contrast_table, of=of, scale=scale, reference=reference)
        return self._samples.table(make, times, of, settings)

    @documented
    def e_value(
        self,
        times: Any = None,
        of: str | None = None,
        *,
        reference: Any = None,
        variance: str = "corrected",
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """How strong an unmeasured confounder would have to be to explain a risk ratio away.

        Risk ratios of that size with both the treatment and the outcome, beyond what the covariates
        account for, could do so. Two smaller ones could not (VanderWeele and Ding).

        Args:
            $times
            of: The name of a probability's method. By default "cif" or, with states, "occupation".
            $reference
            $variance
            $level
            $seed

        Returns:
            The table of the ratio, with its `e_value` and, as `e_value_limit`, that of the limit
            nearer to 1. That is 1 if the interval holds 1.

        Examples:
            $fit
            >>> fit.e_value([5])[["cause", "estimate", "e_value", "e_value_limit"]].round(2)
                    cause  estimate  e_value  e_value_limit
            0       death      0.69     2.25           1.00
            1  recurrence      0.82     1.73           1.35
        """
        make = partial(e_value_table, of=of, reference=reference)
        return self._samples.table(make, times, of, Settings(variance, level, seed=seed))

    @documented
    def number_needed(
        self,
        times: Any = None,
        of: str | None = None,
        *,
        reference: Any = None,
        variance: str = "corrected",
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """How many must be in an arm, and not in the reference, for one more to have an outcome.

        It is 1 over the difference in risk, so a negative number is for one fewer. Where there may
        be no effect, the interval runs from `lower` up through infinity, and on from minus infinity
        to `upper`. Then `lower` is above `upper`.

        Args:
            $times
            of: The name of a probability's method. By default "cif" or, with states, "occupation".
            $reference
            $variance
            $level
            seed: Of a large jackknife's groups.

        Returns:
            The table of `contrast`, without `se`.

        Examples:
            $fit
            >>> fit.number_needed([5], of="survival").round(2)
               arm  reference  time  estimate  lower  upper  p_value
            0    1          0   5.0      8.48   5.57  17.67      0.0
        """
        make = partial(number_needed_table, of=of, reference=reference)
        return self._samples.table(make, times, of, Settings(variance, level, seed=seed))

    @documented
    def estimate(
        self,
        function: Callable[..., Any],
        *args: Any,
        variance: str = "corrected",
        level: float = 0.95,
        transform: str | None = None,
        band: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """An estimate of your own, with errors found by differentiating it.

        The errors allow for the fit's clusters, sampling weights, penalty and Cox models. Nothing
        is known of what the numbers mean, so the intervals are Wald's however few the events, and
        a time past the end of follow-up is not noticed.

        Args:
            function: Called as `function(fit.theta, fit.cohort, *args)`. It returns a number, an
                array or a dict of those. Write it with `jax.numpy` and `jaxipw.core`.
            *args: Further arguments of the function.
            $variance
            $level
            transform: The scale on which intervals are symmetric: "plain" (the default), "log",
                "logit" or "cloglog".
            band: Whether to add `band_lower` and `band_upper`, which hold for all rows at once.
            $seed

        Returns:
            A table with `name` (the function's, or the key in its dict), `index` (the position in
            the array, as a tuple), `estimate`, `se`, `lower` and `upper`. Rows are in C order.

        Examples:
            $fit
            >>> def ratio(theta, cohort, horizon):
            ...     lost = jaxipw.core.time_lost(theta, cohort, [horizon])
            ...     return lost[1, :, 0] / lost[0, :, 0]
            >>> fit.estimate(ratio, 5.0, transform="log").round(3)
                name index  estimate     se  lower  upper
            0  ratio  (0,)     0.814  0.278  0.417  1.592
            1  ratio  (1,)     0.726  0.054  0.627  0.840
        """
        settings = Settings(variance, level, transform, band, seed)
        make = partial(own_table, function=function, arguments=args)
        return self._samples.table(make, 0, None, settings)

    @documented
    def coefficients(self, model: str = "propensity", *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients of a fitted model, with robust standard errors.

        Args:
            model: "propensity", "censoring", "outcome" or, for the odds of being in one, "target".
            $level

        Returns:
            A table with a row for each `term` and, where they differ, each `arm` and `cause`.

        Examples:
            $fit
            >>> fit.coefficients().round(3)
               arm       term  estimate     se  lower  upper
            0    1  Intercept    -3.185  0.362 -3.894 -2.476
            1    1        age     0.011  0.008 -0.004  0.026
            2    1       meno     1.690  0.254  1.192  2.188
            3    1      nodes     0.011  0.012 -0.013  0.035
        """
        return self._samples.stacked(partial(coefficient_table, model=model, level=level))

    @documented
    def balance(self) -> pd.DataFrame:
        """Standardised mean differences and variance ratios, before and after weighting.

        The difference in means is divided by `sqrt((v + v0) / 2)`, where `v` and `v0` are the
        variances in the arm and the reference before weighting. "Before" keeps sampling weights.
        With a `target`, that takes the place of the reference.

        Returns:
            A table with a row for each covariate, in each arm but the reference.

        Examples:
            $fit
            >>> fit.balance()[["covariate", "smd_before", "smd_after"]].round(3)
              covariate  smd_before  smd_after
            0       age       0.722     -0.016
            1      meno       0.865     -0.001
            2     nodes       0.131     -0.004
        """
        return self._samples.described(balance_table)

    @documented
    def baseline(self, data: Any = None) -> pd.DataFrame:
        """The subjects' characteristics in each arm, before and after weighting.

        It describes the columns that the models use, as they stand in the data. A number has one
        row for each arm, with no `level`. A category has one for each level, whose mean is its
        share. Any missing values have the level "(missing)". The standardised mean differences are
        from the reference arm, as in `balance()`, and NaN in that arm.

        Args:
            data: More columns to describe, on the index of the fit's input. One that a model uses
                replaces it. With states, a table of subjects will do if it has the id column.
                For pooled fits it may be a list, with a table for each imputation.

        Returns:
            A table with `variable`, `level` and `arm`, and with `mean`, `sd` and `smd`, each
            `_before` and `_after`. With a `target` it also has `mean_target`.

        Examples:
            $fit
            >>> table = fit.baseline(data[["chemo"]]).set_index(["variable", "arm"])
            >>> table.loc[["age", "chemo"], ["mean_before", "mean_after", "smd_after"]].round(2)
                          mean_before  mean_after  smd_after
            variable arm
            age      0          54.13       62.73        NaN
                     1          62.55       62.55      -0.02
            chemo    0           0.46        0.20        NaN
                     1           0.08        0.08      -0.29
        """
        return baseline_of(self._samples, data)

    @documented
    def at_risk(self, times: Any = None) -> pd.DataFrame:
        """The number at risk (raw, weighted and effective), and events and censorings so far.

        Args:
            $times

        Returns:
            A table with a row for each arm and time and, with states, each state.

        Examples:
            $fit
            >>> fit.at_risk([5]).round(1)
               arm  time  at_risk  weighted  effective  events_death  events_recurrence  censored
            0    0   5.0      487     122.3      296.0            39                647        34
            1    1   5.0      139     139.0      139.0            13                154        33
        """
        times = reusable(times)

        def of_sample(fits: Imputations) -> pd.DataFrame:
            return averaged(list(map(at_risk_table, fits, grids_of(fits, times))))

        return self._samples.stacked(of_sample)

    @documented
    def report(
        self,
        path: str | Path,
        times: Any,
        *,
        data: Any = None,
        title: str | None = None,
        reference: Any = None,
        ties: str = "breslow",
        variance: str = "corrected",
        level: float = 0.95,
        seed: int = 0,
        xlabel: str | None = None,
        colors: Any = None,
        xlim: Any = None,
        xticks: Any = None,
    ) -> Path:
        """Write the analysis as one HTML file, which needs no network and prints well.

        It holds the settings, versions and warnings, the baseline table, balance, overlap, curves,
        contrasts, time lost, rates and hazard ratios, and methods with their references. It says
        what it leaves out and why. It holds no row of the data, though a warning may name some.

        Args:
            path: The file to write. One that exists is replaced, once the new one is complete.
            times: One time or several, at which to tabulate the curves.
            data: More columns for the baseline table, as in `baseline`.
            title: The heading of the page.
            $reference
            $ties
            $variance
            $level
            seed: Of a large jackknife's groups.
            $xlabel
            $colors
            xlim: The ends of the time axis. By default it ends at the last of the `times`.
            xticks: The times that get a tick, and under which the numbers at risk stand.

        Returns:
            The path of the file.

        Examples:
            $fit
            >>> fit.report("hormone-therapy.html", [5, 10], data=data[["size", "grade"]]).name
            'hormone-therapy.html'
        """
        from jaxipw.analysis.report import Brief, write_report

        look = {"xlabel": xlabel, "colors": colors, "xlim": xlim, "xticks": xticks}
        settings = Settings(variance, level, seed=seed)
        return write_report(
            path, Brief(self, reusable(times), data, reference, ties, settings, look), title
        )

    def _curves(self, of: str, times: Any, settings: Settings) -> pd.DataFrame:
        return self._samples.table(partial(curve_table, of=of), times, of, settings)

    def _summary(self) -> Summary:
        return summary_of(self._samples)
