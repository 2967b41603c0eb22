"""Log distribution functions whose derivatives need no logarithm.

A Newton fit uses only the derivatives. JAX's own rules for them go through the function's value,
which in float64 costs 5 to 25 times as much as the rest of the step.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_NORMAL_TAIL = -35.0  # the normal distribution function underflows near -38


@jax.custom_jvp
def log_sigmoid(z: Array) -> Array:
    return jnp.minimum(z, 0) - jnp.log1p(jnp.exp(-jnp.abs(z)))


log_sigmoid.defjvps(lambda tangent, _, z: tangent * jax.lax.logistic(-z))


def normal_cdf(z: Array) -> Array:
    return 0.5 * jax.lax.erfc(-z * math.sqrt(0.5))


@jax.custom_jvp
def log_normal_cdf(z: Array) -> Array:
    return jax.scipy.special.log_ndtr(z)


@jax.custom_jvp
def _inverse_mills(z: Array) -> Array:
    inside = jnp.maximum(z, _NORMAL_TAIL)
    ratio = jnp.exp(-0.5 * inside**2) / (math.sqrt(2 * math.pi) * normal_cdf(inside))
    return jnp.where(z > _NORMAL_TAIL, ratio, -z - 1 / jnp.minimum(z, _NORMAL_TAIL))


log_normal_cdf.defjvps(lambda tangent, _, z: tangent * _inverse_mills(z))
_inverse_mills.defjvps(lambda tangent, ratio, z: -tangent * ratio * (z + ratio))
