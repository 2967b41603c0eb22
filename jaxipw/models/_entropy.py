"""Entropy balancing: the most even weights that give every arm the target's covariate means.

In arm a the weight is `exp(x @ theta[:, a])`. With t a subject's part in the target population,

    sum over the arm of c exp(x @ theta[:, a]) x = sum over everyone of c t x,

which is the minimum of a convex loss. Where only the target's means are known, nobody is in it, and
`Equations` puts them on the right.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxipw._backend import combine
from jaxipw.models._linear import Linear, Row
from jaxipw.models._propensity import IN_TARGET, TARGET, WeightModel, named, own_arm

Coefficients = Float[Array, "feature arm"]

_TARGET_ARM: dict[str | None, int] = {"att": 1, "atc": 0, TARGET: IN_TARGET}
_LARGEST_LOG = 200.0  # keeps a row of weight zero finite, wherever that row lies


@named("entropy")
@dataclass(frozen=True)
class EntropyBalancing(Linear, WeightModel):
    estimand: str | None = None

    title = "entropy balancing"

    def init(self, n_features: int, n_arms: int) -> Coefficients:
        return jnp.zeros((n_features, n_arms))

    def log_weight(self, theta: Coefficients, x: Row, arm: Int[Array, ""]) -> Float[Array, ""]:
        return jnp.minimum(own_arm(combine(theta.T, x), arm), _LARGEST_LOG)

    def loss(self, theta: Coefficients, x: Row, arm: Int[Array, ""]) -> Float[Array, ""]:
        predictor, arms = combine(theta.T, x), jnp.arange(theta.shape[1])
        weight = jnp.where(arms == arm, jnp.exp(self.log_weight(theta, x, arm)), 0)
        # An arm that is the target has weights of 1, even if some feature does not vary in it.
        is_target = arms == _TARGET_ARM.get(self.estimand, IN_TARGET)
        in_target = arm == _TARGET_ARM.get(self.estimand, arm)
        balancing = weight - jnp.where(in_target, predictor, 0)
        return jnp.sum(jnp.where(is_target, predictor**2 / 2, balancing))
