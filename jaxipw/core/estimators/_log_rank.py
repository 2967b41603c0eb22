"""The numerator of the weighted log-rank test."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._backend import safe_divide
from jaxipw.core._registry import Quantity, register
from jaxipw.core._timeline import Points
from jaxipw.core.estimators._nelson_aalen import Curves
from jaxipw.core.estimators._risk_sets import risk_sets


def observed_minus_expected(curves: Curves, points: Points) -> Float[Array, "arm cause 1"]:
    """Over all of follow-up, whatever the points."""
    assert curves.cohort is not None
    events, _, at_risk, _ = risk_sets(curves.cohort)
    hazard = safe_divide(jnp.sum(events, axis=0), jnp.sum(at_risk, axis=0)[None])
    return jnp.sum(events - at_risk[:, None] * hazard[None], axis=-1, keepdims=True)


LOG_RANK = register(
    Quantity(
        "log_rank",
        "Log-rank statistic",
        observed_minus_expected,
        is_curve=False,
        with_censoring=False,
    )
)
