"""A confounded design with two causes, whose true curves are known by quadrature."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

import jaxipw
from jaxipw.simulation import Data

COVARIATES = ["x1", "x2"]

_HALF_WIDTH = 1.5  # of the uniform covariates
_TREATMENT = 0.2, np.array([0.7, -0.5])
_BASELINE = np.array([[0.12, 0.08]])
# Each covariate drives one cause, so hazards mixed from two arms have a causal reading.
_LOG_HAZARD = np.diag([0.8, 0.6])
_DROPOUT = np.array([0.7, 0.4])
_STUDY_END = 4, 10
_NODES = 24


@dataclass(frozen=True)
class CompetingRisks:
    """Constant cause-specific hazards given the covariates.

    Attributes:
        hazard_ratios: Of treatment, for each cause.
        dropout: The baseline rate of a censoring that depends on the covariates. Without it,
            follow-up ends at a uniform time.
        at_visits: Whether those who drop out are censored at the next whole time.
    """

    hazard_ratios: tuple[float, float] = (1.0, 1.0)
    dropout: float = 0.0
    at_visits: bool = False

    def __call__(self, key: PRNGKeyArray, n: int) -> Data:
        return self._subjects(jax.random.uniform(key, (6, n)), jnp)

    def frame(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        data = self._subjects(rng.random((6, n)), np)
        columns = {"time": data.time, "event": data.status, "arm": data.arm}
        columns |= zip(COVARIATES, np.transpose(data.covariates), strict=True)
        return pd.DataFrame(columns)

    @staticmethod
    def fit(data: pd.DataFrame) -> jaxipw.Fit:
        return jaxipw.fit(data, time="time", event="event", treatment="arm", covariates=COVARIATES)

    def truth(self, times: Any) -> Float[np.ndarray, "arm cause time"]:
        return np.stack([self.incidence(times, arms) for arms in [(0, 0), (1, 1)]])

    def incidence(self, times: Any, arms: tuple[int, int]) -> Float[np.ndarray, "cause time"]:
        """The incidence when each cause has its hazard in the arm given for it."""
        nodes, masses = np.polynomial.legendre.leggauss(_NODES)
        index = np.indices((_NODES, _NODES)).reshape(2, -1).T
        rates = self._rates(_HALF_WIDTH * nodes[index], np.array([arms]), np)
        total = rates.sum(axis=1, keepdims=True)
        share = (masses[index] / 2).prod(axis=1, keepdims=True) * rates / total
        return share.T @ -np.expm1(-total * np.asarray(times, float))

    def _rates(self, x: Any, arms: Any, xp: Any) -> Any:
        return _BASELINE * xp.exp(x @ _LOG_HAZARD + arms * np.log([self.hazard_ratios]))

    def _subjects(self, uniform: Any, xp: Any) -> Data:
        x = _HALF_WIDTH * (2 * uniform[:2].T - 1)
        arm = (uniform[2] < 1 / (1 + xp.exp(-_TREATMENT[0] - x @ _TREATMENT[1]))).astype(int)
        latent = -xp.log1p(-uniform[3:5].T) / self._rates(x, arm[:, None], xp)
        if self.dropout:  # a common end of study as well would make the Cox model wrong
            end = -xp.log1p(-uniform[5]) / (self.dropout * xp.exp(x @ _DROPOUT))
            end = xp.ceil(end) if self.at_visits else end
        else:
            end = _STUDY_END[0] + (_STUDY_END[1] - _STUDY_END[0]) * uniform[5]
        status = xp.where(latent.min(axis=1) <= end, latent.argmin(axis=1) + 1, 0)
        return Data(xp.minimum(latent.min(axis=1), end), status, arm, x)
