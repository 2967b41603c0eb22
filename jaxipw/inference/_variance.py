"""Variances that take one sweep through the data, however many times are asked for."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxipw.core._cohort import Cohort
from jaxipw.core._counts import Counts, count, share
from jaxipw.core._curves import READINGS, Curves, curves, hazards
from jaxipw.core._doubly_robust import Terms, population, summarise_terms
from jaxipw.core._evaluate import Data, Estimates
from jaxipw.core._models import Models
from jaxipw.core._running import read, running_sum
from jaxipw.core._sample import weights
from jaxipw.core._timeline import Points
from jaxipw.inference._naive import naive_variance
from jaxipw.inference._response import Moments, by_cluster


def can_sweep(quantity: str, data: Data) -> bool:
    if not isinstance(data, Cohort) or quantity not in READINGS:
        return False
    return data.outcome is not None or (data.censoring is None and data.cluster is None)


def sweep(
    quantity: str, models: Models, cohort: Cohort, points: Points, corrected: Bool[Array, ""] | bool
) -> tuple[Moments, Moments]:
    """The naive moments, and the same with the correction if it is asked for."""
    if cohort.estimator.method == "doubly-robust":
        moments = _of_terms(quantity, models, cohort, points)
        return moments, moments

    timeline, method = cohort.timeline, cohort.estimator.method

    def of_weights(weight: Float[Array, " subject"]) -> tuple[Array, tuple[Counts, Curves]]:
        counts = count(timeline, weight, cohort.n_causes)
        fitted = curves(timeline, hazards(counts), method)
        return READINGS[quantity](fitted, points), (counts, fitted)

    weight = weights(models.theta, cohort)
    estimate, push, (counts, fitted) = jax.linearize(of_weights, weight, has_aux=True)
    naive = _independent(estimate, naive_variance(quantity, method, weight, counts, fitted, points))
    if corrected is False or not cohort.estimates_propensity:
        return naive, naive

    # The correction 2 J.C + J Sigma J' is the sum over parameters of J times (2 C + J Sigma).
    equations = cohort.equations(models.theta)
    influence = equations.influence()
    slopes = jax.jacfwd(lambda flat: weights(equations.unravel(flat), cohort))(equations.start).T

    def correct(parameter: Array, so_far: Moments) -> Moments:
        own = influence[parameter]
        jacobian, partner = (
            push(slopes[parameter]),
            push(2 * own * weight + (influence @ own) @ slopes),
        )
        cross = (jacobian * partner[:1] + jacobian[:1] * partner) / 2
        return Moments(estimate, so_far.variance + jacobian * partner, so_far.covariance + cross)

    return naive, jax.lax.fori_loop(0, len(slopes) * corrected, correct, naive)


def martingale(models: Models, cohort: Cohort, points: Points) -> Moments:
    """Of the cumulative hazard, by the finite-sample formula of the paper's Theorem 2."""
    timeline, weight = cohort.timeline, weights(models.theta, cohort)
    counts, squares = (count(timeline, each, cohort.n_causes) for each in (weight, weight**2))
    hazard = hazards(counts).hazard
    jumps = hazard, hazard * share(squares.at_risk, counts.at_risk**2)[:, None]
    return _independent(*(read(running_sum(timeline, each), points) for each in jumps))


def _independent(estimate: Estimates, variance: Estimates) -> Moments:
    return Moments(estimate, variance, jnp.zeros_like(variance).at[0].set(variance[0]))


def _of_terms(quantity: str, models: Models, cohort: Cohort, points: Points) -> Moments:
    mass = population(models.theta, cohort)
    weight = cohort.case_weight / (cohort.case_weight @ mass)

    def summarise(terms: Terms) -> Moments:
        estimate = terms @ weight
        centred = terms - estimate[:, :, None] * mass[None, None]
        influence = by_cluster(centred * weight[None, None], cohort)
        return Moments(estimate, jnp.sum(influence**2, -1), jnp.sum(influence * influence[:1], -1))

    return summarise_terms((quantity,), models, cohort, points, summarise)[quantity]
