"""Confounded multi-state designs, whose truth comes from a large sample of potential histories."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit

import jaxipw

COVARIATES = ["x1", "x2", "x3"]

_TREATMENT = 0.2, np.array([0.6, -0.5, 0.4])
_STUDY_END = 3, 10
_TRUTH_BLOCKS, _TRUTH_BLOCK = 16, 250_000


class Move(NamedTuple):
    """The cumulative hazard is `(t / scale)**shape * ratio**arm * exp(effects @ x)`."""

    source: int
    target: int
    scale: float
    shape: float
    ratio: float
    effects: tuple[float, float, float]


@dataclass(frozen=True)
class MultiState:
    """Everyone starts in the first state, and the last is absorbing."""

    clock: str
    states: tuple[str, ...]
    moves: tuple[Move, ...]

    def frame(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        x = _covariates(rng, n)
        arm = (rng.random(n) < expit(_TREATMENT[0] + x @ _TREATMENT[1])).astype(int)
        stays = self._stays(rng, x, arm, rng.uniform(*_STUDY_END, n))
        labels, subject = np.array([*self.states, "censored"]), stays["id"]
        stays |= {name: labels[stays[name]] for name in ("state", "event")}
        stays |= {"arm": arm[subject], **dict(zip(COVARIATES, x[subject].T, strict=True))}
        return pd.DataFrame(stays)

    def fit(self, stays: pd.DataFrame) -> jaxipw.MultistateFit:
        return jaxipw.fit_multistate(
            stays,
            **{role: role for role in ("id", "start", "stop", "state", "event")},
            treatment="arm",
            covariates=COVARIATES,
            censored="censored",
            clock=self.clock,
        )

    def truth(self, times: tuple[float, ...]) -> pd.DataFrame:
        """The occupation of each state, with a Monte Carlo error of at most 0.00025."""
        rng = np.random.default_rng(0)
        blocks = [
            [self._occupation(rng, arm, times) for arm in (0, 1)] for _ in range(_TRUTH_BLOCKS)
        ]
        cells = pd.MultiIndex.from_product([(0, 1), self.states, times])
        truth = pd.Series(np.mean(blocks, axis=0).ravel(), cells, name="truth")
        return truth.rename_axis(["arm", "state", "time"]).reset_index()

    def _occupation(
        self, rng: np.random.Generator, arm: int, times: tuple[float, ...]
    ) -> Float[np.ndarray, "state time"]:
        n = _TRUTH_BLOCK
        stays = self._stays(rng, _covariates(rng, n), np.full(n, arm), np.full(n, max(times) + 1))
        present = [stays["state"][(stays["start"] <= t) & (t < stays["stop"])] for t in times]
        alive = np.array([np.bincount(s, minlength=len(self.states) - 1) for s in present]).T / n
        return np.vstack([alive, 1 - alive.sum(axis=0)])

    def _stays(
        self,
        rng: np.random.Generator,
        x: Float[np.ndarray, "subject feature"],
        arm: Int[np.ndarray, " subject"],
        end: Float[np.ndarray, " subject"],
    ) -> dict[str, np.ndarray]:
        """A row for each stay, with an event of -1 where follow-up ends."""
        source, target, scale, shape, ratio, effects = map(np.array, zip(*self.moves, strict=True))
        risk = ratio ** arm[:, None] * np.exp(x @ effects.T)
        subject, start, state = np.arange(len(x)), np.zeros(len(x)), np.zeros(len(x), int)
        rounds = []
        while len(subject):
            origin = (start if self.clock == "reset" else np.zeros_like(start))[:, None]
            spent = ((start[:, None] - origin) / scale) ** shape
            spent += rng.exponential(size=spent.shape) / risk[subject]
            when = np.where(state[:, None] == source, origin + scale * spent ** (1 / shape), np.inf)
            stop = np.minimum(when.min(axis=1), end[subject])
            event = np.where(stop < end[subject], target[when.argmin(axis=1)], -1)
            rounds.append((subject, start, stop, state, event))
            goes_on = np.isin(event, source)
            subject, start, state = subject[goes_on], stop[goes_on], event[goes_on]
        columns = map(np.concatenate, zip(*rounds, strict=True))
        return dict(zip(("id", "start", "stop", "state", "event"), columns, strict=True))


def _covariates(rng: np.random.Generator, n: int) -> Float[np.ndarray, "subject feature"]:
    return rng.uniform(-1.5, 1.5, (n, len(COVARIATES)))
