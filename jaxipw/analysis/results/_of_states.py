"""The tables that only multi-state models have."""

from typing import Any

import pandas as pd

from jaxipw._util.manual import documented
from jaxipw.analysis.results._result import Result
from jaxipw.analysis.results._samples import Settings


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
