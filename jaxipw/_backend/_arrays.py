"""Operations on arrays, in the forms that compile seldom and run quickly.

Arrays are padded to a few sizes, so that data sets of similar size share their programs. Loops and
sums follow the platform that they are lowered for. Sorting and searching are NumPy's where the
arrays are concrete, and JAX's where they are not.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt64

from jaxipw._util.host import ALIGNMENT, empty

Key = TypeVar("Key")

# Up to this many rows a call costs little and a compilation is what matters, so rows and columns
# are padded generously and programs are compiled with the least effort.
SMALL = 2**13
COLUMNS = 32  # small data have their propensity parameters padded to a multiple of this
_COARSE = 2**14

# On a CPU, work is cut into pieces that stay in cache. On an accelerator each piece costs kernel
# launches, so only memory limits it: to this many numbers in one array.
ACCELERATOR_NUMBERS = 2**24

CACHED = 2**17  # as many numbers as stay in a core's cache
# A reduction or a matrix product is a pass of its own. Over an axis this short, plain additions,
# which fuse with their neighbours, are several times as fast.
_SHORT = 8
_LEAST_BLOCK = 512
_COMPARED = 2**15  # pairs of numbers, up to which a search compares them all, in one kernel


def bucket(size: int, least: int = 1024) -> int:
    """The next of 2 sizes in each doubling or, for large data, of 8."""
    size = max(size, least)
    return round_up(size, 1 << max((size - 1).bit_length() - (2 if size <= _COARSE else 4), 0))


def slot_bucket(slots: int, rows: int, *, tight: bool = False) -> int:
    """Sizes in proportion to the padded rows, so that the two seldom change apart."""
    return round_up(slots, max(rows // 16, 1) if tight or rows > _COARSE else rows)


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def resize(array: Any, size: int, fill: Any = None) -> Any:
    """Cut or pad the last axis. Padding repeats the first value unless there is a `fill`."""
    if array is None or (array.shape[-1] == size and array.ctypes.data % ALIGNMENT == 0):
        return array
    kept = min(array.shape[-1], size)
    resized = empty((*array.shape[:-1], size), array.dtype)
    resized[..., :kept] = array[..., :kept]
    resized[..., kept:] = array[..., :1] if fill is None else fill
    return resized


def by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def count_to(stop: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`fori_loop` with one counter, which is unsigned, so that no index needs wrapping."""
    return jax.lax.while_loop(
        lambda state: state[0] < stop,
        lambda state: (state[0] + 1, step(*state)),
        (np.uint32(0), start),
    )[1]


