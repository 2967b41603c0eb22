"""Draws of the estimates' error, from which simultaneous bands take their width.

A draw is the sum of the units' influence, each times a standard normal number. Given the data it is
normal, so it can be drawn from its covariance, which takes a few passes for each estimate. Where
estimates outnumber draws, each draw is instead one pass along a random direction.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw.inference._influence import Response, by_cluster, no_nudge, of_arm, to_subjects

_NEGLIGIBLE = 1e-11  # an eigenvalue of correlations: its square root would magnify rounding errors


def covariance_over_time(
    response: Response, n_times: Int[Array, ""], batch: int
) -> Float[Array, "time curve arm arm time"]:
    """Within each curve. The rows of times past `n_times`, which are padding, mean nothing."""
    data, (estimate, pull) = response.data, response.pullback()
    _, push = jax.linearize(response.at, no_nudge(data))
    n_arms, n_curves, size = estimate.shape
    most = max(batch // n_arms, 1)
    batch = max(k for k in range(1, most + 1) if (size * n_curves) % k == 0)

    def row(cell: Int[Array, ""]) -> Float[Array, "arm arm time"]:
        influence = pull(jax.nn.one_hot(cell, size * n_curves).reshape(size, n_curves).T)
        directions = jax.vmap(lambda each: to_subjects(by_cluster(each, data), data))(influence)
        return jax.vmap(push)(directions)[:, :, cell % n_curves]

    def fill(index: Array, rows: Array) -> Array:
        found = jax.vmap(row)(index * batch + jnp.arange(batch))
        return jax.lax.dynamic_update_slice_in_dim(rows, found, index * batch, axis=0)

    rows = jnp.zeros((size * n_curves, n_arms, n_arms, size))
    rows = jax.lax.fori_loop(0, -(-n_times * n_curves // batch), fill, rows)
    return rows.reshape(size, n_curves, *rows.shape[1:])


def normal_errors(
    covariance: Float[np.ndarray, "time curve arm arm time"], count: int, seed: int
) -> Float[np.ndarray, "draw arm curve time"]:
    n_times, n_curves, n_arms = covariance.shape[:3]
    matrix = np.nan_to_num(
        covariance.transpose(1, 2, 0, 3, 4).reshape(n_curves, n_arms * n_times, -1)
    )
    se = np.sqrt(np.maximum(np.diagonal(matrix, axis1=1, axis2=2), 0))[:, None]
    unit = np.where(se > 0, se, np.inf)
    sizes, axes = np.linalg.eigh(matrix / unit / unit.swapaxes(1, 2))
    # The symmetric root, unlike the axes, moves little when the covariance does.
    root = axes * np.sqrt(np.where(sizes > _NEGLIGIBLE, sizes, 0))[:, None] @ axes.swapaxes(1, 2)
    # NumPy keeps the stream of `RandomState` the same in every release.
    noise = np.random.RandomState(np.random.PCG64(seed)).standard_normal((count, n_arms * n_times))
    return (noise @ root * se).reshape(n_curves, count, n_arms, n_times).transpose(1, 2, 0, 3)


def largest_of(errors: Any, own: Any, base: Any, reference: Any) -> Float[Any, "*draw arm curve"]:
    """The largest over time of `own` times an arm's error plus `base` times the reference's."""
    return abs(own * errors + base * of_arm(errors, reference)).max(axis=-1)


def largest_deviations(
    response: Response,
    own: Float[Array, "arm cause time"],
    base: Float[Array, "arm cause time"],
    reference: Int[Array, ""],
    seed: Int[Array, ""],
    draws: Int[Array, " draw"],
) -> Float[Array, "draw arm cause"]:
    """`largest_of` the errors of some draws, by a pass for each."""
    data, key = response.data, jax.random.key(seed, impl="threefry2x32")

    def one(draw: Int[Array, ""]) -> Float[Array, "arm cause"]:
        noise = jax.random.normal(jax.random.fold_in(key, draw), data.arm.shape, jnp.float32)
        _, error = jax.jvp(
            response.at, (no_nudge(data),), (to_subjects(noise.astype(float), data),)
        )
        return largest_of(error, own, base, reference)

    return jax.vmap(one)(draws)
