"""A model of treatment with its subjects: its equations, their root, and the weights it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxipw._backend import CACHED, combine, in_any_lane, sum_in_blocks
from jaxipw.models._contract import Solution, Status
from jaxipw.models._linear import (
    Constant,
    Features,
    each_subject,
    is_built_in_linear,
    is_convex,
    is_unpenalised_linear,
    linear_predictor,
    own_probability,
    propensities,
    ridge_penalties,
)
from jaxipw.models._network import NeuralNetwork
from jaxipw.models._propensity import (
    TILTS,
    PropensityModel,
    TreatmentModel,
    WeightModel,
    balance,
    is_built_in,
    minimises_loss,
    own_arm,
)
from jaxipw.models._solvers import (
    Matrix,
    Root,
    Vector,
    inverse,
    is_minimum,
    is_singular,
    lbfgs,
    newton,
)

_SETTLED = 1e-8  # the most that a last Newton step may move any propensity score
_FALLS = 0.05  # the least change of a linear predictor in a last step toward infinity

Square = Float[Any, "feature feature"]


@dataclass(frozen=True, eq=False)
class Treatment:
    """A factor of the subjects' `Weights`: h(x) / e(a; x), or a weight that is found directly.

    With known scores or weights it is a factor without parameters.
    """

    model: TreatmentModel
    estimand: str | Callable[[Array, Array], Array]
    truncate: Any
    n_arms: int
    design: Features
    arm: Int[Array, " subject"]
    case_weight: Float[Array, " subject"]
    known_scores: Float[Array, " subject *arm"] | None = None  # of arm 1, or of every arm
    known_weight: Float[Array, " subject"] | None = None
    tilt_design: Features | None = None  # what a user's tilt reads, if not the design
    means: Float[Array, " feature"] | None = None  # see `Equations`
    spare: Bool[Array, " feature"] | None = None

    @property
    def is_known(self) -> bool:
        return self.known_scores is not None or self.known_weight is not None

    def solve(self, start: PyTree = None) -> Solution:
        if self.is_known:
            return Solution(jnp.zeros(0), jnp.array(Status.CONVERGED), self.arm < 0)
        first = self.model.init(len(self.design), self.n_arms) if start is None else start
        return _solve(self.around(first))

    def factor(self, theta: PyTree) -> Float[Array, " subject"]:
        if self.known_weight is not None:
            return self.known_weight
        model, subjects = self.model, (self.design, self.arm)
        if (scores := self.scores(theta)) is None:
            return _weights(model, theta, *subjects)
        if self.known_scores is None:  # the ATE then needs no other arm's probability
            assert isinstance(model, PropensityModel)
            own = each_subject(partial(own_probability, model), model, theta, *subjects)
        else:
            own = own_arm(scores, self.arm)
        return balance(self.truncated(own), self.truncated(scores), self.tilt)

    def tilt(self, scores: Float[Array, "subject arm"]) -> Float[Array, " subject"]:
        """A user's is NaN where it is negative, unless that subject does not count."""
        if isinstance(self.estimand, str):
            return TILTS[self.estimand](scores)
        design = self.design if self.tilt_design is None else self.tilt_design
        tilt = jax.vmap(self.estimand, (0, 1))(scores, design)
        return jnp.where(tilt >= 0, tilt, jnp.where(self.case_weight > 0, jnp.nan, 0))

    def scores(self, theta: PyTree) -> Float[Array, "subject arm"] | None:
        """The propensity scores before truncation, if there are any."""
        if (known := self.known_scores) is not None:
            return known if known.ndim == 2 else jnp.stack([1 - known, known], axis=1)
        if self.known_weight is None and isinstance(self.model, PropensityModel):
            return propensities(self.model, theta, self.design)
        return None

    def truncated(self, scores: Any) -> Any:
        return None if scores is None else jnp.clip(scores, self.truncate, 1 - self.truncate)

    def population(self, theta: PyTree) -> Float[Array, " subject"]:
        """The tilt, plus its change from the scores to the observed arm: for the ATT, the arm."""
        observed, scores = jax.nn.one_hot(self.arm, self.n_arms), self.truncated(self.scores(theta))
        scores = observed if scores is None else scores
        tilt, change = jax.jvp(self.tilt, (scores,), (observed - scores,))
        return tilt + change

    def around(self, theta: PyTree) -> "Equations":
        subjects = self.design, self.arm, self.case_weight
        return Equations(self.model, theta, *subjects, self.spare, self.means)


def _weights(
    model: Any, theta: PyTree, design: Features, arm: Int[Array, " subject"]
) -> Float[Array, " subject"]:
    return jnp.exp(each_subject(model.log_weight, model, theta, design, arm))