def batch_size(numbers: int) -> int:
    """How many items an accelerator holds at once, if each has so many numbers."""
    return max(ACCELERATOR_NUMBERS // numbers, 1)


def map_in_batches(function: Callable[[Any], PyTree], items: PyTree, numbers: int) -> PyTree:
    """`lax.map`, with as many items at once as an accelerator holds, if each has such `numbers`."""
    return jax.lax.map(function, items, batch_size=batch_size(numbers))


def map_each(function: Callable[[Any], PyTree], items: PyTree, numbers: int) -> PyTree:
    """One item after another on a CPU, and `map_in_batches` elsewhere."""
    batched = partial(map_in_batches, function, numbers=numbers)
    return by_platform(partial(jax.lax.map, function), batched, items)


def map_alike(function: Callable[..., PyTree], calls: dict[Key, tuple]) -> dict[Key, PyTree]:
    """`function(*arguments)` for each call. Those of equal shapes are one loop, compiled once."""
    groups: dict[tuple, dict[Key, list[Any]]] = {}
    for key, arguments in calls.items():
        leaves, structure = jax.tree.flatten(arguments)
        groups.setdefault((structure, *map(jax.typeof, leaves)), {})[key] = leaves

    def call(structure: Any, shared: list[Any], own: dict[int, Array]) -> PyTree:
        return function(*structure.unflatten(own.get(k, x) for k, x in enumerate(shared)))

    results = {}
    for (structure, *_), group in groups.items():
        columns = enumerate(zip(*group.values(), strict=True))
        apart = {k: jnp.stack(x) for k, x in columns if len(set(map(id, x))) > 1}
        one = partial(call, structure, next(iter(group.values())))
        found = jax.lax.map(one, apart) if apart else one({})
        for place, key in enumerate(group):
            results[key] = jax.tree.map(itemgetter(place), found) if apart else found
    return results


def in_any_lane(condition: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """Under `vmap`, one answer for the whole batch, so that `lax.cond` can still skip its work."""
    return _any_lane.bind(condition)


_any_lane = Primitive("in_any_lane")
_any_lane.def_impl(lambda condition: condition)
_any_lane.def_abstract_eval(lambda condition: condition)
ad.primitive_jvps[_any_lane] = lambda x, tangents: (in_any_lane(x[0]), tangents[0])
batching.primitive_batchers[_any_lane] = lambda x, axes: (in_any_lane(x[0].any(axes[0])), None)
mlir.register_lowering(_any_lane, lambda _, condition: [condition])


def computed_once(values: PyTree, always: Bool[Array, ""]) -> PyTree:
    """The same values. On a CPU, XLA computes a dear formula afresh in each kernel that reads it.

    It cannot do so across a loop, even one that never runs. `always` is any true condition that XLA
    does not know to be true.
    """

    def never(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return ~state[0], jax.tree.map(jnp.zeros_like, state[1])

    loop = partial(jax.lax.while_loop, lambda state: ~state[0], never)
    return by_platform(loop, lambda state: state, (always, values))[1]


def sum_leading(values: Float[Array, "short ..."]) -> Float[Array, "..."]:
    """The sum over the first axis."""
    if len(values) > _SHORT:
        return jnp.sum(values, axis=0)
    return sum((values[index] for index in range(1, len(values))), values[0])


def combine(
    matrix: Float[Array, "*result short"], rows: Float[Array, "short ..."]
) -> Float[Array, "..."]:
    """`matrix @ rows`."""
    if len(rows) > _SHORT or matrix.shape[-1] != len(rows):  # which `@` refuses
        return matrix @ rows
    first, *rest = (jnp.tensordot(matrix[..., k], rows[k], 0) for k in range(len(rows)))
    return sum(rest, first)


def sum_in_blocks(function: Callable[..., Array], *arrays: Float[Array, "... long"]) -> Array:
    """Apply a function that sums over the last axis, so that its workings stay in cache."""
    length, rows = arrays[0].shape[-1], len(arrays[0])
    size = math.gcd(length, 1 << max(CACHED // (4 * rows), _LEAST_BLOCK).bit_length() - 1)
    if rows * length <= 8 * CACHED or size < _LEAST_BLOCK:
        return function(*arrays)

    def add(block: Array, sums: Array) -> Array:
        parts = (jax.lax.dynamic_slice_in_dim(x, block * size, size, axis=-1) for x in arrays)
        return sums + function(*parts)

    zeros = jnp.zeros(jax.eval_shape(function, *arrays).shape)
    return by_platform(
        lambda: jax.lax.fori_loop(0, length // size, add, zeros), lambda: function(*arrays)
    )


def safe_divide(part: Array, whole: Array) -> Array:
    """`part / whole`, where a whole of 0 has parts of 0. The gradient stays finite there."""
    return part / jnp.where(whole == 0, 1, whole)


def namespace(*arrays: Any) -> Any:
    """NumPy, whose sort is several times faster than XLA's, unless an array is JAX's."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # the second is slow
            return jnp
    return np


def sort_within(
    key: UInt64[Any, " row"], stratum: Int[Any, " row"], n_strata: int
) -> tuple[Int[Any, " row"], UInt64[Any, " row"], Int[Any, " row"]]:
    """The order of the rows by stratum and then by key, and the keys and strata in that order."""
    # Sorting values is three times as fast as `argsort`, so each row is packed into one: its
    # stratum, as much of its key as fits, the key's last bit, and its position.
    xp, high, low = namespace(key, stratum), n_strata.bit_length(), len(key).bit_length()
    key, given = xp.asarray(key), xp.asarray(stratum)
    packed = given.astype(np.uint64) << (64 - high)
    packed |= (key >> (high + low + 1) << 1 | key & 1) << low
    packed |= xp.arange(len(key), dtype=np.uint64)
    if xp is np:
        packed.sort()
    else:
        packed = jnp.sort(packed, stable=False)
    stratum = (packed >> (64 - high)).astype(np.int32)
    packed &= (1 << low) - 1
    order = packed.view(np.int64) if xp is np else packed.astype(np.int32)
    ordered = key[order]
    # Some keys may differ only in the bits that were left out.
    is_wrong = xp.any((ordered[1:] < ordered[:-1]) & (stratum[1:] == stratum[:-1]))
    if xp is jnp:
        order = jax.lax.cond(
            in_any_lane(is_wrong), lambda: jnp.lexsort((key, given)).astype(np.int32), lambda: order
        )
        return order, key[order], stratum
    if is_wrong:  # only their rows are sorted again
        alike = np.diff(ordered >> (high + low + 1)) == 0
        rows = np.flatnonzero(np.append(alike, False) | np.append(False, alike))
        mended = rows[np.lexsort((ordered[rows], stratum[rows]))]
        order[rows], ordered[rows] = order[mended], ordered[mended]
    return order, ordered, stratum


def count_up_to(ordered: Float[Any, " value"], limits: Float[Any, " limit"]) -> Int[Any, " limit"]:
    """How many of some sorted values are at or below each limit."""
    if namespace(ordered, limits) is jnp:
        return search(ordered, limits, "right")
    return np.searchsorted(ordered, limits, side="right").astype(np.int32)


def search(ordered: Array, limits: Array, side: str = "left") -> Int[Array, "..."]:
    """`searchsorted`. Unrolled, it is one kernel of an accelerator, but slower to compile."""
    if ordered.size * limits.size <= _COMPARED:
        passed = (jnp.less_equal if side == "right" else jnp.less)(
            *jnp.broadcast_arrays(ordered, limits[..., None])
        )
        return jnp.sum(passed, axis=-1, dtype=np.int32)
    forms = (partial(jnp.searchsorted, side=side, method=m) for m in ("scan", "scan_unrolled"))
    return by_platform(*forms, *jax.lax.stop_gradient((ordered, limits))).astype(np.int32)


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
