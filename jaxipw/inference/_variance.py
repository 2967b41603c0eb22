"""Variances that take one sweep through the data, however many times are asked for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxipw._algebra import share, total
from jaxipw.core._cohort import Cohort
from jaxipw.core._counts import Counts, count
from jaxipw.core._curves import QUANTITIES, STEPS, Curves, curves, hazards, reading
from jaxipw.core._doubly_robust import Terms, population, summarise_terms
from jaxipw.core._evaluate import Data, Estimates
from jaxipw.core._models import Models
from jaxipw.core._running import read, running_sum
from jaxipw.core._sample import weights
from jaxipw.core._timeline import Points
from jaxipw.inference._correction import Spectrum, correction
from jaxipw.inference._naive import naive_variance
from jaxipw.inference._response import Moments, by_cluster


class Steps(NamedTuple):
    """A step function at every slot."""

    estimate: Float[Any, "cause slot"]
    variance: Float[Any, "cause slot"]


class Swept(NamedTuple):
    naive: Moments
    moments: Moments  # with the correction, if it is asked for
    steps: Steps | None  # likewise, where `has_steps`


def can_sweep(quantity: str, data: Data) -> bool:
    if not isinstance(data, Cohort) or quantity not in QUANTITIES:
        return False
    return data.outcome is not None or (data.censoring is None and data.cluster is None)


def has_steps(quantity: str, data: Data) -> bool:
    return quantity in STEPS and data.estimator.method != "doubly-robust"


def sweep(
    quantity: str,
    models: Models,
    cohort: Cohort,
    points: Points,
    corrected: Bool[Array, ""] | bool,
    spectrum: Spectrum | None = None,
) -> Swept:
    if cohort.estimator.method == "doubly-robust":
        moments = _of_terms(quantity, models, cohort, points)
        return Swept(moments, moments, None)

    timeline, method, by_slot = cohort.timeline, cohort.estimator.method, quantity in STEPS

    def of_weights(weight: Float[Array, " subject"]) -> tuple[Array, tuple[Counts, Curves]]:
        counts = count(timeline, weight, cohort.n_causes)
        fitted = curves(timeline, hazards(counts), method)
        values = STEPS[quantity](fitted) if by_slot else reading(quantity, fitted, points)
        return values, (counts, fitted)

    def at_points(values: Array) -> Estimates:
        return read(values, points) if by_slot else values

    weight = weights(models.theta, cohort)
    estimate, push, (counts, fitted) = jax.linearize(of_weights, weight, has_aux=True)
    variance = naive_variance(quantity, method, weight, counts, fitted, points)
    naive = _independent(at_points(estimate), at_points(variance))
    covariance = naive.covariance

    if corrected is not False and cohort.estimates_propensity:
        n_pairs, directions, partners = correction(models.theta, cohort, spectrum)

        def correct(pair: Array, so_far: tuple[Array, Estimates]) -> tuple[Array, Estimates]:
            changes = jax.vmap(push)(directions(pair))
            by_arm = jax.vmap(at_points)(changes)
            return (
                so_far[0] + total(changes * partners(pair, changes)),
                so_far[1] + total(by_arm * partners(pair, by_arm)[:, :1]),
            )

        variance, covariance = jax.lax.fori_loop(
            0, n_pairs * corrected, correct, (variance, covariance)
        )
    moments = Moments(naive.estimate, at_points(variance), covariance)
    return Swept(naive, moments, Steps(estimate, variance) if by_slot else None)


def martingale(models: Models, cohort: Cohort, points: Points) -> Moments:
    """Of the cumulative hazard, by the finite-sample formula of the paper's Theorem 2."""
    timeline, weight = cohort.timeline, weights(models.theta, cohort)
    counts, squares = (count(timeline, each, cohort.n_causes) for each in (weight, weight**2))
    hazard = hazards(counts).hazard
    jumps = hazard, hazard * share(squares.at_risk, counts.at_risk**2)[None]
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
