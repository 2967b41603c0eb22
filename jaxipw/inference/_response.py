"""How an estimate responds to the case weights. Every kind of inference starts here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core._evaluate import Data, Estimates, evaluate
from jaxipw.core._models import Models, step_cox
from jaxipw.core._timeline import Points

Nudge = Float[Array, " subject"]


class Moments(NamedTuple):
    """Estimates, their variances, and their covariances with those of the reference arm."""

    estimate: Float[Any, "arm cause time"]
    variance: Float[Any, "arm cause time"]
    covariance: Float[Any, "arm cause time"]


def nudged(models: Models, data: Data, corrected: bool) -> Callable[[Nudge], tuple[Models, Data]]:
    """The models and data when each case weight is multiplied by `1 + nudge`, to first order.

    The models follow their data if `corrected`, and are held fixed otherwise. The doubly robust
    estimator holds them fixed in either case, because its terms already allow for them.
    """
    follows = corrected and data.estimator.method != "doubly-robust"
    influence = None
    if follows and data.estimates_propensity:
        equations = data.equations(models.theta)
        influence = equations.influence()

    def move(nudge: Nudge) -> tuple[Models, Data]:
        moved, theta = data.with_case_weight(data.case_weight * (1 + nudge)), models.theta
        if influence is not None:
            theta = equations.unravel(equations.start + influence @ nudge)
        return Models(theta, step_cox(models.cox, moved) if follows else models.cox), moved

    return move


def response(
    quantity: str, models: Models, data: Data, points: Points, corrected: bool
) -> Callable[[Nudge], Estimates]:
    """A function whose derivative at 0 is the subjects' influence on a quantity."""
    move = nudged(models, data, corrected)
    return lambda nudge: evaluate(quantity, *move(nudge), points)


def by_cluster(influence: Float[Array, "... subject"], data: Data) -> Float[Array, "... unit"]:
    """Influence summed within independent units. There are as many slots for units as subjects."""
    if data.cluster is None:
        return influence
    return jnp.zeros_like(influence).at[..., data.cluster].add(influence)


def to_subjects(values: Float[Array, " unit"], data: Data) -> Float[Array, " subject"]:
    return values if data.cluster is None else values[data.cluster]


def passes_at_once(models: Models, data: Data) -> int:
    """How many derivative passes to batch."""
    rows = len(data.timeline.exit)
    # With Cox models a batch shares work of order rows squared, so it is worth more memory.
    return max(1, min(256, (2**22 if models.cox else 2**17) // rows))


def no_nudge(data: Data) -> Nudge:
    return jnp.zeros_like(data.case_weight)


def pullback(
    respond: Callable[[Nudge], Array], data: Data
) -> tuple[Array, Callable[[Array], Float[Array, " subject"]]]:
    """The estimates, and a function from the flat index of one to the subjects' influence on it."""
    estimate, pull = jax.vjp(respond, no_nudge(data))

    def influence_on(cell: Array) -> Float[Array, " subject"]:
        return pull(jax.nn.one_hot(cell, estimate.size).reshape(estimate.shape))[0]

    return estimate, influence_on
