"""First-order linear recurrences along the last axis: a loop on a CPU, and a tree elsewhere.

They are one JAX primitive. Its derivative, its transpose and its batches are recurrences again, so
autodiff never sees a loop or a tree, and the form is chosen only as a program is lowered.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped

from jaxipw._backend._arrays import count_to
from jaxipw._backend._lanes import rule, spread, varies
from jaxipw._backend._settings import usual_rules

BySlot = Float[Array, "... slot"]
Links = tuple[tuple[int, int], ...]  # from, to
Factors = Shaped[Array, "*#batch link slot"]
States = Float[Array, "*batch state slot"]

# XLA compiles a loop as one piece only if each step touches few numbers. Otherwise a step costs
# about a hundred times as much.
_ROWS_AT_ONCE = 8


def recurrence(factor: Shaped[Array, "... slot"], term: BySlot, reverse: bool = False) -> BySlot:
    """`y[k] = factor[k] * y[k - 1] + term[k]`, from 0. The factor broadcasts against the term."""
    factor, term = (jnp.expand_dims(rows, -2) for rows in (factor, term))
    return linked_recurrence(factor, term, ((0, 0),), reverse).squeeze(-2)


def linked_recurrence(factor: Factors, term: States, links: Links, reverse: bool = False) -> States:
    """The same for several states: each link adds `factor[link, k] * y[from, k - 1]` to `y[to]`."""
    factor = jnp.expand_dims(factor, range(term.ndim - factor.ndim))
    return _recurrence.bind(factor, term, links=links, reverse=reverse)


def shift(values: BySlot, by: int) -> BySlot:
    """Move values to later slots, filling in zeros. Unlike `roll`, this vectorises."""
    edges = [(0, 0, 0)] * (values.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(values, np.zeros((), values.dtype), edges)


def along(vector: Array, values: Array) -> Array:
    """Shape a vector to broadcast along the last axis of `values`."""
    return jnp.expand_dims(vector, range(values.ndim - 1))


def carried(factor: Factors, states: States, links: Links) -> States:
    """What the links bring to each state."""
    brought: list[list[Array]] = [[] for _ in range(states.shape[-2])]
    for link, (source, target) in enumerate(links):
        brought[target].append(_row(factor, link) * _row(states, source))
    nothing = [jnp.zeros_like(_row(states, 0))]
    return jnp.concatenate([sum(x[1:], x[0]) for x in (x or nothing for x in brought)], axis=-2)


def _row(values: Array, row: int) -> Array:
    return jax.lax.slice_in_dim(values, row, row + 1, axis=-2)


@usual_rules()
def _in_sequence(factor: Factors, term: States, **options: Any) -> States:
    return _loop(factor[..., None], term[..., None], **options).squeeze(-1)


@rule("recurrence")
def _in_lanes(step: Any, width: int, factor: Any, term: Any) -> Array:
    return _loop(spread(factor, width if varies(factor) else 1), spread(term, width), **step.params)


def _loop(
    factor: Shaped[Array, "*#batch link slot #lane"],
    term: Float[Array, "*batch state slot lane"],
    *,
    links: Links,
    reverse: bool,
) -> Float[Array, "*batch state slot lane"]:
    """On a CPU a loop that works in place runs, and compiles, faster than `cumsum`."""
    *batch, n_states, size, lanes = term.shape
    if math.prod(factor.shape[:-3]) > 1:
        factor = jnp.broadcast_to(factor, (*batch, *factor.shape[-3:]))
    factor, rows = (x.reshape(-1, *x.shape[-2:]) for x in (factor, term))
    most, count = max(_ROWS_AT_ONCE // (len(links) * lanes), 1), len(rows) // n_states
    width = max(k for k in range(1, most + 1) if count % k == 0)

    def step(first: Array, index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, rows = state
        slot, zero = size - 1 - index if reverse else index, np.uint32(0)

        def column(values: Array, each: int) -> Array:
            # A shared factor has the rows of one, to which the slice is clamped.
            sizes = min(width * each, len(values)), 1, values.shape[-1]
            found = jax.lax.dynamic_slice(values, (first * each, slot, zero), sizes)
            return found.reshape(-1, each, sizes[-1])

        total = carried(column(factor, len(links)), total, links) + column(rows, n_states)
        at = first * n_states, slot, zero
        return total, jax.lax.dynamic_update_slice(rows, total.reshape(-1, 1, lanes), at)

    def solve_group(group: Any, rows: Array) -> Array:
        steps = partial(step, group * np.uint32(width))
        start = jnp.zeros((width, n_states, lanes), term.dtype)
        return count_to(size, steps, (start, rows))[1]

    if count == width:
        return solve_group(np.uint32(0), rows).reshape(term.shape)
    return count_to(count // width, solve_group, rows).reshape(term.shape)


@usual_rules()
def _in_parallel(factor: Factors, term: States, *, links: Links, reverse: bool) -> States:
    """Steps are affine maps, and composing those is associative."""
    n_states = term.shape[-2]
    sources, targets = np.array(links).T
    matrix = jnp.zeros((*factor.shape[:-2], n_states, n_states, term.shape[-1]), term.dtype)
    matrix = matrix.at[..., targets, sources, :].add(factor.astype(term.dtype))

    def times(left: Array, right: Array) -> Array:
        return jnp.sum(left[..., None, :] * right[..., None, :, :, :], axis=-3)

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(then[0], first[0]), times(then[0], first[1]) + then[1]

    maps = matrix, term[..., None, :]
    return jax.lax.associative_scan(compose, maps, reverse, axis=term.ndim)[1][..., 0, :]


@usual_rules()
def _derivative(
    primals: tuple[Factors, States], tangents: tuple[Any, Any], *, links: Links, reverse: bool
) -> tuple[States, States]:
    (factor, term), (d_factor, d_term) = primals, tangents
    solve = partial(_recurrence.bind, factor, links=links, reverse=reverse)
    states = solve(term)
    if isinstance(d_factor, ad.Zero):
        return states, solve(ad.instantiate_zeros(d_term))
    change = carried(d_factor, shift(states, -1 if reverse else 1), links)
    return states, solve(change if isinstance(d_term, ad.Zero) else change + d_term)


def _transpose(
    cotangent: Any, factor: Factors, term: Any, *, links: Links, reverse: bool
) -> list[Any]:
    backward = tuple((target, source) for source, target in links)
    factor, cotangent = shift(factor, 1 if reverse else -1), ad.instantiate_zeros(cotangent)
    return [None, _recurrence.bind(factor, cotangent, links=backward, reverse=not reverse)]


def _batch(
    arrays: tuple[Factors, States], axes: tuple[int | None, int | None], **options: Any
) -> tuple[States, int]:
    factor = batching.bdim_at_front(arrays[0], axes[0], 1)
    term = batching.bdim_at_front(arrays[1], axes[1], len(factor))
    return _recurrence.bind(factor, term, **options), 0


@jax.jit(static_argnames=("links", "reverse"))
def _compiled(factor: Factors, term: States, **options: Any) -> States:
    return _recurrence.bind(factor, term, **options)


def _eagerly(factor: Factors, term: States, **options: Any) -> States:
    with jax.disable_jit(False):
        return _compiled(factor, term, **options)


_recurrence = Primitive("recurrence")
_recurrence.def_impl(_eagerly)
_recurrence.def_abstract_eval(lambda factor, term, **_: term.update(weak_type=False))
ad.primitive_jvps[_recurrence] = _derivative
ad.primitive_transposes[_recurrence] = _transpose
batching.primitive_batchers[_recurrence] = _batch
mlir.register_lowering(_recurrence, mlir.lower_fun(_in_sequence, False), platform="cpu")
mlir.register_lowering(_recurrence, mlir.lower_fun(_in_parallel, False))
