"""Variances that take one sweep through the data, however many times are asked for."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core._cohort import Cohort
from jaxipw.core._counts import count
from jaxipw.core._curves import READINGS, curves, hazards
from jaxipw.core._doubly_robust import Terms, population, summarise_terms
from jaxipw.core._evaluate import Data
from jaxipw.core._models import Models
from jaxipw.core._sample import weights
from jaxipw.core._timeline import Points
from jaxipw.inference._naive import martingale_variance, naive_variance
from jaxipw.inference._response import Moments, by_cluster


def can_sweep(quantity: str, data: Data) -> bool:
    if not isinstance(data, Cohort) or quantity not in READINGS:
        return False
    return data.outcome is not None or (data.censoring is None and data.cluster is None)


def sweep(
    quantity: str, models: Models, cohort: Cohort, points: Points, corrected: bool = True
) -> dict[str, Moments]:
    """The moments under each kind of variance that the quantity has."""
    if cohort.estimator.method == "doubly-robust":
        return dict.fromkeys(("naive", "corrected"), _of_terms(quantity, models, cohort, points))

    timeline, method = cohort.timeline, cohort.estimator.method

    def of_weights(weight: Float[Array, " subject"]) -> tuple[Array, tuple]:
        counts = count(timeline, weight, cohort.n_causes)
        fitted = curves(timeline, hazards(counts), method)
        return READINGS[quantity](fitted, points), (counts, fitted)

    weight = weights(models.theta, cohort)
    estimate, push, (counts, fitted) = jax.linearize(of_weights, weight, has_aux=True)

    def independent_arms(variance: Array) -> Moments:
        return Moments(estimate, variance, jnp.zeros_like(variance).at[0].set(variance[0]))

    naive = independent_arms(naive_variance(quantity, method, weight, counts, fitted, points))
    moments = {"naive": naive, "corrected": naive}
    if quantity == "cumulative_hazard":
        moments["martingale"] = independent_arms(
            martingale_variance(weight, counts, timeline, points)
        )
    if not (corrected and cohort.estimates_propensity):
        return moments

    # The correction 2 J.C + J Sigma J' is the sum over parameters of J times (2 C + J Sigma).
    equations = cohort.equations(models.theta)
    influence = equations.influence()
    slopes = jax.jacfwd(lambda flat: weights(equations.unravel(flat), cohort))(equations.start).T
    partners = 2 * influence * weight[None] + (influence @ influence.T) @ slopes

    def correct(so_far: Moments, directions: tuple[Array, Array]) -> tuple[Moments, None]:
        jacobian, partner = map(push, directions)
        cross = (jacobian * partner[:1] + jacobian[:1] * partner) / 2
        return Moments(
            estimate, so_far.variance + jacobian * partner, so_far.covariance + cross
        ), None

    return moments | {"corrected": jax.lax.scan(correct, naive, (slopes, partners))[0]}


def _of_terms(quantity: str, models: Models, cohort: Cohort, points: Points) -> Moments:
    mass = population(models.theta, cohort)
    weight = cohort.case_weight / (cohort.case_weight @ mass)

    def summarise(terms: Terms) -> Moments:
        estimate = terms @ weight
        centred = terms - estimate[:, :, None] * mass[None, None]
        influence = by_cluster(centred * weight[None, None], cohort)
        return Moments(estimate, jnp.sum(influence**2, -1), jnp.sum(influence * influence[:1], -1))

    return summarise_terms((quantity,), models, cohort, points, summarise)[quantity]
