"""Influence and variance of any response, by one derivative pass for each estimate or each unit.

`batch` is the most passes to make at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxipw.core import Estimates
from jaxipw.inference._response import Moments, Response, by_cluster, no_nudge, of_arm


def influence(response: Response, batch: int) -> Float[Array, "arm subject cause time"]:
    return _for_each_cell(lambda each: each, response, batch)[1]


def arm_covariance(
    response: Response, batch: int
) -> tuple[Estimates, Float[Array, "arm arm cause time"]]:
    def products(influence: Float[Array, "arm subject"]) -> Float[Array, "arm arm"]:
        summed = by_cluster(influence, response.data)
        return summed @ summed.T

    return _for_each_cell(products, response, batch)


def moments_by_cell(response: Response, batch: int) -> Moments:
    return Moments.among(*arm_covariance(response, batch))


def moments_by_unit(response: Response, batch: int, reference: Any = 0) -> Moments:
    """In forward mode, with a pass for each cluster or, if there are none, each subject."""
    data, batch = response.data, min(batch, 32)
    unit = jnp.arange(len(data.arm)) if data.cluster is None else data.cluster
    estimate, push = jax.linearize(response.at, no_nudge(data))

    def add(index: Array, moments: Moments) -> Moments:
        chosen = index * batch + jnp.arange(batch)
        each = jax.vmap(push)((unit[None] == chosen[:, None]).astype(float))
        variance = moments.variance + jnp.sum(each**2, axis=0)
        products = jnp.sum(each * of_arm(each, reference), axis=0)
        return Moments(estimate, variance, moments.covariance + products)

    zeros = jnp.zeros_like(estimate)
    return jax.lax.fori_loop(0, jnp.max(unit) // batch + 1, add, Moments(estimate, zeros, zeros))


def _for_each_cell(
    summarise: Callable[[Float[Array, "arm subject"]], PyTree], response: Response, batch: int
) -> tuple[Estimates, Float[Array, "... cause time"]]:
    """The estimates, and a summary of the influence on all arms for each cause and time."""
    estimate, pull = response.pullback()
    shape, count = estimate.shape[1:], estimate[0].size

    def of_cell(cell: Array) -> PyTree:
        return summarise(pull(jax.nn.one_hot(cell, count).reshape(shape)))

    # A batch size that divides the cells spares compiling a second copy for the remainder.
    most = max(batch // len(estimate), 1)
    batch = max(size for size in range(1, most + 1) if count % size == 0)
    summaries = jax.lax.map(of_cell, jnp.arange(count), batch_size=batch)
    return estimate, jnp.moveaxis(summaries, 0, -1).reshape(*summaries.shape[1:], *shape)
