"""Sums, products and integrals along a timeline. Each starts afresh in every stratum.

Slots are always the last axis, so that arithmetic runs over long contiguous rows.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw.core._timeline import Points, Timeline

BySlot = Float[Array, "... slot"]
ByRow = Float[Array, "... row"]
Readings = Float[Array, "stratum ... time"]


def running_sum(timeline: Timeline, values: BySlot) -> BySlot:
    return recurrence(~timeline.opens, values)


def remaining_sum(timeline: Timeline, values: BySlot) -> BySlot:
    """The sum over this slot and all later ones."""
    return recurrence(shift(~timeline.opens, -1), values, reverse=True)


def running_product(timeline: Timeline, values: Float[Array, " slot"]) -> Float[Array, " slot"]:
    return recurrence(jnp.where(timeline.opens, 0, values), timeline.opens.astype(float))


def previous(timeline: Timeline, values: BySlot, initial: float = 0) -> BySlot:
    return jnp.where(along(timeline.opens, values), initial, shift(values, 1))


def running_integral(timeline: Timeline, values: BySlot) -> BySlot:
    """The area under a step function, from time 0 to each slot."""
    time = jnp.maximum(timeline.time, 0)
    gap = time - previous(timeline, time)
    return running_sum(timeline, previous(timeline, values) * along(gap, values))


def read(values: BySlot, points: Points) -> Readings:
    return jnp.moveaxis(take(values, points.slot), -2, 0)


def read_integral(timeline: Timeline, values: BySlot, points: Points) -> Readings:
    since = jnp.maximum(points.time[None] - read(jnp.maximum(timeline.time, 0), points), 0)
    since = jnp.expand_dims(since, range(1, values.ndim))
    return read(running_integral(timeline, values), points) + read(values, points) * since


def take(values: BySlot, slot: Int[Array, "..."]) -> Float[Array, "..."]:
    return values.at[..., slot].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_into(n_slots: int, slot: Int[Array, " row"], values: ByRow) -> BySlot:
    sums = jnp.zeros((*values.shape[:-1], n_slots), values.dtype)
    return sums.at[..., slot].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def shift(values: BySlot, by: int) -> BySlot:
    """Move values to later slots, filling in zeros. Unlike `roll`, this vectorises."""
    edges = [(0, 0, 0)] * (values.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(values, np.zeros((), values.dtype), edges)


def along(vector: Array, values: Array) -> Array:
    """Shape a vector to broadcast along the last axis of `values`."""
    return jnp.expand_dims(vector, range(values.ndim - 1))


def recurrence(factor: Array, term: BySlot, reverse: bool = False) -> BySlot:
    """`y[k] = factor[k] * y[k - 1] + term[k]`. The factor of the first step must be 0."""
    solve = _in_sequence if jax.default_backend() == "cpu" else _in_parallel
    return solve(factor, term, reverse)


@jax.jit(static_argnums=2)
def _in_sequence(factor: Array, term: BySlot, reverse: bool) -> BySlot:
    # On a CPU a loop runs, and compiles, faster than `cumsum`. It works in place, which reverse
    # mode cannot follow, so it is presented as the solution of its own linear equations.
    step = -1 if reverse else 1
    return jax.lax.custom_linear_solve(
        lambda total: total - along(factor, total) * shift(total, step),
        term,
        solve=lambda _, term: _in_place(factor, term, reverse),
        transpose_solve=lambda _, term: _in_place(shift(factor, -step), term, not reverse),
    )


def _in_place(factor: Array, term: BySlot, reverse: bool) -> BySlot:
    size = len(factor)

    def step(index: Array, state: tuple[Array, BySlot]) -> tuple[Array, BySlot]:
        total, values = state
        slot = (size - 1 - index if reverse else index).astype(np.uint32)
        at = partial(jax.lax.dynamic_index_in_dim, index=slot, axis=-1, keepdims=False)
        total = at(factor) * total + at(values)
        return total, jax.lax.dynamic_update_index_in_dim(values, total, slot, term.ndim - 1)

    return jax.lax.fori_loop(0, size, step, (jnp.zeros(term.shape[:-1]), term))[1]


@jax.jit(static_argnums=2)
def _in_parallel(factor: Array, term: BySlot, reverse: bool) -> BySlot:
    def combine(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * then[0], first[1] * then[0] + then[1]

    pairs = along(factor.astype(float), term), term
    return jax.lax.associative_scan(combine, pairs, reverse=reverse, axis=term.ndim - 1)[1]
