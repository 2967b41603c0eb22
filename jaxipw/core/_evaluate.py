"""Any quantity, as a function of the fitted models and the case weights."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core import _doubly_robust
from jaxipw.core._censoring import count_uncensored
from jaxipw.core._cohort import Cohort
from jaxipw.core._counts import count
from jaxipw.core._curves import Hazards, curves, hazards, reading
from jaxipw.core._histories import Histories
from jaxipw.core._log_rank import observed_minus_expected
from jaxipw.core._markov import markov
from jaxipw.core._models import Models
from jaxipw.core._sample import weights
from jaxipw.core._semi_markov import semi_markov
from jaxipw.core._separable import separable_effects
from jaxipw.core._timeline import Points

Data = Cohort | Histories
Estimates = Float[Array, "arm cause time"]


def evaluate(quantity: str, models: Models, data: Data, points: Points) -> Estimates:
    return evaluate_all((quantity,), models, data, points)[quantity]


def evaluate_all(
    quantities: tuple[str, ...], models: Models, data: Data, points: Points
) -> dict[str, Estimates]:
    if isinstance(data, Histories):
        every = _of_histories(models, data, points)
        return {name: every[name] for name in quantities}
    if data.estimator.method == "doubly-robust":
        return _doubly_robust.estimates(quantities, models, data, points)

    fitted = curves(data.timeline, weighted_hazards(models, data), data.estimator.method)

    def one(name: str) -> Estimates:
        if name == "log_rank":
            return observed_minus_expected(weights(models.theta, data), data)[:, :, None]
        if name == "separable_effects":
            return separable_effects(fitted.hazard, data, points.time)
        return reading(name, fitted, points)

    return {name: one(name) for name in quantities}


def weighted_hazards(models: Models, cohort: Cohort) -> Hazards:
    weight = weights(models.theta, cohort)
    if cohort.censoring is None:
        return hazards(count(cohort.timeline, weight, cohort.n_causes))
    return hazards(count_uncensored(models.cox["censoring"], cohort, weight))


def unsupported(quantity: str, data: Data) -> str | None:
    """The option that rules a quantity out, if there is one."""
    if data.estimator.method == "doubly-robust" and quantity not in _doubly_robust.QUANTITIES:
        return 'method="doubly-robust"'
    if quantity == "log_rank" and isinstance(data, Cohort) and data.censoring is not None:
        return "censoring="
    return None


def locate(data: Data, times: Float[Any, " time"]) -> Points:
    return data.timeline.locate(times, n_strata(data))


def n_strata(data: Data) -> int:
    if isinstance(data, Histories) and data.clock == "reset":
        return data.n_arms * data.n_states
    return data.n_arms


def _of_histories(models: Models, histories: Histories, points: Points) -> dict[str, Estimates]:
    weight = weights(models.theta, histories)
    in_arm = jax.nn.one_hot(histories.arm, histories.n_arms) * weight[:, None]
    initial = in_arm.T @ jax.nn.one_hot(histories.initial_state, histories.n_states)
    initial /= jnp.sum(initial, axis=1, keepdims=True)
    occupy = markov if histories.clock == "forward" else semi_markov
    return occupy(weight[histories.subject], initial, histories, points)
