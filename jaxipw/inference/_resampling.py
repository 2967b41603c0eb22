"""A replicate is the same data under other case weights: random ones, or 0 for one unit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt64

from jaxipw._backend import namespace
from jaxipw.core import sum_into
from jaxipw.inference._influence import Moments, of_arm

SCHEMES = ("multinomial", "bayesian")
JACKKNIFE = "jackknife"  # a scheme that takes the number of a unit in place of a key
# Past this many units it leaves out groups, which adds 1.6% of noise to a standard error.
MOST_UNITS, GROUPS = 5_000, 2_000

Draws = Float[Any, "replicate arm cause time"]


def deviations(
    draws: Draws, lost: Bool[Any, " replicate #arm #cause #time"], n_units: Any = None
) -> Draws:
    """From the mean of the draws that are not lost, scaled so that their squares sum to a variance.

    That is the bootstrap's or, given the number of units that were left out, the jackknife's. It is
    NaN with fewer than two draws. In NumPy or in JAX.
    """
    xp = namespace(draws)
    kept = xp.sum(~lost, axis=0)
    kept = xp.where(kept > 1, kept, np.nan)
    mean = xp.sum(xp.where(lost, 0, draws), axis=0) / kept
    factor = 1 / (kept - 1) if n_units is None else (n_units - 1) / kept
    return xp.where(lost, 0, draws - mean[None]) * xp.sqrt(factor)[None]


def moments_of(
    estimate: Float[Any, "arm cause time"], errors: Draws, reference: int = 0
) -> Moments:
    """From `deviations`."""
    products = errors**2, errors * of_arm(errors, reference)
    return Moments(estimate, *(each.sum(axis=0) for each in products))


def multipliers(key: PRNGKeyArray, scheme: str, count: Array, size: int) -> Float[Array, " unit"]:
    if scheme == JACKKNIFE:
        return 1.0 * (jnp.arange(size) != key)
    if scheme == "bayesian":
        return jax.random.exponential(key, (size,))
    high, low = jax.random.key_data(key).astype(np.uint64)
    bits = split_mix(high << 32 | low, size) >> 32
    drawn = (bits * jnp.asarray(count, np.uint64) >> 32).astype(np.int32)
    return sum_into(size, drawn, (jnp.arange(size) < count).astype(float))


def split_mix(seed: UInt64[Array, ""], size: int) -> UInt64[Array, " draw"]:
    """The first outputs of the SplitMix64 generator.

    On a CPU, JAX's Threefry would take a fifth of a replicate's time. Its Philox is quick, but
    draws other numbers in other releases, and a seed must keep its meaning.
    """
    bits = seed + jnp.arange(1, size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31
