"""The time axis: everything that sorting decides, and that no weight can change.

A timeline is one flat run of slots. Each stratum (usually an arm) has an opening slot, which
stands for "before any event", followed by a slot for each of its distinct event times.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import count_up_to, namespace, put, running_count, sort_within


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
