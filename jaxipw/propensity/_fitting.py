"""Fit any propensity model, and find each subject's influence on its parameters."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxipw._algebra import combine
from jaxipw.propensity._linear import is_built_in_linear, is_unpenalised_linear, probabilities
from jaxipw.propensity._model import PropensityModel, minimises_loss
from jaxipw.propensity._solvers import (
    Matrix,
    Root,
    Vector,
    inverse,
    is_minimum,
    is_singular,
    lbfgs,
    newton,
)

Design = Float[Array, "feature subject"]

_CACHED_PRODUCTS = 2**17
_SETTLED = 1e-8  # the most that a last Newton step may move any propensity score


class Status(IntEnum):
    """How a fit ended. Compiled code returns it, and the caller raises or warns."""

    CONVERGED = 0
    BOUNDARY = 1  # some fitted probabilities tend to 0; the fit stands at that limit
    SINGULAR = 2  # the equations hold, but do not determine every parameter
    SEPARATED = 3  # every subject has an arm of probability 0
    NOT_CONVERGED = 4


class Solution(NamedTuple):
    """Fitted parameters, a `Status`, and the subjects with a probability that tends to 0."""

    theta: PyTree
    status: Int[Array, ""]
    at_boundary: Bool[Array, " subject"]


class Equations:
    """A model's estimating equations on weighted subjects, as functions of a flat vector."""

    def __init__(
        self,
        model: PropensityModel,
        theta: PyTree,
        covariates: Float[Array, "subject feature"],
        arm: Int[Array, " subject"],
        case_weight: Float[Array, " subject"],
    ) -> None:
        self.model, self.covariates, self.arm = model, covariates, arm
        self._gram = _weighted_gram(covariates.T)
        self.share = case_weight / jnp.sum(case_weight)
        self.start, self.unravel = ravel_pytree(
            jax.tree.map(lambda x: jnp.asarray(x, float), theta)
        )

    def propensity(self, point: Vector) -> Float[Array, "subject arm"]:
        theta = self.unravel(point)
        return jax.vmap(lambda x: probabilities(self.model, theta, x))(self.covariates)

    def loss(self, point: Vector) -> Float[Array, ""]:
        losses = jax.vmap(self.model.loss, (None, 0, 0))
        return self.share @ losses(self.unravel(point), self.covariates, self.arm)

    def terms(self, point: Vector) -> Float[Array, "parameter subject"]:
        if is_unpenalised_linear(self.model):
            x, value, _ = self._through_predictor(point)
            return (x[:, None] * value[None]).reshape(len(point), -1)

        def term(x: Array, arm: Array) -> Vector:
            return ravel_pytree(self.model.estimating_function(self.unravel(point), x, arm))[0]

        return jax.vmap(term, out_axes=1)(self.covariates, self.arm)

    def mean(self, point: Vector) -> Vector:
        if minimises_loss(self.model):
            return jax.grad(self.loss)(point)
        return self.terms(point) @ self.share

    def system(self, point: Vector) -> tuple[Vector, Matrix]:
        """The mean equations and their Jacobian."""
        if is_unpenalised_linear(self.model):
            x, value, slope = self._through_predictor(point)
            mean = x @ (value * self.share[None]).T
            jacobian = self._gram(len(x), slope * self.share[None, None])
            return mean.ravel(), jacobian.reshape(len(point), len(point))
        # A few columns at a time: all at once would take subjects by parameters squared.
        mean, derivative = jax.linearize(self.mean, point)
        return mean, jax.lax.map(derivative, jnp.eye(len(point)), batch_size=8).T

    def _through_predictor(
        self, point: Vector
    ) -> tuple[Design, Float[Array, "arm subject"], Float[Array, "arm arm subject"]]:
        """The design, and the intercept's equations with their derivatives in the linear predictor.

        The chain rule does the rest, which is much less work than autodiff in every coefficient.
        """
        theta = self.unravel(point)

        def term(predictor: Array, arm: Array) -> tuple[Array, Array]:
            as_intercept = predictor.reshape(1, *theta.shape[1:])
            value = self.model.estimating_function(as_intercept, jnp.ones(1), arm).ravel()
            return value, value

        slope, value = jax.vmap(jax.jacfwd(term, has_aux=True), -1, -1)(
            self.predictor(point), self.arm
        )
        return self.covariates.T[: len(theta)], value, slope

    def predictor(self, point: Vector) -> Float[Array, "arm subject"]:
        """Of a linear model, for each arm but the reference."""
        theta = self.unravel(point)
        return combine(theta.reshape(len(theta), -1).T, self.covariates.T[: len(theta)])

    def influence(self) -> Float[Array, "parameter subject"]:
        """Each subject's first-order effect on the root, which `theta` must be."""
        return combine(-self.inverse_jacobian(), self.terms(self.start) * self.share[None])

    def inverse_jacobian(self) -> Matrix:
        return inverse(self.system(self.start)[1])


def _weighted_gram(
    design: Design,
) -> Callable[[int, Float[Array, "arm arm subject"]], Float[Array, "feature arm feature arm"]]:
    """A function that sums the weighted products of the first so many features."""
    rows, columns = np.tril_indices(len(design))
    if len(rows) * design.shape[1] > _CACHED_PRODUCTS:
        return lambda size, weight: jnp.einsum(
            "fi,agbi->fagb", design[:size], design[None, :size, None] * weight[:, None]
        )
    # Where they fit in cache, all Newton steps and replicates share the products.
    products, place = design[rows] * design[columns], np.empty((len(design),) * 2, int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return lambda size, weight: jnp.einsum("pi,abi->pab", products, weight)[
        place[:size, :size]
    ].swapaxes(1, 2)


def solve(equations: Equations) -> Solution:
    """Find the root of the equations, from their starting parameters."""
    # Toward a root at infinity, each Newton step divides some probabilities by about e.
    if is_built_in_linear(equations.model):
        root = newton(equations.system, equations.start)
        falling = certain = jnp.any(jnp.abs(equations.predictor(root.last_step)) > 0.05, axis=0)
    else:
        root = _solve_general(equations)
        propensity = equations.propensity(root.value)
        falling = jnp.any(
            propensity < 0.9 * equations.propensity(root.value - root.last_step), axis=1
        )
        certain = falling | jnp.any(propensity < _SETTLED, axis=1)

    present = equations.share > 0
    at_boundary, separated = present & falling, jnp.all(certain | ~present) & jnp.any(present)
    status = jnp.select(
        [separated, ~root.converged, is_singular(root), jnp.any(at_boundary)],
        [Status.SEPARATED, Status.NOT_CONVERGED, Status.SINGULAR, Status.BOUNDARY],
        Status.CONVERGED,
    )
    return Solution(equations.unravel(root.value), status, at_boundary)


def _solve_general(equations: Equations) -> Root:
    def settled(point: Vector, step: Vector) -> Array:
        # A user's equations have no known scale, but probabilities do.
        change = equations.propensity(point + step) - equations.propensity(point)
        return jnp.all((jnp.abs(change) < _SETTLED) | (equations.share == 0)[:, None])

    if not minimises_loss(equations.model):
        return newton(equations.system, equations.start, settled)

    # L-BFGS, unlike Newton's method, suffers from the units of the covariates.
    spread = jnp.sqrt(equations.terms(equations.start) ** 2 @ equations.share)
    unit = 1 / jnp.where(spread > 0, spread, 1)
    near = unit * lbfgs(lambda point: equations.loss(unit * point), equations.start / unit)
    root = newton(equations.system, near, settled)
    return root._replace(converged=root.converged & is_minimum(root.jacobian))
