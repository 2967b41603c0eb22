"""The standard error of Deng and Wang's Theorem 3 exactly as printed, which is not a valid one.

It divides the slope of the propensity score by `e**2` where the derivative of the weight asks for
`e`. This is written in NumPy, apart from the package, and assumes that no times are tied.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

import jaxipw
from jaxipw.simulation import DESIGNS, Data

Vector = Float[np.ndarray, " subject"]
Matrix = Float[np.ndarray, "subject column"]

_SCORING_STEPS = 8
_LINKS = {  # the probability of treatment, and its derivative
    "logistic": (special.expit, lambda z: special.expit(z) * special.expit(-z)),
    "probit": (special.ndtr, lambda z: np.exp(-z * z / 2) / np.sqrt(2 * np.pi)),
}


def as_printed(
    n: int, link: str, times: np.ndarray, replicates: int, truth: pd.DataFrame
) -> pd.DataFrame:
    """The summary for cause 1 with the printed errors, on the data sets that `simulate` draws."""
    draw = jax.jit(partial(DESIGNS["paper"], n=n))

    def design(rng: Any, n: int) -> Data:
        (replicate,) = rng.bit_generator.seed_seq.spawn_key
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.key(0), replicate)
            return jax.device_get(draw(jax.random.split(key)[0]))

    def table(data: Data) -> pd.DataFrame:
        values = estimates(data, link, times).swapaxes(1, 2).reshape(-1, 2)
        rows = pd.MultiIndex.from_product([(0, 1), times], names=["arm", "time"])
        return pd.DataFrame(values, rows, ["estimate", "se"])

    options = {"truth": truth.query("cause == 1"), "n": n, "replicates": replicates}
    return jaxipw.simulate_frames(design, {"printed": table}, **options).summary()


def estimates(
    data: Data, link: str, times: np.ndarray, power: int = 2
) -> Float[np.ndarray, "arm 2 time"]:
    """Each arm's incidence and standard error. With `power=1` the error is the correct one."""
    time, status, arm = map(np.asarray, data[:3])
    x = np.column_stack([np.ones(len(arm)), data.covariates])
    treated, slope, theta_influence = _propensity(x, arm, link)
    results = []
    for own, score, sign in [(arm == 0, 1 - treated, -1), (arm == 1, treated, 1)]:
        rows = np.flatnonzero(own)[np.argsort(time[own])]
        incidence, naive = _incidence(time[rows], status[rows], 1 / score[rows], times)
        by_theta = -(sign * slope[rows] / score[rows, None] ** power).T @ naive
        influence = theta_influence @ by_theta
        influence[rows] += naive
        results.append([incidence, np.linalg.norm(influence, axis=0)])
    return np.array(results)


def _propensity(
    x: Matrix, arm: Int[np.ndarray, " subject"], link: str
) -> tuple[Vector, Matrix, Matrix]:
    """The fitted score, its slope in the coefficients, and the influence of those."""
    probability, density = _LINKS[link]
    theta = np.zeros(x.shape[1])
    for _ in range(_SCORING_STEPS):
        treated, slope = probability(x @ theta), density(x @ theta)[:, None] * x
        scaled = slope / (treated * (1 - treated))[:, None]
        influence = (arm - treated)[:, None] * scaled @ np.linalg.inv(slope.T @ scaled)
        theta += influence.sum(axis=0)
    return treated, slope, influence


def _incidence(
    time: Vector, status: Int[np.ndarray, " subject"], weight: Vector, times: np.ndarray
) -> tuple[Float[np.ndarray, " time"], Matrix]:
    """Cause 1 in one arm, sorted by time, and its influence at fixed weights."""
    share = weight / np.cumsum(weight[::-1])[::-1]
    jump = np.exp(-np.cumsum(share * (status > 0))) * share * (status == 1)
    passed = time[:, None] <= times
    incidence = jump @ passed
    still_to_come = incidence - (np.cumsum(jump) - jump)[:, None]
    own_event = passed * (jump[:, None] - (share * (status > 0))[:, None] * still_to_come)
    compensator = np.cumsum(own_event * (share / weight)[:, None], axis=0)
    return incidence, own_event - weight[:, None] * compensator
