"""Incidence when each cause's hazard is taken from an arm of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw._algebra import total
from jaxipw.core._cohort import Cohort
from jaxipw.core._curves import Hazards, curves
from jaxipw.core._running import read, sum_into
from jaxipw.core._timeline import build_timeline

EFFECTS = ("direct", "indirect", "total")


def mixed_incidence(
    hazard: Float[Array, "cause slot"],
    cohort: Cohort,
    times: Float[Array, " time"],
    assignments: Int[Array, "assignment cause"],
) -> Float[Array, "assignment cause time"]:
    # The arms' slots become the rows of one timeline, which merges the times they share.
    apart = cohort.timeline
    real = (~apart.opens).astype(np.int32)
    pooled = build_timeline(jnp.maximum(apart.time, 0), real, jnp.zeros_like(real), 1)
    points = pooled.locate(times, 1)

    def incidence(arms: Int[Array, " cause"]) -> Float[Array, "cause time"]:
        chosen = jnp.where(apart.stratum[None] == arms[:, None], hazard, 0)
        mixed = sum_into(len(pooled.time), pooled.exit, chosen)
        if cohort.estimator.method == "aalen-johansen":
            # Hazards from different arms can sum past 1 at a tie.
            mixed /= jnp.where(total(mixed) > 1 + 1e-12, total(mixed), 1)[None]
        jumps = Hazards(mixed, 1 - total(mixed))
        return read(curves(pooled, jumps, cohort.estimator.method).incidence, points)[0]

    return jax.vmap(incidence)(assignments)


def separable_effects(
    hazard: Float[Array, "cause slot"], cohort: Cohort, times: Float[Array, " time"]
) -> Float[Array, "arm_and_effect cause time"]:
    """The `EFFECTS` of each arm but the reference, one arm after another."""
    n_causes = cohort.n_causes
    # Nobody's hazard changed, then each cause's alone, then all of them.
    changed = np.vstack(
        [np.zeros(n_causes, int), np.eye(n_causes, dtype=int), np.ones(n_causes, int)]
    )
    effects = []
    for arm in range(1, cohort.n_arms):
        incidence = mixed_incidence(hazard, cohort, times, jnp.asarray(arm * changed))
        none, alone, every = incidence[0], jnp.diagonal(incidence[1:-1]).T, incidence[-1]
        effects += [alone - none, every - alone, every - none]
    return jnp.stack(effects)
