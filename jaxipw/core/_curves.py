"""The estimator: from weighted counts to cause-specific hazards and cumulative incidence."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._algebra import share, total
from jaxipw.core._counts import Counts
from jaxipw.core._running import previous, read, read_integral, running_product, running_sum
from jaxipw.core._timeline import Points, Timeline


class Hazards(NamedTuple):
    hazard: Float[Array, "cause slot"]
    spared: Float[Array, " slot"]  # 1 minus the sum of the hazards


class Curves(NamedTuple):
    timeline: Timeline
    hazard: Float[Array, "cause slot"]
    exposed: Float[Array, " slot"]  # the survival that multiplies the hazard
    survival: Float[Array, " slot"]
    incidence: Float[Array, "cause slot"]


def hazards(counts: Counts) -> Hazards:
    at_risk = counts.at_risk
    spared = jnp.where(at_risk == 0, 1, share(counts.survivors, at_risk))
    return Hazards(share(counts.events, at_risk[None]), spared)


def curves(timeline: Timeline, jumps: Hazards, method: str) -> Curves:
    if method == "nelson-aalen":
        survival = jnp.exp(-running_sum(timeline, total(jumps.hazard)))
        exposed = survival
    else:
        survival = running_product(timeline, jumps.spared)
        exposed = previous(timeline, survival, initial=1)
    incidence = running_sum(timeline, exposed[None] * jumps.hazard)
    return Curves(timeline, jumps.hazard, exposed, survival, incidence)


STEPS: dict[str, Callable[[Curves], Float[Array, "cause slot"]]] = {
    "cif": lambda fitted: fitted.incidence,
    "cumulative_hazard": lambda fitted: running_sum(fitted.timeline, fitted.hazard),
    "survival": lambda fitted: fitted.survival[None],
}
QUANTITIES = (*STEPS, "time_lost")


def reading(quantity: str, fitted: Curves, points: Points) -> Float[Array, "arm cause time"]:
    if quantity == "time_lost":
        return read_integral(fitted.timeline, fitted.incidence, points)
    return read(STEPS[quantity](fitted), points)
