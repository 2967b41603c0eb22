"""The estimator: from weighted counts to cause-specific hazards and cumulative incidence."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core._counts import Counts, share, total
from jaxipw.core._running import previous, read, read_integral, running_product, running_sum
from jaxipw.core._timeline import Points, Timeline


class Hazards(NamedTuple):
    hazard: Float[Array, "slot cause"]
    spared: Float[Array, " slot"]  # 1 minus the sum of the hazards


class Curves(NamedTuple):
    timeline: Timeline
    hazard: Float[Array, "slot cause"]
    exposed: Float[Array, " slot"]  # the survival that multiplies the hazard
    survival: Float[Array, " slot"]
    incidence: Float[Array, "slot cause"]


def hazards(counts: Counts) -> Hazards:
    at_risk = counts.at_risk
    spared = jnp.where(at_risk == 0, 1, share(counts.survivors, at_risk))
    return Hazards(share(counts.events, at_risk[:, None]), spared)


def curves(timeline: Timeline, jumps: Hazards, method: str) -> Curves:
    if method == "nelson-aalen":
        survival = jnp.exp(-running_sum(timeline, total(jumps.hazard)))
        exposed = survival
    else:
        survival = running_product(timeline, jumps.spared)
        exposed = previous(timeline, survival, initial=1)
    incidence = running_sum(timeline, exposed[:, None] * jumps.hazard)
    return Curves(timeline, jumps.hazard, exposed, survival, incidence)


READINGS: dict[str, Callable[[Curves, Points], Float[Array, "arm cause time"]]] = {
    "cif": lambda c, points: read(c.incidence, points),
    "cumulative_hazard": lambda c, points: read(running_sum(c.timeline, c.hazard), points),
    "survival": lambda c, points: read(c.survival[:, None], points),
    "time_lost": lambda c, points: read_integral(c.timeline, c.incidence, points),
}
