"""The bootstrap as an expert would write it in NumPy, for two arms, two causes and no ties.

The rows are sorted once, a resample is a vector of counts, Newton starts from the full sample's
solution, and whatever does not depend on the resample is computed beforehand.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg.lapack import dposv

from bench.harness.data import covariates_of

_LAST_STEP = 1e-4  # Newton squares the error, so what remains after such a step is about 1e-8
_MOST_STEPS = 25


class NumpyBootstrap:
    def __init__(self, frame: pd.DataFrame, times: Float[np.ndarray, " time"]) -> None:
        # Latest first within each arm, so that a running sum is the weight at risk.
        self.order = np.lexsort((-frame["t"].to_numpy(), frame["a"].to_numpy()))
        rows = frame.iloc[self.order]
        time, status, arm = (rows[name].to_numpy() for name in "tsa")
        design = np.vstack([np.ones(len(rows)), rows[covariates_of(rows)].to_numpy().T])
        # With these signs, exp(theta @ design) is the odds against a subject's own arm.
        self._design = np.ascontiguousarray(design * (1 - 2 * arm))
        self._n_times, self._arms = len(times), []
        first_treated = np.searchsorted(arm, 1)
        for own in (slice(first_treated), slice(first_treated, None)):
            events = np.flatnonzero((status[own] > 0) & (time[own] <= times[-1]))[::-1].copy()
            interval = np.searchsorted(times, time[own][events])
            self._arms.append((own, events, (status[own][events] - 1) * len(times) + interval))
        ones = np.ones(len(rows))
        self._start = self._newton(ones, np.zeros(len(design)), ones)

    def run(self, replicates: int) -> Float[np.ndarray, "replicate arm cause time"]:
        rng, n = np.random.default_rng(0), len(self.order)
        draws = (np.bincount(rng.integers(n, size=n), minlength=n) for _ in range(replicates))
        return np.array([self.incidence(counts.astype(float)) for counts in draws])

    def incidence(
        self, counts: Float[np.ndarray, " subject"]
    ) -> Float[np.ndarray, "arm cause time"]:
        """`counts` are in sorted order."""
        weights = counts * (1 + self._newton(counts, *self._start)[1])
        jumps = np.empty((2, 2 * self._n_times))
        for arm, (own, events, cell) in enumerate(self._arms):
            weight = weights[own]
            hazard = weight.take(events) / (weight.cumsum().take(events) + 1e-300)
            jumps[arm] = np.bincount(cell, np.exp(-hazard.cumsum()) * hazard, jumps.shape[1])
        return jumps.reshape(2, 2, -1).cumsum(axis=-1)

    def _newton(
        self, counts: np.ndarray, theta: np.ndarray, odds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        design = self._design
        for _ in range(_MOST_STEPS):
            own = 1 / (1 + odds)
            residual = counts * odds * own
            step = dposv((design * (residual * own)) @ design.T, design @ residual)[1]
            theta = theta - step
            odds = np.exp(theta @ design)
            if step @ step < _LAST_STEP**2:
                return theta, odds
        raise RuntimeError("Newton's method did not converge.")
