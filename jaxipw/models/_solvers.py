"""Root finding and minimisation on flat vectors, under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import combine, count_to

Vector = Float[Array, " parameter"]
Matrix = Float[Array, "parameter parameter"]
InUse = Int[Array, ""] | None  # how many parameters come before those that are padding
System = Callable[[Vector], tuple[Vector, Matrix]]

_NEWTON_STEPS = 100
_DECREMENT = 1e-11  # the step that meets it is still taken, so the error left is of this order
_DAMPING = 1e-14
_WORST_CONDITION = 1e13
_SMALL_SYSTEM = 32
_LBFGS_STEPS = 2000
_LBFGS_GRADIENT = 1e-7


class Root(NamedTuple):
    value: Vector
    last_step: Vector
    jacobian: Matrix  # where the last step began
    inverse: Matrix  # of that, damped
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    point: Vector
    step: Vector
    jacobian: Matrix
    inverse: Matrix
    scale: Vector  # of the equations, fixed at the start
    residual: Float[Array, ""]
    decrement: Float[Array, ""]
    fraction: Float[Array, ""]  # of the step, to try next
    converged: Bool[Array, ""]
    tries: Int[Array, ""]


def newton(
    system: System,
    start: Vector,
    settled: Callable[[Vector, Vector], Array] | None = None,
    in_use: InUse = None,
    *,
    is_convex: bool = False,
) -> Root:
    """Solve equations by Newton's method with step halving. `system` gives them and their Jacobian.

    A step is kept if it shrinks the residual, so no loss is needed, and does not inflate the
    Newton decrement, which is how a leap onto a flat tail shows. The search ends on a small
    decrement, which suits the gradient of a mean log likelihood, or when `settled(point, step)`.
    `is_convex` says that the equations are the gradient of a convex loss.
    """

    def advance(search: _Search) -> _Search:
        point = search.point + search.fraction * search.step
        equations, jacobian = system(point)
        first = search.tries == 0
        scale = jnp.where(first, _diagonal_scale(jacobian), search.scale)
        damped = inverse(_damped(jacobian), in_use, is_convex)
        step = -combine(damped, equations)
        # Toward a root at infinity, the inverse's rounding would unsettle the other directions.
        step -= combine(damped, equations + combine(jacobian, step))
        residual = jnp.sum((scale * equations) ** 2)
        decrement = jnp.sum(jnp.abs(equations * step))
        converged = decrement < _DECREMENT if settled is None else settled(point, step)
        better = converged | (residual < search.residual) & (decrement < 2 * search.decrement)
        moved = _Search(
            point,
            step,
            jacobian,
            damped,
            scale,
            residual,
            decrement,
            jnp.ones(()),
            converged,
            search.tries,
        )
        halved = search._replace(fraction=search.fraction / 2)
        search = jax.tree.map(lambda *pair: jnp.where(better | first, *pair), moved, halved)
        return search._replace(tries=search.tries + 1)

    def unfinished(search: _Search) -> Array:
        return ~search.converged & (search.tries < _NEWTON_STEPS)

    zero, zeros = jnp.zeros(()), jnp.zeros_like(start)
    square = jnp.outer(zeros, zeros)
    search = _Search(
        start, zeros, square, square, zeros, zero, zero, zero, zero > 0, jnp.zeros((), int)
    )
    search = jax.lax.while_loop(unfinished, advance, search)
    step = jnp.where(search.converged, search.step, 0)
    return Root(search.point + step, step, search.jacobian, search.inverse, search.converged)


def _diagonal_scale(jacobian: Matrix) -> Vector:
    diagonal = jnp.abs(jnp.diagonal(jacobian))
    return jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))


def _damped(jacobian: Matrix) -> Matrix:
    # The damping lets the other parameters converge when one is not identified, as when a resample
    # lacks a rare level. It is too slight to hide that from `is_singular`. No influence uses it.
    return jacobian + jnp.diag(_DAMPING / _diagonal_scale(jacobian) ** 2)


def inverse(matrix: Matrix, in_use: InUse = None, is_definite: bool = False) -> Matrix:
    """A singular matrix gives infinities or NaN. Past `in_use` rows it must be diagonal."""
    size = len(matrix)
    if size > _SMALL_SYSTEM:
        return jnp.linalg.inv(matrix)

    # Gauss-Jordan elimination. At this size, loading and calling LAPACK would take longer than the
    # arithmetic. A positive definite matrix needs no pivoting, which is most of the work.
    index = jnp.arange(size)

    def eliminate(k: Array, rows: Array) -> Array:
        is_turn = (index == k)[:, None]
        if not is_definite:
            pivot = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1))
            rows = jnp.where(
                is_turn,
                rows[pivot][None],
                jnp.where((index == pivot)[:, None], rows[k][None], rows),
            )
        row, column = (
            jax.lax.dynamic_slice_in_dim(rows, k, 1, axis, allow_negative_indices=False)
            for axis in (0, 1)
        )
        leading = row / jax.lax.dynamic_slice_in_dim(column, k, 1, allow_negative_indices=False)
        return jnp.where(is_turn, leading, rows - column * leading)

    rows = jnp.hstack([matrix, jnp.eye(size)])
    if in_use is None:
        return count_to(size, eliminate, rows)[:, size:]
    rows = count_to(in_use, eliminate, rows)
    return rows[:, size:] / jnp.diagonal(rows)[:, None]


def is_singular(root: Root) -> Bool[Array, ""]:
    """Whether the Jacobian is singular to working precision, whatever the parameters' units."""
    scale = _diagonal_scale(root.jacobian)
    units = jnp.outer(scale, scale)
    condition = jnp.linalg.norm(root.jacobian * units, 1) * jnp.linalg.norm(root.inverse / units, 1)
    condition = jnp.where(jnp.any(root.jacobian != 0), condition, jnp.inf)
    return ~(condition < _WORST_CONDITION)


def is_minimum(hessian: Matrix) -> Bool[Array, ""]:
    """Whether no direction curves down. A flat one is left to `is_singular`."""
    scale = _diagonal_scale(hessian)
    return jnp.linalg.eigvalsh(hessian * jnp.outer(scale, scale))[0] > -1e-8


def lbfgs(loss: Callable[[Vector], Float[Array, ""]], start: Vector) -> Vector:
    """Descend until the gradient is small enough for Newton's method to finish."""
    import optax

    optimiser = optax.lbfgs(memory_size=20)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def advance(carry: tuple[Vector, Any, Array]) -> tuple[Vector, Any, Array]:
        point, state, _ = carry
        value, gradient = value_and_grad(point, state=state)
        update, state = optimiser.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        improved = optax.tree.get(state, "value") < value
        return jnp.where(improved, point + update, point), state, improved

    def unfinished(carry: tuple[Vector, Any, Array]) -> Array:
        _, state, improved = carry
        steps, gradient = optax.tree.get(state, "count"), optax.tree.get(state, "grad")
        steep = jnp.max(jnp.abs(gradient)) > _LBFGS_GRADIENT
        return (steps == 0) | (improved & steep & (steps < _LBFGS_STEPS))

    first = start, optimiser.init(start), jnp.array(True)
    return jax.lax.while_loop(unfinished, advance, first)[0]
