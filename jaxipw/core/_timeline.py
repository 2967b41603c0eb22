"""The time axis, which no weight can change, and sums, products and counts along it.

A timeline is one flat run of slots. Each stratum (usually an arm) has an opening slot, which
stands for "before any event", followed by a slot for each of its distinct event times.

Running sums start afresh in every stratum. Slots are always the last axis,
so that arithmetic runs over long contiguous rows.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import (
    along,
    count_up_to,
    namespace,
    put,
    recurrence,
    resize,
    running_count,
    shift,
    sort_within,
    sum_leading,
)

BySlot = Float[Array, "... slot"]
ByRow = Float[Array, "... row"]
Readings = Float[Array, "stratum ... time"]


class Points(NamedTuple):
    """Times at which to read curves, with the last slot of each stratum at or before them."""

    time: Float[Any, " time"]
    slot: Int[Any, "stratum time"]


class Timeline(NamedTuple):
    time: Float[Array, " slot"]  # minus infinity in an opening slot
    stratum: Int[Array, " slot"]  # spare slots at the end are openings of a stratum past the last
    exit: Int[Array, " row"]  # the last slot at which a row is at risk
    entry: Int[Array, " row"] | None  # the last slot before it is at risk
    status: Int[Array, " row"]  # 0 is censored

    @property
    def opens(self) -> Bool[Array, " slot"]:
        return self.time == -np.inf

    @property
    def survived(self) -> Int[Array, " row"]:
        """The last slot that a row passes without an event."""
        return self.exit - (self.status > 0)

    def sum_at_exit(self, values: ByRow) -> BySlot:
        return sum_into(len(self.time), self.exit, values)

    def sum_present(self, values: ByRow, last: Int[Array, " row"]) -> BySlot:
        """At each slot, the sum over rows that have entered and whose `last` slot is not past."""
        n_slots = len(self.time)
        if self.entry is None:
            return remaining_sum(self, sum_into(n_slots, last, values))

        # Rows yet to enter are added and taken away again. Splitting each value into a coarse part,
        # whose sums are exact, and a tiny remainder keeps that from leaving anything behind.
        fixed = jax.lax.stop_gradient(values)
        size = jnp.sum(jnp.abs(fixed), axis=-1, keepdims=True)
        unit = jnp.ldexp(1.0, jnp.frexp(size)[1] - 51)
        coarse = jnp.round(fixed / unit) * unit
        parts = jnp.stack([coarse, values - coarse])
        net = sum_into(n_slots, last, parts) - sum_into(n_slots, self.entry, parts)
        present = sum_leading(remaining_sum(self, net))
        return jnp.where(jnp.abs(present) < 1e-26 * size, 0, present)

    def locate(self, times: Float[Array, " time"], n_strata: int) -> Points:
        xp = namespace(self.time, times)
        slots = [count_up_to(self.times_of(stratum), times) for stratum in range(n_strata)]
        return Points(times, xp.stack(slots) - 1)

    def every_event(self, n_strata: int) -> Points:
        """A shortcut on the host: `locate` at the distinct times of the slots, by merging them."""
        openings = np.flatnonzero(self.opens)
        order = np.argsort(self.time, kind="stable")[len(openings) :]  # which merges sorted runs
        time, stratum = np.take(self.time, order), np.take(self.stratum, order)
        slot = np.stack([np.cumsum(stratum == k, dtype=np.int32) for k in range(n_strata)])
        slot += openings[:n_strata, None].astype(np.int32)
        is_last = np.append(time[1:] != time[:-1], True)[: len(time)]
        return Points(time, slot) if is_last.all() else Points(time[is_last], slot[:, is_last])

    def resized(self, n_strata: int, rows: int, slots: int) -> "Timeline":
        """On the host. Added rows are censored in the first opening slot, so are never at risk."""
        time, stratum = resize(self.time, slots, -np.inf), resize(self.stratum, slots, n_strata)
        by_row = (resize(array, rows, 0) for array in (self.exit, self.entry, self.status))
        return Timeline(time, stratum, *by_row)

    def times_of(self, stratum: int | Array) -> Float[Array, " slot"]:
        """One stratum's times in their slots, with infinities around them to keep the order."""
        xp = namespace(self.time)
        outside = xp.where(self.stratum < stratum, -np.inf, np.inf)
        return xp.where(self.stratum == stratum, self.time, outside)


