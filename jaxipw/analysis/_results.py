"""The results of `fit` and of `fit_multistate`."""

from functools import cached_property
from typing import Any, Unpack, cast

import pandas as pd

from jaxipw.analysis._bootstrap import Bootstrap, MultistateBootstrap
from jaxipw.analysis._by_subject import original_data
from jaxipw.analysis._hypotheses import equality_test
from jaxipw.analysis._weighted_fit import Inference, WeightedFit
from jaxipw.core import Cohort


class Fit(WeightedFit[Bootstrap]):
    """Counterfactual curves under competing risks. Make one with `jaxipw.fit`.

    Tables are tidy frames at the `times` given, in that order, or else at every event time. They
    take the keywords `variance`, `level`, `transform`, `band` and `seed`.
    """

    _resampled = Bootstrap

    @property
    def causes(self) -> tuple[Any, ...]:
        """The labels of the causes, in the order of the core's `cause` axis."""
        return tuple(self._fitted.labels["cause"])

    @cached_property
    def cohort(self) -> Cohort:
        """The data for `jaxipw.core`, which with `theta` gives this fit's curves."""
        return cast(Cohort, original_data(self._fitted))

    def cif(self, times: Any = None, **options: Unpack[Inference]) -> pd.DataFrame:
        """Each cause's cumulative incidence had everyone been in each arm."""
        return self._tables(times, **options).curves("cif")

    def survival(self, times: Any = None, **options: Unpack[Inference]) -> pd.DataFrame:
        """The probability of being free of every event."""
        return self._tables(times, **options).curves("survival")

    def time_lost(self, times: Any = None, **options: Unpack[Inference]) -> pd.DataFrame:
        """The mean time lost to each cause up to each time: the area under its incidence."""
        return self._tables(times, **options).curves("time_lost")

    def separable_effects(
        self, times: Any = None, arm: Any = None, **options: Unpack[Inference]
    ) -> pd.DataFrame:
        """The effect on each cause's incidence, split in two.

        The direct effect changes that cause's hazard alone, and the indirect effect then changes
        the others. With more than two arms, `arm` names the one to compare with the reference.
        """
        return self._tables(times, **options).separable_effects(arm)

    def test(
        self, of: str = "hazard", horizon: Any = None, *, variance: str = "corrected"
    ) -> pd.DataFrame:
        """Test, for each cause, that the arms do not differ.

        "hazard" is the weighted log-rank test. "cif" compares the areas under the incidence curves
        up to `horizon`, by default the end of the shortest arm's follow-up.
        """
        return equality_test(self._fitted, of, horizon, variance)


class MultistateFit(WeightedFit[MultistateBootstrap]):
    """Counterfactual curves of a multi-state model. Make one with `jaxipw.fit_multistate`.

    Its tables take the same arguments as those of a `Fit`.
    """

    _resampled = MultistateBootstrap

    @property
    def states(self) -> tuple[Any, ...]:
        return tuple(self._fitted.labels["state"])

    def occupation(self, times: Any = None, **options: Unpack[Inference]) -> pd.DataFrame:
        """The probability of being in each state had everyone been in each arm."""
        return self._tables(times, **options).curves("occupation")

    def time_in_state(self, times: Any = None, **options: Unpack[Inference]) -> pd.DataFrame:
        """The mean time spent in each state up to each time."""
        return self._tables(times, **options).curves("time_in_state")
