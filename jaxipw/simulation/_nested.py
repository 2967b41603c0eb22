"""The bootstrap and the jackknife of one simulated data set, `batch` replicates at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxipw.core import Estimates
from jaxipw.inference import (
    GROUPS,
    JACKKNIFE,
    MOST_UNITS,
    Moments,
    Original,
    jackknife_factor,
    moments_of,
    resample,
)

Estimate = Callable[[PyTree, Any], Estimates]
Count = Int[Array, ""]


def bootstrap(
    key: PRNGKeyArray, count: int, batch: int, original: Original, estimate: Estimate
) -> tuple[Moments, Count]:
    """The moments, and how many resamples failed."""

    def one(index: Array) -> tuple[Estimates, Array]:
        return _replicate(jax.random.fold_in(key, index), "multinomial", original, estimate)

    # Whole batches only, since a remainder would be compiled as a second copy.
    indices = jnp.arange(-(-count // batch) * batch)
    draws, failed = (x[:count] for x in jax.lax.map(one, indices, batch_size=batch))
    lost = failed[:, None, None, None]
    return moments_of(estimate(original.theta, original.data), draws, lost), jnp.sum(failed)


def jackknife(batch: int, original: Original, estimate: Estimate) -> tuple[Moments, Count, Count]:
    """The moments, the refits that they rest on, and how many others failed."""
    whole, count = estimate(original.theta, original.data), original.n_units
    if len(original.data.arm) > MOST_UNITS:  # simulated units come in random order already
        unit = jnp.arange(len(original.data.arm)) if original.unit is None else original.unit
        count = jnp.where(count > MOST_UNITS, GROUPS, count)
        original = original._replace(unit=unit % count)

    def add(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        units = index * batch + jnp.arange(batch)
        draws, failed = jax.vmap(lambda unit: _replicate(unit, JACKKNIFE, original, estimate))(
            units
        )
        counts = (units < count) & ~failed
        moves = jnp.where(counts[:, None, None, None], draws - whole[None], 0)
        terms = counts, moves, moves**2, moves * moves[:, :1]
        return tuple(total + term.sum(axis=0) for total, term in zip(sums, terms, strict=True))

    start = jnp.zeros((), int), *[jnp.zeros_like(whole)] * 3
    kept, total, squares, products = jax.lax.fori_loop(0, -(-count // batch), add, start)
    factor = jnp.where(kept > 1, jackknife_factor(count, kept), jnp.nan)
    variance, covariance = squares - total**2 / kept, products - total * total[:1] / kept
    return Moments(whole, factor * variance, factor * covariance), kept, count - kept


def _replicate(
    key: Array, scheme: str, original: Original, estimate: Estimate
) -> tuple[Estimates, Array]:
    estimates, outcome = resample(key, scheme, original, lambda *fitted: {"": estimate(*fitted)})
    return estimates[""], outcome.failed
