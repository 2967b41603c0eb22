"""Sorting and searching, in NumPy where the arrays are concrete and in JAX where they are not."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from jaxipw._backend._platforms import by_platform


def namespace(*arrays: Any) -> Any:
    """NumPy, whose sort is several times faster than XLA's, unless an array is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def sort_within(
    key: UInt64[Any, " row"], stratum: Int[Any, " row"], n_strata: int
) -> tuple[Int[Any, " row"], UInt64[Any, " row"], Int[Any, " row"]]:
    """The order of the rows by stratum and then by key, and the keys and strata in that order."""
    if namespace(key, stratum) is jnp:
        order = jnp.lexsort((key, stratum))
        return order, jnp.asarray(key)[order], jnp.asarray(stratum)[order]

    # Sorting values is three times as fast as `argsort`, so each row is packed into one: its
    # stratum, as much of its key as fits, the key's last bit, and its position.
    high, low = n_strata.bit_length(), len(key).bit_length()
    packed = stratum.astype(np.uint64) << (64 - high)
    packed |= (key >> (high + low + 1) << 1 | key & 1) << low
    packed |= np.arange(len(key), dtype=np.uint64)
    packed.sort()
    stratum = (packed >> (64 - high)).astype(np.int32)
    order = np.bitwise_and(packed, (1 << low) - 1, out=packed).view(np.int64)
    key = key[order]
    if np.any((key[1:] < key[:-1]) & (stratum[1:] == stratum[:-1])):
        # Some keys differ only in the bits that were left out. Only their rows are sorted again.
        alike = np.diff(key >> (high + low + 1)) == 0
        rows = np.flatnonzero(np.append(alike, False) | np.append(False, alike))
        mended = rows[np.lexsort((key[rows], stratum[rows]))]
        order[rows], key[rows] = order[mended], key[mended]
    return order, key, stratum


def count_up_to(ordered: Float[Any, " value"], limits: Float[Any, " limit"]) -> Int[Any, " limit"]:
    """How many of some sorted values are at or below each limit."""
    if namespace(ordered, limits) is jnp:
        return search(ordered, limits, "right")
    if len(limits) < len(ordered) // 8 or np.any(limits[1:] < limits[:-1]):
        return np.searchsorted(ordered, limits, side="right").astype(np.int32)
    # Where the limits are many and sorted, it is quicker to find the values among them.
    first, last = np.searchsorted(ordered, [-np.inf, limits[-1]], side="right")
    passed = np.bincount(_count_below(limits, ordered[first:last]), minlength=len(limits))
    passed[0] += first
    return passed.cumsum(dtype=np.int32)


def search(ordered: Array, limits: Array, side: str = "left") -> Int[Array, "..."]:
    """`searchsorted`. Unrolled, it is one kernel of an accelerator, but slower to compile."""
    forms = (partial(jnp.searchsorted, side=side, method=m) for m in ("scan", "scan_unrolled"))
    return by_platform(*forms, *jax.lax.stop_gradient((ordered, limits))).astype(np.int32)


def _count_below(ordered: Float[Any, " value"], limits: Float[Any, " limit"]) -> Int[Any, " limit"]:
    """`searchsorted` for sorted limits, none of them past the last value."""
    if not (np.isfinite(ordered[[0, -1]]).all() and np.all(np.diff(ordered) > 1e-300)):
        return np.searchsorted(ordered, limits)
    # `interp` starts each search where the last one ended, which takes half the time.
    near = np.interp(limits, ordered, np.arange(len(ordered), dtype=float)).astype(np.intp)
    return near + (ordered[near] < limits)


def running_count(marked: Bool[Any, " row"]) -> Int[Any, " row"]:
    """For an accelerator, JAX 0.12 defines `cumsum` by a loop over the rows, so it is avoided."""
    if namespace(marked) is np:
        return np.cumsum(marked, dtype=np.int32)
    forms = partial(jnp.cumsum, dtype=np.int32), partial(jax.lax.associative_scan, jnp.add)
    return by_platform(*forms, marked.astype(np.int32))


def put(array: Any, index: Any, values: Any) -> Any:
    """The array with `values` at `index`. A NumPy array is changed in place."""
    if isinstance(array, jax.Array):
        return array.at[index].set(values)
    array[index] = values
    return array
