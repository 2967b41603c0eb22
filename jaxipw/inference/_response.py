"""How an estimate responds to the case weights. Every kind of inference starts here.

A response is the estimate when each case weight is multiplied by `1 + nudge`, with the fitted
models following to first order or not at all. Its derivative at 0 is the subjects' influence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import ACCELERATOR_NUMBERS, CACHED, combine
from jaxipw.core import AnyCohort, Estimates, Points, Quantity, evaluate, follow_cox, holding
from jaxipw.inference._correction import BySubject, Correction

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


class OfQuantity(NamedTuple):
    """The response of a registered quantity. It needs only the second stage."""

    quantity: Quantity
    data: AnyCohort  # with known weights
    correction: Correction | None
    follows: Any  # 1 if the models follow and 0 if not, or False to leave them out of the program
    points: Points

    def at(self, nudge: Nudge) -> Estimates:
        if (correction := self._correction) is None:
            return self._with_shift(nudge, 0.0)
        on_theta, moved = correction.influence @ (self.follows * nudge), self
        if correction.population_slopes is not None:
            population = self.data.population + on_theta @ correction.population_slopes
            moved = self._replace(data=replace(self.data, population=population))
        return moved._with_shift(nudge, on_theta @ correction.slopes)

    def pullback(self) -> tuple[Estimates, Pull]:
        """A shortcut: but for theta, an arm's curve rests on its own subjects alone.

        So one reverse pass serves all arms, and is then split among them.
        """
        data, correction = self.data, self._correction
        if not self.quantity.is_curve or data.is_mean_of_terms:
            return _pullback(self)
        estimate, pull = jax.vjp(self._with_shift, no_nudge(data), no_nudge(data))
        in_arm = data.arm[None] == jnp.arange(data.n_arms)[:, None]

        def of_cell(cell: Float[Array, "cause time"]) -> Float[Array, "arm subject"]:
            slopes = pull(jnp.broadcast_to(cell, estimate.shape))
            direct, in_weights = (jnp.where(in_arm, slope[None], 0) for slope in slopes)
            if correction is None:
                return direct
            in_theta = self.follows * (in_weights @ correction.slopes.T)
            return direct + combine(in_theta, jnp.asarray(correction.influence))

        return estimate, of_cell

    @property
    def _correction(self) -> Correction | None:
        return None if self.follows is False else self.correction

    def _with_shift(self, nudge: Nudge, shift: Nudge | float) -> Estimates:
        """With theta held, and `shift` added to the balancing weights."""
        data = replace(self.data, known_weight=jnp.asarray(self.data.known_weight) + shift)
        if self.follows is False:
            data = holding(data)
        else:
            data = follow_cox(data, data.case_weight * (1 + self.follows * nudge))
        moved = data.with_case_weight(data.case_weight * (1 + nudge))
        return evaluate(self.quantity, moved, self.points)


class OfFunction(NamedTuple):
    """That of any function of theta and the data. A vector counts as one arm's one curve."""

    function: Callable[[PyTree, Any], Float[Array, " value"] | Estimates]
    data: AnyCohort
    theta: PyTree
    influence: BySubject | None  # on theta, if it follows

    def at(self, nudge: Nudge) -> Estimates:
        data = self.data
        values = self.function(self.theta, data.with_case_weight(data.case_weight * (1 + nudge)))
        if self.influence is not None:
            point, unravel = ravel_pytree(self.theta)
            slope = jax.jacfwd(lambda point: self.function(unravel(point), data))(point)
            values += slope @ (self.influence @ nudge)
        return values if values.ndim == 3 else values[None, None]

    def pullback(self) -> tuple[Estimates, Pull]:
        return _pullback(self)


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
