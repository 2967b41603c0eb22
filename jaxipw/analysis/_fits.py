"""The results of `fit` and of `fit_multistate`: what one fit has beyond its tables and figures."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import pandas as pd
from jaxtyping import PyTree

from jaxipw._util.manual import documented
from jaxipw._util.progress import waiting
from jaxipw.analysis._bootstraps import Bootstrap, MultistateBootstrap
from jaxipw.analysis._causes_and_states import OfCauses, OfStates
from jaxipw.analysis._result import Result
from jaxipw.analysis._strategies import OfStrategies
from jaxipw.analysis.diagnostics import count_truncated
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables import (
    FitCollection,
    clone_frame,
    influence_frame,
    score_frame,
    treatment_scores,
    weight_series,
)
from jaxipw.analysis.variance import Replicates
from jaxipw.core import Cohort, Histories, stackable
from jaxipw.replicates import Resources

Resampled = TypeVar("Resampled")


class _OneFit(Result, Generic[Resampled]):
    _resampled: Callable[[Replicates], Resampled]

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(FitCollection.whole(fitted))
        self._fitted = fitted

    @property
    def weights(self) -> pd.Series:
        """Each subject's balancing weight times their sampling weight. NaN for a dropped row."""
        return weight_series(self._fitted)

    @property
    def propensity_scores(self) -> pd.DataFrame:
        """Each subject's probability of each arm, after any truncation."""
        return score_frame(self._fitted)

    @property
    def n_truncated(self) -> int:
        """How many subjects had a propensity score clipped."""
        return count_truncated(self._fitted)

    @property
    def theta(self) -> PyTree:
        """The parameters of the propensity model, in the units of the covariates.

        Beside a model of being in a target, they are a dict with the keys "propensity" and
        "target". Those of the second are for standardised covariates.
        """
        return self._fitted.original_theta()

    @documented
    def influence(
        self, times: Any = None, of: str | None = None, *, variance: str = "corrected"
    ) -> pd.DataFrame:
        """How far each subject moves each estimate.

        A column's squares sum to the variance of its estimate. With clusters, sum within each
        cluster before squaring. The rows of any target come last, as "target 0" and so on.

        Args:
            $times
            $of
            $variance

        Returns:
            A frame with a row for each subject and a column for each arm, cause and time.

        Examples:
            $fit
            >>> (fit.influence([5]).pow(2).sum() ** 0.5).round(3).tolist()
            [0.009, 0.018, 0.011, 0.027]
        """
        with waiting("influence"):
            return influence_frame(self._fitted, times, of, variance)

    @documented
    def bootstrap(
        self,
        times: Any = None,
        replicates: int = 1000,
        seed: int = 0,
        *,
        weights: str = "multinomial",
        executor: Any = None,
        checkpoint: Any = None,
        chunk_size: int | None = None,
        memory: float | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Resampled:
        """Resample subjects, or clusters, and refit every model in each replicate.

        Args:
            $times
            replicates: How many resamples to draw.
            seed: The same seed gives the same resamples, wherever they run.
            weights: "multinomial" for the usual bootstrap, or "bayesian".
            $resources

        Returns:
            An object with this fit's tables at those times, and errors from the replicates.

        Examples:
            $bootstrap
            >>> resampled.contrast().round(3)
               arm  reference       cause  time  estimate     se  lower  upper  p_value
            0    1          0       death   5.0    -0.017  0.013 -0.041  0.014    0.284
            1    1          0  recurrence   5.0    -0.101  0.035 -0.169 -0.032    0.004
        """
        resources = Resources(executor, checkpoint, chunk_size, memory, devices, progress)
        run = Replicates(self._fitted, self._fitted.grid(times), replicates, seed, weights)
        run.start(resources)
        return type(self)._resampled(run)


class Fit(_OneFit[Bootstrap], OfCauses):
    """Counterfactual curves under competing risks. Make one with `jaxipw.fit`.

    Its tables are pandas frames with a row for each estimate. Printing it summarises the weights.
    A pickled fit can be read only by the version of jaxipw that wrote it.
    """

    _resampled = Bootstrap

    @cached_property
    def cohort(self) -> Cohort:
        """The data for `jaxipw.core`, which with `theta` gives this fit's curves."""
        return stackable(cast(Cohort, self._fitted.view().cohort))


class MultistateFit(_OneFit[MultistateBootstrap], OfStates):
    """Counterfactual curves of a multi-state model. Make one with `jaxipw.fit_multistate`.

    It is used as a `Fit` is, with states in place of causes.
    """

    _resampled = MultistateBootstrap

    @cached_property
    def cohort(self) -> Histories:
        """The data for `jaxipw.core`, which with `theta` gives this fit's curves."""
        return cast(Histories, self._fitted.view().cohort)


class StrategyFit(Fit, OfStrategies):
    """Curves under treatment strategies. Make one with `jaxipw.fit_strategies`.

    It is used as a `Fit` is, with the strategies as its arms.
    """

    @property
    def weights(self) -> pd.DataFrame:
        """The rows of the clones, with `arm`, `id`, `trial`, `start`, `stop`, `cause` and `weight`.

        `trial` is when the trial began on the subject's clock, and the next two are on the trial's.
        """
        return clone_frame(self._fitted)

    @property
    def propensity_scores(self) -> pd.DataFrame:
        """Each subject's probability of each treatment at each decision time."""
        return treatment_scores(self._fitted)
