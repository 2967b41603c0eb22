"""Entropy balancing: the most even weights that give every arm the target's covariate means.

In arm a the weight is `exp(x @ theta[:, a])`. With t a subject's part in the target population,

    sum over the arm of c exp(x @ theta[:, a]) x = sum over everyone of c t x,

which is the minimum of a convex loss.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import combine
from jaxipw._util.errors import InputError
from jaxipw.models._linear import Linear, Row
from jaxipw.models._propensity import WeightModel, named, own_arm

Coefficients = Float[Array, "feature arm"]

_TARGET_ARM: dict[str | None, int] = {"att": 1, "atc": 0}
_LARGEST_LOG = 200.0  # keeps a row of weight zero finite, wherever that row lies


@named("entropy")
@dataclass(frozen=True)
class EntropyBalancing(Linear, WeightModel):
    estimand: str | None = None

    title = "entropy balancing"

    def __post_init__(self) -> None:
        if self.estimand == "overlap":
            raise InputError(
                'estimand="overlap" is defined by propensity scores, and propensity="entropy" has '
                'none. Use propensity="logistic", whose overlap weights balance the means exactly.'
            )

    def init(self, n_features: int, n_arms: int) -> Coefficients:
        return jnp.zeros((n_features, n_arms))

    def log_weight(self, theta: Coefficients, x: Row, arm: Int[Array, ""]) -> Float[Array, ""]:
        return jnp.minimum(own_arm(combine(theta.T, x), arm), _LARGEST_LOG)

    def loss(self, theta: Coefficients, x: Row, arm: Int[Array, ""]) -> Float[Array, ""]:
        predictor, arms = combine(theta.T, x), jnp.arange(theta.shape[1])
        weight = jnp.where(arms == arm, jnp.exp(self.log_weight(theta, x, arm)), 0)
        # An arm that is the target has weights of 1, even if some feature does not vary in it.
        is_target = arms == _TARGET_ARM.get(self.estimand, -1)
        balancing = weight - self._in_target(arm) * predictor
        return jnp.sum(jnp.where(is_target, predictor**2 / 2, balancing))

    def out_of_reach(
        self,
        design: Float[np.ndarray, "feature subject"],
        arm: Int[np.ndarray, " subject"],
        case_weight: Float[np.ndarray, " subject"],
    ) -> Bool[np.ndarray, "arm feature"]:
        """Those whose target is outside an arm's range or, failing that, the furthest from it."""
        target = np.average(design, axis=1, weights=case_weight * self._in_target(arm))
        arms = [design[:, (arm == k) & (case_weight > 0)] for k in range(arm.max() + 1)]
        low, high, mean, spread = (
            np.stack([summary(own, axis=1) for own in arms])
            for summary in (np.min, np.max, np.mean, np.std)
        )
        slack = 1e-9 * (high - low) + 1e-12 * np.abs(target)
        outside = (target < low - slack) | (target > high + slack)
        gap = np.abs(target - mean) / np.where(spread > 0, spread, np.inf)
        return outside if outside.any() else gap >= 0.8 * gap.max()

    def _in_target(self, arm: Any) -> Any:
        return 1.0 * (arm == _TARGET_ARM.get(self.estimand, arm))
