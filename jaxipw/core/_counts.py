"""Weighted counting processes and risk sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxipw.core._running import ByRow, BySlot, remaining_sum, sum_into
from jaxipw.core._timeline import Timeline


class Counts(NamedTuple):
    """Survivors have their own sum: `at_risk - events` would lose them beside a huge weight."""

    events: Float[Array, "slot cause"]
    survivors: Float[Array, " slot"]

    @property
    def at_risk(self) -> Float[Array, " slot"]:
        return self.survivors + total(self.events)


def count(timeline: Timeline, weight: Float[Array, " row"], n_causes: int) -> Counts:
    n_slots, width = len(timeline.time), n_causes + 1
    cell = timeline.survived * width + timeline.status
    leaving = sum_into(n_slots * width, cell, weight).reshape(n_slots, width)
    events = jnp.roll(leaving[:, 1:], 1, axis=0)
    if timeline.entry is None:
        return Counts(events, remaining_sum(timeline, total(leaving)))
    return Counts(events, sum_present(timeline, weight, timeline.survived))


def sum_present(timeline: Timeline, values: ByRow, last: Int[Array, " row"]) -> BySlot:
    """At each slot, the sum over rows that have entered and whose `last` slot is not past."""
    n_slots = len(timeline.time)
    if timeline.entry is None:
        return remaining_sum(timeline, sum_into(n_slots, last, values))

    # Rows yet to enter are added and taken away again. Splitting each value into a coarse part,
    # whose sums are exact, and a tiny remainder keeps that from leaving anything behind.
    fixed = jax.lax.stop_gradient(values)
    size = jnp.sum(jnp.abs(fixed), axis=0, keepdims=True)
    unit = jnp.ldexp(1.0, jnp.frexp(size)[1] - 51)
    coarse = jnp.round(fixed / unit) * unit
    parts = jnp.stack([coarse, values - coarse], axis=-1)
    net = sum_into(n_slots, last, parts) - sum_into(n_slots, timeline.entry, parts)
    present = total(remaining_sum(timeline, net))
    return jnp.where(jnp.abs(present) < 1e-26 * size, 0, present)


def total(values: Float[Array, "... cause"]) -> Float[Array, "..."]:
    """The sum over a short last axis. Additions fuse with their neighbours; reductions do not."""
    if values.shape[-1] > 8:
        return jnp.sum(values, axis=-1)
    first, *rest = (values[..., index] for index in range(values.shape[-1]))
    return sum(rest, first)


def share(part: Array, whole: Array) -> Array:
    """`part / whole`, where a whole of 0 has parts of 0. The gradient stays finite there."""
    return part / jnp.where(whole == 0, 1, whole)
