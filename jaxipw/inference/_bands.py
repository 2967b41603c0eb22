"""Simultaneous bands, by pushing the case weights along random directions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxipw.core._evaluate import Data
from jaxipw.core._models import Models
from jaxipw.core._timeline import Points
from jaxipw.inference._response import no_nudge, response, to_subjects


def largest_deviations(
    quantity: str,
    models: Models,
    data: Data,
    points: Points,
    corrected: bool,
    own: Float[Array, "arm cause time"],
    reference: Float[Array, "arm cause time"],
    seed: Int[Array, ""],
    draws: Int[Array, " draw"],
) -> Float[Array, "draw arm cause"]:
    """For each draw of the estimates' error, the largest standardised deviation over time.

    That deviation is `own` times an arm's error plus `reference` times the reference arm's.
    """
    respond = response(quantity, models, data, points, corrected)
    key = jax.random.key(seed, impl="threefry2x32")

    def one(draw: Int[Array, ""]) -> Float[Array, "arm cause"]:
        noise = jax.random.normal(jax.random.fold_in(key, draw), data.arm.shape, jnp.float32)
        _, error = jax.jvp(respond, (no_nudge(data),), (to_subjects(noise.astype(float), data),))
        return jnp.max(jnp.abs(own * error + reference * error[:1]), axis=-1)

    return jax.vmap(one)(draws)
