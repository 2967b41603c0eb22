"""What every fitted model provides, and how the root of any equations is differentiated."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxipw._backend import safe_divide
from jaxipw.models._solvers import inverse

Blocks = Float[Array, "*block parameter"]


class Status(IntEnum):
    """How a fit ended. Compiled code returns it, and the caller raises or warns."""

    CONVERGED = 0
    BOUNDARY = 1  # some fitted probabilities tend to 0; the fit stands at that limit
    SINGULAR = 2  # the equations hold, but do not determine every parameter
    SEPARATED = 3  # every subject has an arm of probability 0
    NOT_CONVERGED = 4


class Solution(NamedTuple):
    """Fitted parameters, a `Status`, and the subjects with a probability that tends to 0.

    A Cox model has a status for each cause and arm, and marks the features to blame instead.
    """

    theta: PyTree
    status: Int[Array, "*block"]
    at_boundary: Bool[Array, "*block culprit"]


class Model(Protocol):
    """A model together with its data and their case weights."""

    @property
    def independent_axes(self) -> int:
        """How many leading axes of theta run over models that are fitted apart."""

    def solve(self, start: PyTree = None) -> Solution:
        """Compiled code cannot raise, so the caller must look at the status."""

    def equations(self, theta: PyTree) -> PyTree:
        """One weighted mean for each parameter. They are 0 at the solution."""

    def factor(self, theta: PyTree) -> Any:
        """What the rows are weighted by: a number for each, or a hazard that varies over time."""


def following(model: Model, theta: PyTree) -> PyTree:
    """A model's solution, as it moves with the case weights or anything else in its equations."""
    return differentiable_root(model.equations, theta, model.independent_axes)


def differentiable_root(
    equations: Callable[[PyTree], PyTree], root: PyTree, independent_axes: int = 0
) -> PyTree:
    """A root, found by any means, with its derivatives of every order in all that `equations` read.

    They are those of the solved equations, `-inverse(jacobian) @ change`, not of the iterations.
    """
    flat, unravel = ravel_pytree(jax.lax.stop_gradient(root))
    if not flat.size:
        return root
    shape = (*jnp.shape(root)[:independent_axes], -1) if independent_axes else (-1,)

    def in_blocks(point: Blocks) -> Blocks:
        return ravel_pytree(equations(unravel(point.ravel())))[0].reshape(shape)

    found = jax.lax.custom_root(in_blocks, flat.reshape(shape), lambda _, root: root, _undo)
    return unravel(found.ravel())


def _undo(linear: Callable[[Blocks], Blocks], change: Blocks) -> Blocks:
    """Solve `linear(x) = change`. One pass finds a column of every block's Jacobian."""
    size = change.shape[-1]
    if size == 1:
        return safe_divide(change, linear(jnp.ones(change.shape)))
    units = jax.vmap(partial(jnp.broadcast_to, shape=change.shape))(jnp.eye(size))
    jacobian = jnp.moveaxis(jax.lax.map(linear, units, batch_size=8), 0, -1)
    inverses = jax.vmap(inverse)(jacobian.reshape(-1, size, size)).reshape(jacobian.shape)
    return jnp.einsum("...ij,...j->...i", inverses, change)
