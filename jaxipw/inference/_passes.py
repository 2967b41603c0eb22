"""Influence and variance of any quantity, by one derivative pass for each cell or each cluster."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxipw.core._evaluate import Data
from jaxipw.core._models import Models
from jaxipw.core._timeline import Points
from jaxipw.inference._response import (
    Moments,
    by_cluster,
    no_nudge,
    passes_at_once,
    pullback,
    response,
)


def influence(
    quantity: str, models: Models, data: Data, points: Points, corrected: bool
) -> Float[Array, "arm subject cause time"]:
    return _for_each_cell(lambda each: each, quantity, models, data, points, corrected)[1]


def arm_covariance(
    quantity: str, models: Models, data: Data, points: Points, corrected: bool
) -> tuple[Float[Array, "arm cause time"], Float[Array, "arm arm cause time"]]:
    def products(influence: Float[Array, "arm subject"]) -> Float[Array, "arm arm"]:
        summed = by_cluster(influence, data)
        return summed @ summed.T

    return _for_each_cell(products, quantity, models, data, points, corrected)


def moments_by_cell(
    quantity: str, models: Models, data: Data, points: Points, corrected: bool
) -> Moments:
    estimate, covariance = arm_covariance(quantity, models, data, points, corrected)
    return Moments(estimate, jnp.einsum("aact->act", covariance), covariance[0])


def moments_by_cluster(
    quantity: str, models: Models, data: Data, points: Points, corrected: bool
) -> Moments:
    cluster = jnp.arange(len(data.arm)) if data.cluster is None else data.cluster
    respond = response(quantity, models, data, points, corrected)
    estimate, push = jax.linearize(respond, no_nudge(data))
    batch = min(passes_at_once(models, data), 32)

    def add(index: Array, moments: Moments) -> Moments:
        chosen = index * batch + jnp.arange(batch)
        each = jax.vmap(push)((cluster[None] == chosen[:, None]).astype(float))
        variance = moments.variance + jnp.sum(each**2, axis=0)
        return Moments(estimate, variance, moments.covariance + jnp.sum(each * each[:, :1], axis=0))

    zeros = jnp.zeros_like(estimate)
    return jax.lax.fori_loop(0, jnp.max(cluster) // batch + 1, add, Moments(estimate, zeros, zeros))


def _for_each_cell(
    summarise: Callable[[Float[Array, "arm subject"]], PyTree],
    quantity: str,
    models: Models,
    data: Data,
    points: Points,
    corrected: bool,
) -> tuple[Float[Array, "arm cause time"], Float[Array, "... cause time"]]:
    """The estimates, and a summary of the influence on all arms for each cause and time."""
    estimate, influence_on = pullback(response(quantity, models, data, points, corrected), data)
    cells = jnp.arange(estimate.size).reshape(len(estimate), -1).T
    # A batch size that divides the cells spares compiling a second copy for the remainder.
    most = max(passes_at_once(models, data) // len(estimate), 1)
    batch = max(size for size in range(1, most + 1) if len(cells) % size == 0)
    summaries = jax.lax.map(lambda c: summarise(jax.vmap(influence_on)(c)), cells, batch_size=batch)
    return estimate, jnp.moveaxis(summaries, 0, -1).reshape(
        *summaries.shape[1:], *estimate.shape[1:]
    )
