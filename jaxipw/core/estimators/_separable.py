"""Incidence when each cause's hazard is taken from an arm of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw._backend import sum_leading
from jaxipw.core._registry import Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points, build_timeline, read, sum_into
from jaxipw.core.estimators._chain import Chain, at_most_certain, first_events
from jaxipw.core.estimators._nelson_aalen import Curves, curves

EFFECTS = ("direct", "indirect", "total")


def mixed_incidence(
    arms: Curves,
    times: Float[Array, " time"],
    assignments: Int[Array, "assignment cause"],
) -> Float[Array, "assignment cause time"]:
    # The arms' slots become the rows of one timeline, which merges the times they share.
    apart = arms.timeline
    real = (~apart.opens).astype(np.int32)
    pooled = build_timeline(jnp.maximum(apart.time, 0), real, jnp.zeros_like(real), 1)
    points = pooled.locate(times, 1)

    def incidence(assigned: Int[Array, " cause"]) -> Float[Array, "cause time"]:
        chosen = jnp.where(apart.stratum[None] == assigned[:, None], arms.hazard, 0)
        mixed = sum_into(len(pooled.time), pooled.exit, chosen)
        if arms.method == "aalen-johansen":
            mixed = at_most_certain(mixed)
        return read(curves(pooled, mixed, 1 - sum_leading(mixed), arms.method).incidence, points)[0]

    return jax.vmap(incidence)(assignments)


def separable_effects(arms: Curves, points: Points) -> Float[Array, "arm_and_effect cause time"]:
    """The `EFFECTS` of each arm but the reference, one arm after another."""
    assignments, contrasts = _contrasts(len(points.slot), len(arms.hazard))
    incidence = mixed_incidence(arms, points.time, jnp.asarray(assignments))
    return jnp.einsum("eca,act->ect", contrasts, incidence)


def _contrasts(
    n_arms: int, n_causes: int
) -> tuple[Int[np.ndarray, "assignment cause"], Float[np.ndarray, "effect cause assignment"]]:
    # Nobody's hazard changed, and for each other arm each cause's alone and then all of them.
    changed = np.vstack([np.eye(n_causes, dtype=int), np.ones(n_causes, int)])
    assignments = np.vstack([0 * changed[0], *(arm * changed for arm in range(1, n_arms))])
    marks, effects = np.eye(len(assignments)), []
    for block in marks[1:].reshape(n_arms - 1, n_causes + 1, -1):
        none, alone, every = np.broadcast_arrays(marks[0], block[:-1], block[-1])
        effects += [alone - none, every - alone, every - none]
    return assignments, np.stack(effects)


def _chain(cohort: Cohort) -> Chain:
    assignments, contrasts = _contrasts(cohort.n_arms, cohort.n_causes)
    chain = first_events(cohort.analysis.method, assignments)
    return chain._replace(readout=np.einsum("eca,acys->ecys", contrasts, chain.readout[:, 1:]))


SEPARABLE_EFFECTS = register(
    Quantity(
        "separable_effects", "Separable effects", separable_effects, is_curve=False, chain=_chain
    )
)
