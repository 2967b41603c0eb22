"""`vmap` for a CPU: the same results, computed with the batch as the last axis of every array.

`jax.vmap` puts the batch first. A running sum, a gather or a small solve is then done for one
replicate after another, a number at a time. With the batch last, each of their steps is one vector
operation, with a replicate in each of its lanes.

The function is traced once, and each step of the trace is replayed by the rule for its primitive.
A step that has no rule goes through `jax.vmap`, so a rule only ever saves time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree, Shaped

from jaxipw._backend._arrays import by_platform
from jaxipw._backend._lapack import without_deadlock
from jaxipw._backend._settings import usual_rules
from jaxipw._backend._users_code import without_constants

# With fewer, the vector loops are too short to pay. With more, XLA no longer compiles a running sum
# as one piece, and the arrays of a few thousand subjects leave the cache.
LANES = 16


class Lanes(NamedTuple):
    """A value that differs between replicates. Any other is a plain array."""

    array: Shaped[Array, "... lane"]


Value = Any
Rule = Callable[..., Any]  # of the equation, the number of lanes and the operands

RULES: dict[str, Rule] = {}


def rule(names: str) -> Callable[[Rule], Rule]:
    """A rule returns arrays with lanes, or `NotImplemented` to leave the step to `jax.vmap`."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register


