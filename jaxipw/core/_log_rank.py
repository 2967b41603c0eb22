"""The numerator of the weighted log-rank test."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._algebra import share
from jaxipw.core._cohort import Cohort
from jaxipw.core._counts import Counts, count
from jaxipw.core._timeline import build_timeline


def observed_minus_expected(
    weight: Float[Array, " subject"], cohort: Cohort
) -> Float[Array, "arm cause"]:
    everyone = jnp.zeros_like(cohort.arm)
    pooled = build_timeline(cohort.time, cohort.timeline.status, everyone, 1, cohort.entry)

    def in_arm(arm: Array) -> Counts:
        return count(pooled, jnp.where(cohort.arm == arm, weight, 0), cohort.n_causes)

    counts = jax.vmap(in_arm)(jnp.arange(cohort.n_arms))
    at_risk = counts.survivors + jnp.sum(counts.events, axis=1)
    hazard = share(jnp.sum(counts.events, axis=0), jnp.sum(at_risk, axis=0)[None])
    return jnp.sum(counts.events - at_risk[:, None] * hazard[None], axis=-1)