def build_timeline(
    time: Any,
    status: Any,
    stratum: Any,
    n_strata: int,
    entry: Any = None,
    *,
    every_time: bool = False,
) -> Timeline:
    """Sort rows into slots. With `every_time`, censoring times get slots too."""
    xp = namespace(time, status, stratum, entry)
    rows = len(time)
    marked = xp.ones(rows, bool) if every_time else status > 0
    if entry is not None:
        time, stratum = xp.concatenate([time, entry]), xp.tile(stratum, 2)
        marked = xp.concatenate([marked, xp.zeros(rows, bool)])

    # Non-negative times sort like their bits. The spare bit puts marked rows first in a tie.
    key = (time.view(np.uint64) << 1) | ~marked
    order, key, stratum = sort_within(key, stratum, n_strata)
    changed = xp.concatenate(
        [xp.ones(1, bool), (key[1:] != key[:-1]) | (stratum[1:] != stratum[:-1])]
    )
    new_slot = changed & (key & 1 == 0)
    slot = running_count(new_slot) + stratum

    # Under `jit` the number of slots cannot depend on the data.
    n_slots = n_strata + (rows if xp is jnp else np.count_nonzero(new_slot))
    target = xp.where(new_slot, slot, n_slots)
    slot_time = put(xp.full(n_slots + 1, -np.inf), target, (key >> 1).view(np.float64))[:-1]
    slot_stratum = xp.minimum(running_count(slot_time == -np.inf) - 1, n_strata)
    place = put(xp.zeros_like(slot), order, slot)
    entered = None if entry is None else place[rows:]
    return Timeline(slot_time, slot_stratum, place[:rows], entered, status)


def running_sum(timeline: Timeline, values: BySlot) -> BySlot:
    return recurrence(~timeline.opens, values)


def remaining_sum(timeline: Timeline, values: BySlot) -> BySlot:
    """The sum over this slot and all later ones. In NumPy or in JAX."""
    if namespace(timeline.time, values) is np:
        strata = np.split(values, np.flatnonzero(timeline.opens), axis=-1)
        sums: Any = np.concatenate([x[..., ::-1].cumsum(axis=-1)[..., ::-1] for x in strata], -1)
        return sums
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
    """In NumPy or in JAX."""
    if namespace(slot, values) is np:
        sums: Any = np.apply_along_axis(partial(np.bincount, slot), -1, values, minlength=n_slots)
        return sums.astype(float)
    sums = jnp.zeros((*values.shape[:-1], n_slots), values.dtype)
    return sums.at[..., slot].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Counts(NamedTuple):
    """Survivors have their own sum: `at_risk - events` would lose them beside a huge weight."""

    events: Float[Array, "cause slot"]
    survivors: Float[Array, " slot"]

    @property
    def at_risk(self) -> Float[Array, " slot"]:
        return self.survivors + sum_leading(self.events)


def count(timeline: Timeline, weight: Float[Array, " row"], n_causes: int) -> Counts:
    # One scatter gives every count. A spare column lets the events be read a slot early.
    width = len(timeline.time) + 1
    cell = timeline.status * width + timeline.exit
    ends = sum_into((n_causes + 1) * width, cell, weight).reshape(-1, width)
    events = ends[1:, :-1]
    if timeline.entry is None:
        return Counts(events, remaining_sum(timeline, ends[0, :-1] + sum_leading(ends[1:, 1:])))
    return Counts(events, timeline.sum_present(weight, timeline.survived))
