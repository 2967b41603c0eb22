"""The population that each estimand weights toward."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

TILTS: dict[str, Callable[[Float[Array, "*subject arm"]], Float[Array, "*subject"]]] = {
    "ate": lambda propensity: jnp.ones_like(propensity[..., 0]),
    "att": lambda propensity: propensity[..., 1],
    "atc": lambda propensity: propensity[..., 0],
    "overlap": lambda propensity: 1 / jnp.sum(1 / propensity, axis=-1),
}

# Keeps 1 / e and its derivative finite for a row of weight zero, wherever that row lies.
_SMALLEST_PROPENSITY = 1e-100


def balance(
    own: Float[Array, "*subject"], propensity: Float[Array, "*subject arm"], estimand: str
) -> Float[Array, "*subject"]:
    """The weight h(x) / e(a; x), from the probabilities of a subject's own arm and of all arms."""
    tilt = TILTS[estimand](jnp.maximum(propensity, _SMALLEST_PROPENSITY))
    return tilt / jnp.maximum(own, _SMALLEST_PROPENSITY)
