"""Every arm's events and risk sets on one timeline, for what compares the arms at each event."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Counts, build_timeline, count


class RiskSets(NamedTuple):
    events: Float[Array, "arm cause slot"]
    survivors: Float[Array, "arm slot"]
    at_risk: Float[Array, "arm slot"]
    n_tied: Int[Array, "cause slot"]  # the rows with weight, of any arm, that have those events


def risk_sets(cohort: Cohort, every_time: bool = False) -> RiskSets:
    """With `every_time`, censoring times get slots too."""
    weight, everyone = cohort.row_weight, jnp.zeros_like(cohort.arm)
    pooled = build_timeline(
        cohort.time, cohort.timeline.status, everyone, 1, cohort.entry, every_time=every_time
    )

    def in_arm(arm: Array) -> Counts:
        return count(pooled, jnp.where(cohort.arm == arm, weight, 0), cohort.n_causes)

    events, survivors = jax.vmap(in_arm)(jnp.arange(cohort.n_arms))
    n_tied = count(pooled, cohort.has_weight.astype(float), cohort.n_causes).events.astype(int)
    return RiskSets(events, survivors, survivors + jnp.sum(events, axis=1), n_tied)