def in_lanes(function: Callable[[Array], PyTree], items: Shaped[Array, " lane"]) -> PyTree:
    """`jax.vmap(function)(items)`, which it is on other platforms. It has no derivative."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(items[0])
    shared, body = trace.consts, without_constants(trace.jaxpr, trace.jaxpr.constvars, trace.eqns)
    if trace.effects or len(items) < LANES:
        results = _batch_first(*shared, items, body=body)
    else:
        results = _lanes.bind(*shared, items, body=body)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@usual_rules()
def _batch_first(*operands: Array, body: Any) -> list[Array]:
    return jax.vmap(partial(core.jaxpr_as_fun(body), *operands[:-1]))(operands[-1])


@usual_rules()
def _batch_last(*operands: Array, body: Any) -> list[Array]:
    width = len(operands[-1])
    results = replay(body, width, [*operands[:-1], Lanes(operands[-1])])
    return [jnp.moveaxis(spread(each, width), -1, 0) for each in results]


def _shapes(*operands: Any, body: Any) -> list[Any]:
    return [jax.core.ShapedArray((*operands[-1].shape, *x.shape), x.dtype) for x in body.out_avals]


def _nested(operands: Sequence[Array], axes: Sequence[int | None], *, body: Any) -> Any:
    """Inside another batch, as of simulated data sets. A CPU takes those in turn."""

    pairs = list(zip(operands, axes, strict=True))

    def one(index: Array) -> list[Array]:
        own = (x if k is None else lax.dynamic_index_in_dim(x, index, k, False) for x, k in pairs)
        return _lanes.bind(*own, body=body)

    def in_turn() -> list[Array]:
        return lax.map(one, jnp.arange(next(x.shape[k] for x, k in pairs if k is not None)))

    def at_once() -> list[Array]:
        return jax.vmap(partial(_batch_first, body=body), tuple(axes))(*operands)

    return by_platform(in_turn, at_once), [0] * len(body.out_avals)


def _on_cpu(*operands: Array, body: Any) -> list[Array]:
    return without_deadlock(partial(_batch_last, body=body), "cpu")(*operands)


_lanes = core.Primitive("lanes")
_lanes.multiple_results = True
_lanes.def_impl(_batch_first)
_lanes.def_abstract_eval(_shapes)
batching.primitive_batchers[_lanes] = _nested
mlir.register_lowering(_lanes, mlir.lower_fun(_on_cpu), platform="cpu")
mlir.register_lowering(_lanes, mlir.lower_fun(_batch_first))


def replay(trace: Any, width: int, operands: Sequence[Value]) -> list[Value]:
    """Run a trace on operands of which some have lanes, and those `width` of them."""
    program = getattr(trace, "jaxpr", trace)
    known = dict(zip(program.constvars, getattr(trace, "consts", ()), strict=True))
    known |= zip(program.invars, operands, strict=True)

    def read(atom: Any) -> Value:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for step in _needed(program):
        known |= zip(step.outvars, _apply(step, width, list(map(read, step.invars))), strict=True)
    return list(map(read, program.outvars))


def _needed(program: Any) -> list[Any]:
    """The steps that lead to a result."""
    live, steps = set(map(id, program.outvars)), []
    for step in reversed(program.eqns):
        if step.effects or not live.isdisjoint(map(id, step.outvars)):
            live.update(map(id, step.invars))
            steps.append(step)
    return steps[::-1]


def _apply(step: Any, width: int, operands: list[Value]) -> Sequence[Value]:
    if not any(map(varies, operands)):
        return _listed(step, bind(step, *operands))
    found = RULES.get(step.primitive.name, _by_vmap)(step, width, *operands)
    if found is NotImplemented:
        found = _by_vmap(step, width, *operands)
    return found if isinstance(found, _Mixed) else list(map(Lanes, _listed(step, found)))


class _Mixed(list[Value]):
    """Results of which only some may have lanes."""


def _listed(step: Any, results: Any) -> Sequence[Any]:
    return results if step.primitive.multiple_results else [results]


def bind(step: Any, *arrays: Any, **changes: Any) -> Any:
    params = step.primitive.get_bind_params(step.params | changes)
    functions, params = params if isinstance(params, tuple) else ((), params)
    return step.primitive.bind(*functions, *arrays, **params)


def varies(value: Value) -> bool:
    return isinstance(value, Lanes)


def spread(value: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """With lanes, whether or not they differ, and broadcast to any `shape`."""
    array, rank = (value.array, value.array.ndim - 1) if varies(value) else (value, jnp.ndim(value))
    shape = jnp.shape(array)[:rank] if shape is None else shape
    axes = *range(rank), *[len(shape)] * varies(value)
    is_ready = varies(value) and array.shape[:-1] == shape
    return array if is_ready else lax.broadcast_in_dim(array, (*shape, width), axes)


def _by_vmap(step: Any, width: int, *operands: Value) -> Any:
    axes = tuple(-1 if varies(each) else None for each in operands)
    arrays = (each.array if varies(each) else each for each in operands)
    return jax.vmap(partial(bind, step), axes, -1)(*arrays)


@rule(
    "abs add add_any and atan2 ceil clamp convert_element_type copy cos div eq erf erf_inv erfc "
    "exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg "
    "not or pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical "
    "sign sin sqrt square stop_gradient sub tanh xor"
)
def _elementwise(step: Any, width: int, *operands: Value) -> Any:
    shape = step.outvars[0].aval.shape
    takes_scalars = step.primitive.name not in ("clamp", "select_n")

    def fitted(value: Value) -> Array:
        is_scalar = not (varies(value) or jnp.ndim(value))
        return value if is_scalar and takes_scalars else spread(value, width, shape)

    return bind(step, *map(fitted, operands))


@rule(
    "argmax argmin concatenate reduce_and reduce_max reduce_min reduce_or reduce_sum rev sort "
    "split squeeze stack unstack"
)
def _along_named_axes(step: Any, width: int, *operands: Value) -> Any:
    return bind(step, *(spread(each, width) for each in operands))


@rule("bitcast_convert_type")
def _bitcast(step: Any, width: int, value: Lanes) -> Any:
    keeps_shape = step.invars[0].aval.shape == step.outvars[0].aval.shape
    return bind(step, value.array) if keeps_shape else NotImplemented


@rule("broadcast_in_dim")
def _broadcast(step: Any, width: int, value: Lanes) -> Any:
    shape, axes = step.params["shape"], step.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(value.array, (*shape, width), (*axes, len(shape)))


@rule("reshape")
def _reshape(step: Any, width: int, value: Lanes) -> Any:
    if step.params["dimensions"] is not None:
        return NotImplemented
    return lax.reshape(value.array, (*step.params["new_sizes"], width))


@rule("transpose")
def _transpose(step: Any, width: int, value: Lanes) -> Any:
    return lax.transpose(value.array, (*step.params["permutation"], value.array.ndim - 1))


@rule("slice")
def _slice(step: Any, width: int, value: Lanes) -> Any:
    start, limit, strides = (step.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return lax.slice(value.array, (*start, 0), (*limit, width), strides and (*strides, 1))


@rule("dynamic_slice")
def _dynamic_slice(step: Any, width: int, value: Value, *starts: Value) -> Any:
    if any(map(varies, starts)) or not starts:
        return NotImplemented
    sizes = *step.params["slice_sizes"], width
    zero = np.zeros((), step.invars[1].aval.dtype)
    return bind(step, value.array, *starts, zero, slice_sizes=sizes)


@rule("dynamic_update_slice")
def _dynamic_update(step: Any, width: int, value: Value, update: Value, *starts: Value) -> Any:
    if any(map(varies, starts)) or not starts:
        return NotImplemented
    zero = np.zeros((), step.invars[2].aval.dtype)
    return bind(step, spread(value, width), spread(update, width), *starts, zero)


@rule("dot_general")
def _product(step: Any, width: int, *operands: Value) -> Any:
    """As a plain sum of products, unless it is a product of matrices, as `vmap` will find."""
    (summed, paired), result = step.params["dimension_numbers"], step.outvars[0].aval
    arrays = [spread(each, width) for each in operands]
    if summed[0] and not (all(map(varies, operands)) and min(x.ndim for x in arrays) == 2):
        return NotImplemented
    whole = *(arrays[0].shape[k] for k in summed[0]), *result.shape, width
    first, sides = len(summed[0]) + len(paired[0]), []
    for array, *axes in zip(arrays, summed, paired, strict=True):
        shared = [*axes[0], *axes[1]]
        own = [k for k in range(array.ndim - 1) if k not in shared]
        places = *range(len(shared)), *range(first, first + len(own)), len(whole) - 1
        ordered = lax.transpose(array.astype(result.dtype), (*shared, *own, array.ndim - 1))
        sides.append(lax.broadcast_in_dim(ordered, whole, places))
        first += len(own)
    return jnp.sum(sides[0] * sides[1], axis=tuple(range(len(summed[0]))), dtype=result.dtype)


@rule("gather")
def _gather(step: Any, width: int, value: Value, index: Value) -> Any:
    if varies(index):
        return NotImplemented
    axes, sizes = step.params["dimension_numbers"], step.params["slice_sizes"]
    axes = axes._replace(offset_dims=(*axes.offset_dims, step.outvars[0].aval.ndim))
    return bind(step, value.array, index, dimension_numbers=axes, slice_sizes=(*sizes, width))


@rule("scatter scatter-add")
def _scatter(step: Any, width: int, value: Value, index: Value, update: Value) -> Any:
    axes, arrays = step.params["dimension_numbers"], [spread(x, width) for x in (value, update)]
    value_lane, update_lane = (each.ndim - 1 for each in arrays)
    if varies(index):
        index = jnp.swapaxes(index.array, -1, -2)
        axes = axes._replace(
            operand_batching_dims=(*axes.operand_batching_dims, value_lane),
            scatter_indices_batching_dims=(*axes.scatter_indices_batching_dims, index.ndim - 2),
        )
    else:
        axes = axes._replace(update_window_dims=(*axes.update_window_dims, update_lane))
    return bind(step, arrays[0], index, arrays[1], dimension_numbers=axes, indices_are_sorted=False)


@rule("jit pjit closed_call checkpoint remat2 custom_jvp_call custom_vjp_call")
def _call(step: Any, width: int, *operands: Value) -> Any:
    return _Mixed(replay(step.params.get("jaxpr") or step.params["call_jaxpr"], width, operands))


@rule("in_any_lane")
def _any(step: Any, width: int, condition: Lanes) -> Any:
    return _Mixed([bind(step, jnp.any(condition.array, axis=-1))])


@rule("cond")
def _branch(step: Any, width: int, which: Value, *operands: Value) -> Any:
    if varies(which):
        return NotImplemented

    def run(branch: Any) -> list[Array]:
        return [spread(each, width) for each in replay(branch, width, operands)]

    branches = [partial(run, each) for each in step.params["branches"]]
    if platforms := step.params.get("branches_platforms"):
        return branches[next(k for k, x in enumerate(platforms) if x is None or "cpu" in x)]()
    return lax.switch(which, branches)


@rule("while")
def _while(step: Any, width: int, *operands: Value) -> Any:
    test, body = step.params["cond_jaxpr"], step.params["body_jaxpr"]
    n_test, n_fixed = step.params["cond_nconsts"], len(operands) - len(step.outvars)
    for_test, fixed, start = operands[:n_test], operands[n_test:n_fixed], operands[n_fixed:]
    flags = _settled(body, fixed, start)
    ends_apart = _varying(test, [*map(varies, for_test), *flags])[0]
    carry = _Carry([True] * len(flags) if ends_apart else flags, width)

    def goes_on(arrays: list[Array]) -> Value:
        return replay(test, width, [*for_test, *carry.values(arrays)])[0]

    def advance(arrays: list[Array]) -> list[Array]:
        moved = carry.arrays(replay(body, width, [*fixed, *carry.values(arrays)]))
        if not varies(is_active := goes_on(arrays)):
            return moved
        pairs = zip(moved, arrays, strict=True)
        return [lax.select(spread(is_active, width, x.shape[:-1]), x, old) for x, old in pairs]

    ended = lax.while_loop(
        lambda x: jnp.any(spread(goes_on(x), width)), advance, carry.arrays(start)
    )
    return _Mixed(carry.values(ended))


@rule("scan")
def _scan(step: Any, width: int, *operands: Value) -> Any:
    body = step.params["jaxpr"]
    # What is scanned over, or stacked, has one more axis outside the loop than inside it.
    n_items, n_stacked = (
        sum(outer.aval.ndim > inner.ndim for outer, inner in zip(*pair, strict=True))
        for pair in ((step.invars, body.in_avals), (step.outvars, body.out_avals))
    )
    n_carried, end = len(step.outvars) - n_stacked, len(operands) - n_items
    n_fixed = end - n_carried
    fixed, start, items = operands[:n_fixed], operands[n_fixed:end], operands[end:]
    carry = _Carry(_settled(body, fixed, start, items), width)

    def advance(arrays: list[Array], item: Sequence[Value]) -> tuple[list[Array], list[Value]]:
        found = replay(body, width, [*fixed, *carry.values(arrays), *item])
        return carry.arrays(found[:n_carried]), found[n_carried:]

    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    ended, stacked = lax.scan(advance, carry.arrays(start), items, **options)
    return _Mixed([*carry.values(ended), *stacked])


class _Carry(NamedTuple):
    """Which of a loop's values have lanes. That must not change from one turn to the next."""

    flags: list[bool]
    width: int

    def arrays(self, values: Sequence[Value]) -> list[Array]:
        pairs = zip(values, self.flags, strict=True)
        return [spread(x, self.width) if flag else x for x, flag in pairs]

    def values(self, arrays: Sequence[Array]) -> list[Value]:
        return [Lanes(x) if flag else x for x, flag in zip(arrays, self.flags, strict=True)]


def _settled(
    body: Any, fixed: Sequence[Value], start: Sequence[Value], items: Sequence[Value] = ()
) -> list[bool]:
    """Which of the values that a loop carries ever come to vary."""
    flags = list(map(varies, start))
    while True:
        after = _varying(body, [*map(varies, fixed), *flags, *map(varies, items)])
        if (wider := [a or b for a, b in zip(flags, after, strict=False)]) == flags:
            return flags
        flags = wider


def _varying(trace: Any, flags: list[bool]) -> list[bool]:
    """Which results depend on the flagged operands."""
    program = trace.jaxpr
    found = {id(each) for each, flag in zip(program.invars, flags, strict=True) if flag}
    for step in program.eqns:
        if not found.isdisjoint(map(id, step.invars)):
            found.update(map(id, step.outvars))
    return [id(each) in found for each in program.outvars]
