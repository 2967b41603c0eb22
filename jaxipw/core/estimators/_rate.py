"""Each cause's rate: weighted events over the weighted time at risk of a first event."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core._registry import Quantity, register
from jaxipw.core._timeline import Points
from jaxipw.core.estimators._nelson_aalen import Curves


def rate(curves: Curves, points: Points) -> Float[Array, "arm cause 1"]:
    """Over all of follow-up, whatever the points."""
    cohort = curves.cohort
    assert cohort is not None
    weight = jax.nn.one_hot(cohort.arm, cohort.n_arms, axis=0) * cohort.row_weight[None]
    events = weight @ jax.nn.one_hot(cohort.timeline.status - 1, cohort.n_causes)
    at_risk = cohort.time if cohort.entry is None else cohort.time - cohort.entry
    return jnp.expand_dims(events / (weight @ at_risk)[:, None], -1)


RATE = register(
    Quantity("rate", "Rate", rate, is_curve=False, is_within_arm=True, with_censoring=False)
)
