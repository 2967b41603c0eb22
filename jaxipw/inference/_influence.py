"""How an estimate responds to the case weights, which is the subjects' influence on it.

A response is the estimate when each case weight is multiplied by `1 + nudge`, with the fitted
models following to first order or not at all. Its derivative at 0 is the subjects' influence.

It is found by one pass for each estimate, or for each unit. `batch` is the most passes to make at
once.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import ACCELERATOR_NUMBERS, CACHED, combine
from jaxipw.core import (
    AnyCohort,
    AnyData,
    Estimates,
    Points,
    Quantity,
    Thetas,
    evaluate,
    with_hazards,
    with_hazards_following,
)
from jaxipw.inference._correction import BySubject, Correction

UNITS_AT_ONCE = 32

Nudge = Float[Array, " subject"]
# From a mark on one cause and time to the subjects' influence on each arm there.
Pull = Callable[[Float[Array, "cause time"]], Float[Array, "arm subject"]]


class Moments(NamedTuple):
    """Estimates, their variances, and their covariances with those of the reference arm."""

    estimate: Float[Any, "arm cause time"]
    variance: Float[Any, "arm cause time"]
    covariance: Float[Any, "arm cause time"]

    @classmethod
    def among(
        cls, estimate: Any, covariance: Float[Any, "arm arm cause time"], reference: int = 0
    ) -> "Moments":
        arm = np.arange(len(estimate))
        return cls(estimate, covariance[arm, arm], covariance[reference])


def of_arm(values: Float[Any, "... arm cause time"], arm: Any) -> Float[Any, "... 1 cause time"]:
    """One arm's, ready to broadcast against all. In NumPy or in JAX."""
    return values[..., arm, None, :, :]


class Variance(Enum):
    """Whether the models are held as they were fitted, or follow the case weights."""

    NAIVE = "naive"
    CORRECTED = "corrected"


class OfQuantity(NamedTuple):
    """The response of a registered quantity. It needs only the second stage."""

    quantity: Quantity
    data: AnyCohort  # weighted
    points: Points
    variance: Variance
    correction: Correction | None

    def at(self, nudge: Nudge) -> Estimates:
        if (correction := self._correction) is None:
            return self._with_shift(nudge, 0.0)
        assert correction.influence is not None
        on_theta, moved = correction.influence @ nudge, self
        if correction.population_slopes is not None:
            population = self.data.population + on_theta @ correction.population_slopes
            moved = self._replace(data=replace(self.data, population=population))
        return moved._with_shift(nudge, on_theta @ correction.slopes)

    def pullback(self) -> tuple[Estimates, Pull]:
        """A shortcut: where, but for theta, an arm's values rest on its own subjects alone.

        One reverse pass then serves all arms, and is split among them.
        """
        data, correction = self.data, self._correction
        if not arms_are_apart(self.quantity, data):
            return _pullback(self)
        estimate, pull = jax.vjp(self._with_shift, no_nudge(data), no_nudge(data))
        in_arm = data.arm[None] == jnp.arange(data.n_arms)[:, None]

        def of_cell(cell: Float[Array, "cause time"]) -> Float[Array, "arm subject"]:
            slopes = pull(jnp.broadcast_to(cell, estimate.shape))
            direct, in_weights = (jnp.where(in_arm, slope[None], 0) for slope in slopes)
            if correction is None:
                return direct
            in_theta = in_weights @ correction.slopes.T
            return direct + combine(in_theta, jnp.asarray(correction.influence))

        return estimate, of_cell

    @property
    def _correction(self) -> Correction | None:
        return self.correction if self.variance is Variance.CORRECTED else None

    def _with_shift(self, nudge: Nudge, shift: Nudge | float) -> Estimates:
        """With theta held, and `shift` added to its factor."""
        data = replace(self.data, factor=jnp.asarray(self.data.factor) + shift)
        return evaluate(self.quantity, nudged(data, nudge, self.variance), self.points)


class OfFunction(NamedTuple):
    """That of any function of theta, the data and some arguments."""

    function: Callable[..., Estimates]
    data: AnyCohort
    thetas: Thetas
    arguments: tuple[Any, ...]
    variance: Variance
    influence: BySubject | None  # on the treatment model's theta

    def at(self, nudge: Nudge) -> Estimates:
        theta, data = self.thetas["propensity"], with_hazards(self.thetas, self.data)
        values = self.function(theta, nudged(data, nudge, self.variance), *self.arguments)
        if self.variance is Variance.NAIVE or self.influence is None:
            return values
        point, unravel = ravel_pytree(theta)
        slope = jax.jacfwd(lambda x: self.function(unravel(x), data, *self.arguments))(point)
        return values + slope @ (self.influence @ nudge)

    def pullback(self) -> tuple[Estimates, Pull]:
        return _pullback(self)