class Equations:
    """Of weighted subjects, as functions of a flat vector.

    `spare` marks rows of zeros that only pad a linear model's design. A penalty holds their
    coefficients at 0, and leaves the others as they would be without them. Any `means` are taken
    from each arm's equations, so that a linear model balances to them.
    """

    def __init__(
        self,
        model: TreatmentModel,
        theta: PyTree,
        design: Features,
        arm: Int[Array, " subject"],
        case_weight: Float[Array, " subject"],
        spare: Bool[Array, " feature"] | None = None,
        means: Float[Array, " feature"] | None = None,
    ) -> None:
        self.model, self.design, self.arm = model, design, arm
        self.case_weight, self._total = case_weight, jnp.sum(case_weight)
        self.share = case_weight / self._total
        self.start, self.unravel = ravel_pytree(
            jax.tree.map(lambda x: jnp.asarray(x, float), theta)
        )
        self.is_convex = is_convex(model)
        self._ridge = ridge_penalties(model, theta, spare)
        self._means = None if means is None else jnp.repeat(means, len(self.start) // len(means))
        self.in_use = None if spare is None else jnp.sum(~spare) * (len(self.start) // len(spare))
        # Where they fit in cache, all Newton steps and replicates share the covariates' products.
        rows, columns = np.tril_indices(len(design))
        self._products = design[rows] * design[columns] if len(rows) * len(arm) <= CACHED else None

    def fitted(self, point: Vector) -> Float[Array, "subject value"]:
        """The probabilities, or the weights."""
        if isinstance(self.model, PropensityModel):
            return propensities(self.model, self.unravel(point), self.design)
        return _weights(self.model, self.unravel(point), self.design, self.arm)[:, None]

    def loss(self, point: Vector) -> Float[Array, ""]:
        losses = jax.vmap(self.model.loss, (None, 1, 0))
        loss = self.share @ losses(self.unravel(point), self.design, self.arm)
        return loss if self._means is None else loss - self._means @ point

    def terms(self, point: Vector) -> Float[Array, "parameter subject"]:
        if is_built_in_linear(self.model):
            x, value, _ = self._through_predictor(point)
            terms = _by_parameter(x, value)
            terms = terms if self._means is None else terms - self._means[:, None]
            return terms if self._ridge is None else terms + (self._ridge * point)[:, None]

        def term(x: Array, arm: Array) -> Vector:
            return ravel_pytree(self.model.estimating_function(self.unravel(point), x, arm))[0]

        return jax.vmap(term, -1, -1)(self.design, self.arm)

    def mean(self, point: Vector) -> Vector:
        if minimises_loss(self.model):
            return jax.grad(self.loss)(point)
        return self.terms(point) @ self.share

    def system(self, point: Vector) -> tuple[Vector, Matrix]:
        """The mean equations and their Jacobian."""
        if is_built_in_linear(self.model):
            return self._linear_system(point)
        # A few columns at a time: all at once would take subjects by parameters squared.
        mean, derivative = jax.linearize(self.mean, point)
        return mean, jax.lax.map(derivative, jnp.eye(len(point)), batch_size=8).T

    def inverse_jacobian(self) -> Matrix:
        return inverse(self.system(self.start)[1], self.in_use, self.is_convex)

    def influence(self, inverse: Matrix) -> Float[Array, "parameter subject"]:
        """Each subject's first-order effect on the root, given the `inverse_jacobian` there."""
        return combine(-inverse, self.terms(self.start) * self.share[None])

    def covariance(self, inverse: Matrix) -> Matrix:
        """Of a linear model's root, given its `inverse_jacobian`, for independent subjects."""

        def products(x: Features, value: Float[Array, "arm subject"]) -> Matrix:
            influence = combine(inverse, _by_parameter(x, value))
            return influence @ influence.T

        x, value, _ = self._through_predictor(self.start)
        return sum_in_blocks(products, x, value * self.share[None])

    def _linear_system(self, point: Vector) -> tuple[Vector, Matrix]:
        x, value, slope = self._through_predictor(point)
        mean, weight = x @ (value * self.case_weight[None]).T, slope * self.case_weight[None, None]
        if self._products is None:
            jacobian = sum_in_blocks(_gram, x, weight)
        else:
            low, high = np.sort(np.indices((len(x), len(x))), axis=0)
            by_pair = jnp.einsum("pi,abi->pab", self._products, weight)
            jacobian = by_pair[high * (high + 1) // 2 + low].swapaxes(1, 2)
        mean, jacobian = mean.ravel() / self._total, jacobian.reshape(len(point), -1) / self._total
        mean = mean if self._means is None else mean - self._means
        if self._ridge is None:
            return mean, jacobian
        return mean + self._ridge * point, jacobian + jnp.diag(self._ridge)

    def _through_predictor(
        self, point: Vector
    ) -> tuple[Features, Float[Array, "arm subject"], Float[Array, "arm arm subject"]]:
        """The design, and the intercept's equations with their derivatives in the linear predictor.

        The chain rule does the rest, which is much less work than autodiff in every coefficient.
        """
        theta = self.unravel(point)

        def term(intercept: Array, one: Array, arm: Array) -> tuple[Array, Array]:
            value = self.model.estimating_function(intercept, one, arm).ravel()
            return value, value

        slope, value = each_subject(
            jax.jacfwd(term, has_aux=True), self.model, theta, self.design, self.arm
        )
        return self.design[: len(theta)], value, slope.reshape(len(value), *value.shape)


def _by_parameter(
    x: Features, value: Float[Array, "arm subject"]
) -> Float[Array, "parameter subject"]:
    return (x[:, None] * value[None]).reshape(-1, x.shape[1])


def _gram(
    x: Features, weight: Float[Array, "arm arm subject"]
) -> Float[Array, "feature arm feature arm"]:
    return jnp.einsum("fi,agbi->fagb", x, x[None, :, None] * weight[:, None])


def _solve(equations: Equations) -> Solution:
    """Find the root of the equations, from their starting parameters."""
    # Toward a root at infinity, each Newton step divides some probabilities by about e.
    if is_built_in_linear(equations.model):
        root = newton(
            equations.system,
            equations.start,
            in_use=equations.in_use,
            is_convex=equations.is_convex,
        )
        step = equations.unravel(root.last_step)

        def look() -> tuple[Array, Array, Array]:
            falling = jnp.any(jnp.abs(linear_predictor(step, equations.design)) > _FALLS, axis=0)
            return _boundary(equations, falling, falling)

        # The last step is nearly always too short for that, and then no subject need be looked at.
        reach = jnp.max(jnp.abs(equations.design)) * jnp.sum(jnp.abs(step))
        nobody = equations.arm < 0, False, False
        at_boundary, is_any, separated = jax.lax.cond(
            in_any_lane(reach > _FALLS), look, lambda: nobody
        )
    else:
        root = _solve_general(equations)
        fitted = equations.fitted(root.value)
        falling = jnp.any(fitted < 0.9 * equations.fitted(root.value - root.last_step), axis=1)
        certain = falling | jnp.any(fitted < _SETTLED * jnp.max(fitted), axis=1)
        at_boundary, is_any, separated = _boundary(equations, falling, certain)
    status = jnp.select(
        [separated, ~root.converged, is_singular(root), is_any],
        [Status.SEPARATED, Status.NOT_CONVERGED, Status.SINGULAR, Status.BOUNDARY],
        Status.CONVERGED,
    )
    return Solution(equations.unravel(root.value), status, at_boundary)


def _boundary(
    equations: Equations, falling: Bool[Array, " subject"], certain: Bool[Array, " subject"]
) -> tuple[Bool[Array, " subject"], Bool[Array, ""], Bool[Array, ""]]:
    """Who has a probability that tends to 0, whether anyone does, and whether all arms are told."""
    present = equations.case_weight > 0
    at_boundary = present & falling
    return at_boundary, jnp.any(at_boundary), jnp.all(certain | ~present) & jnp.any(present)


def _solve_general(equations: Equations) -> Root:
    def settled(point: Vector, step: Vector) -> Array:
        # A user's equations have no known scale, but what they fit does.
        fitted = equations.fitted(point)
        change = equations.fitted(point + step) - fitted
        if isinstance(equations.model, WeightModel):
            change /= equations.share @ fitted[:, 0]
        return jnp.all((jnp.abs(change) < _SETTLED) | (equations.share == 0)[:, None])

    if not minimises_loss(equations.model):
        return newton(equations.system, equations.start, settled)

    # L-BFGS, unlike Newton's method, suffers from the units of the covariates.
    spread = jnp.sqrt(equations.terms(equations.start) ** 2 @ equations.share)
    unit = 1 / jnp.where(spread > 0, spread, 1)
    near = unit * lbfgs(lambda point: equations.loss(unit * point), equations.start / unit)
    root = newton(equations.system, near, settled)
    return root._replace(converged=root.converged & is_minimum(root.jacobian))


def rescaling(
    model: TreatmentModel, standardise: Square | None, whiten: Square | None = None
) -> Any:
    """The map under which a built-in model is fitted, so that the user's units do not matter.

    Whitening, where it is at hand, changes only the rounding errors of a model without a penalty.
    A user's model may rely on the units, so it gets no map.
    """
    if not is_built_in(model) or isinstance(model, Constant):
        return None
    return whiten if whiten is not None and is_unpenalised_linear(model) else standardise


def in_original_units(model: TreatmentModel, theta: PyTree, rescaled: Square | None) -> PyTree:
    """The parameters that give the same weights on the design before it was rescaled.

    The map is linear, so it also takes changes in the parameters, along further axes.
    """
    if rescaled is None:
        return theta
    if isinstance(theta, dict) and "target" in theta:  # whose model has a design of its own
        return theta | {"propensity": in_original_units(model, theta["propensity"], rescaled)}
    by_feature = theta["input"] if isinstance(model, NeuralNetwork) else theta
    mapped = (rescaled.T @ by_feature.reshape(len(by_feature), -1)).reshape(by_feature.shape)
    return theta | {"input": mapped} if isinstance(model, NeuralNetwork) else mapped