def nudged(data: AnyData, nudge: Nudge, variance: Variance) -> AnyData:
    moved = data.with_case_weight(data.case_weight * (1 + nudge))
    return with_hazards_following(moved) if variance is Variance.CORRECTED else moved


def arms_are_apart(quantity: Quantity, data: AnyCohort) -> bool:
    """Whether, with theta held, no subject moves the values of two arms.

    The arms may still share clusters, as the clones of one person do.
    """
    return quantity.is_within_arm and not data.is_doubly_robust


Response = OfQuantity | OfFunction


def _pullback(response: Response) -> tuple[Estimates, Pull]:
    estimate, pull = jax.vjp(response.at, no_nudge(response.data))

    def of_cell(cell: Float[Array, "cause time"]) -> Float[Array, "arm subject"]:
        return jax.vmap(pull)(jnp.eye(len(estimate))[:, :, None, None] * cell[None, None])[0]

    return estimate, of_cell


def by_cluster(influence: Float[Array, "... subject"], data: AnyCohort) -> Float[Array, "... unit"]:
    """Influence summed within independent units. There are as many slots for units as subjects."""
    if data.cluster is None:
        return influence
    return jnp.zeros_like(influence).at[..., data.cluster].add(influence)


def to_subjects(values: Float[Array, " unit"], data: AnyCohort) -> Float[Array, " subject"]:
    return values if data.cluster is None else values[data.cluster]


def passes_at_once(data: AnyCohort, platform: str = "cpu") -> int:
    """How many derivative passes to batch."""
    # With Cox models a batch shares much of its work, so it is worth leaving the cache for.
    numbers = CACHED * (4 if data.has_cox else 1) if platform == "cpu" else ACCELERATOR_NUMBERS // 4
    return max(1, min(256, numbers // len(data.timeline.exit)))


def no_nudge(data: AnyCohort) -> Nudge:
    return jnp.zeros_like(data.case_weight)


def influence(
    response: Response, batch: int
) -> tuple[Estimates, Float[Array, "arm subject cause time"]]:
    return _for_each_cell(lambda each: each, response, batch)


def arm_covariance(
    response: Response, batch: int
) -> tuple[Estimates, Float[Array, "arm arm cause time"]]:
    estimate, (covariance, _) = covariance_and_reach(response, batch)
    return estimate, covariance


def covariance_and_reach(
    response: Response, batch: int
) -> tuple[Estimates, tuple[Float[Array, "arm arm cause time"], Estimates]]:
    """The reach is the largest influence of any one unit."""

    def summarise(influence: Float[Array, "arm subject"]) -> tuple[Array, Array]:
        summed = by_cluster(influence, response.data)
        return summed @ summed.T, jnp.max(jnp.abs(summed), axis=1)

    return _for_each_cell(summarise, response, batch)


def moments_by_unit(response: Response, batch: int, reference: Any = 0) -> Moments:
    """In forward mode, with a pass for each cluster or, if there are none, each subject."""
    data, batch = response.data, min(batch, UNITS_AT_ONCE)
    unit = jnp.arange(len(data.arm)) if data.cluster is None else data.cluster
    estimate, push = jax.linearize(response.at, no_nudge(data))

    def add(index: Array, moments: Moments) -> Moments:
        chosen = index * batch + jnp.arange(batch)
        each = jax.vmap(push)((unit[None] == chosen[:, None]).astype(float))
        variance = moments.variance + jnp.sum(each**2, axis=0)
        products = jnp.sum(each * of_arm(each, reference), axis=0)
        return Moments(estimate, variance, moments.covariance + products)

    zeros = jnp.zeros_like(estimate)
    return jax.lax.fori_loop(0, jnp.max(unit) // batch + 1, add, Moments(estimate, zeros, zeros))


def _for_each_cell(
    summarise: Callable[[Float[Array, "arm subject"]], PyTree], response: Response, batch: int
) -> tuple[Estimates, PyTree]:
    """The estimates, and a summary of the influence on all arms for each cause and time."""
    estimate, pull = response.pullback()
    shape, count = estimate.shape[1:], estimate[0].size

    def of_cell(cell: Array) -> PyTree:
        return summarise(pull(jax.nn.one_hot(cell, count).reshape(shape)))

    # A batch size that divides the cells spares compiling a second copy for the remainder.
    most = max(batch // len(estimate), 1)
    batch = max(size for size in range(1, most + 1) if count % size == 0)
    summaries = jax.lax.map(of_cell, jnp.arange(count), batch_size=batch)
    return estimate, jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:], *shape), summaries
    )
