"""Variances at any number of times from one sweep along the timeline.

These are shortcuts for what `_passes.py` finds with a pass for each estimate. The naive variance is
a running sum (`_naive.py`), and its correction a few forward passes (`_correction.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxipw._backend import sum_leading
from jaxipw.core import (
    AnyCohort,
    Cohort,
    Curves,
    Estimates,
    Points,
    Quantity,
    Terms,
    evaluate,
    read,
    share_of_mean,
    summarise_terms,
    weighted_curves,
)
from jaxipw.inference._correction import Correction
from jaxipw.inference._naive import naive_variance
from jaxipw.inference._response import Moments, by_cluster, of_arm


class Steps(NamedTuple):
    """A step function at every slot."""

    estimate: Float[Any, "cause slot"]
    variance: Float[Any, "cause slot"]


class Swept(NamedTuple):
    naive: Moments
    moments: Moments  # with any correction
    steps: Steps | None  # likewise, where `has_steps`


def can_sweep(quantity: Quantity, data: AnyCohort, corrected: bool) -> bool:
    if not isinstance(data, Cohort):
        return False
    if data.is_mean_of_terms:
        return not corrected
    return quantity.loads is not None and data.censoring is None and data.cluster is None


def has_steps(quantity: Quantity, data: AnyCohort) -> bool:
    return quantity.steps is not None and not data.is_mean_of_terms


def sweep(
    quantities: Sequence[Quantity],
    which: Int[Any, ""],
    cohort: Cohort,
    correction: Correction | None,
    points: Points,
    reference: Any = 0,
) -> Swept:
    """Of `quantities[which]`. Several can share the program if all have steps.

    One with a single curve then has it repeated for every cause.
    """
    if cohort.is_mean_of_terms:
        moments = _of_terms(quantities[0], cohort, points, reference)
        return Swept(moments, moments, None)
    by_slot = quantities[0].steps is not None

    def steps_of(quantity: Any, curves: Curves) -> Float[Array, "cause slot"]:
        return jnp.broadcast_to(quantity.steps(curves), curves.hazard.shape)

    def of_weights(balancing: Float[Array, " subject"]) -> tuple[Array, Curves]:
        curves, only = weighted_curves(replace(cohort, known_weight=balancing)), quantities[0]
        if len(quantities) > 1:
            options = [partial(steps_of, each, curves) for each in quantities]
            return jax.lax.switch(which, options), curves
        return only.steps(curves) if only.steps else only.function(curves, points), curves

    def at_points(values: Array) -> Estimates:
        return read(values, points) if by_slot else values

    assert cohort.known_weight is not None
    estimate, push, curves = jax.linearize(of_weights, cohort.known_weight, has_aux=True)
    variance = naive_variance(quantities, which, curves, points)
    naive = _independent(at_points(estimate), at_points(variance), reference)
    variance, covariance = _corrected(
        (variance, naive.covariance), correction, cohort.known_weight, push, at_points, reference
    )
    moments = Moments(naive.estimate, at_points(variance), covariance)
    return Swept(naive, moments, Steps(estimate, variance) if by_slot else None)


def correction_alone(
    quantity: Quantity,
    data: AnyCohort,
    correction: Correction | None,
    points: Points,
    reference: Any,
) -> Moments:
    """The estimates, with what the correction adds to their naive variances and covariances."""

    def of_weights(balancing: Float[Array, " subject"]) -> Estimates:
        return evaluate(quantity, replace(data, known_weight=balancing), points)

    estimate, push = jax.linearize(of_weights, data.known_weight)
    nothing = (jnp.zeros_like(estimate),) * 2
    added = _corrected(nothing, correction, data.known_weight, push, lambda x: x, reference)
    return Moments(estimate, *added)


def _corrected(
    naive: tuple[Array, Estimates],
    correction: Correction | None,
    balancing: Any,
    push: Callable[[Array], Array],
    at_points: Callable[[Array], Estimates],
    reference: Any,
) -> tuple[Array, Estimates]:
    """The variance, laid out as `push` gives changes, and the covariance at the points."""
    if correction is None:
        return naive
    directions, partners = correction.directions(balancing), correction.partners

    def correct(pair: Array, so_far: tuple[Array, Estimates]) -> tuple[Array, Estimates]:
        changes = jax.vmap(push)(directions(pair))
        by_arm = jax.vmap(at_points)(changes)
        return (
            so_far[0] + sum_leading(changes * partners(pair, changes)),
            so_far[1] + sum_leading(by_arm * partners(pair, of_arm(by_arm, reference))),
        )

    return jax.lax.fori_loop(0, correction.n_pairs, correct, naive)


def martingale(quantity: Quantity, cohort: Cohort, points: Points, reference: Any) -> Moments:
    assert quantity.martingale is not None
    return _independent(*quantity.martingale(cohort, points), reference)


def _independent(estimate: Estimates, variance: Estimates, reference: Any) -> Moments:
    is_reference = jnp.arange(len(variance)) == reference
    return Moments(estimate, variance, jnp.where(is_reference[:, None, None], variance, 0))


def _of_terms(quantity: Quantity, cohort: Cohort, points: Points, reference: Any) -> Moments:
    """The variance of a weighted mean."""
    population, share = jnp.asarray(cohort.population), share_of_mean(cohort)

    def summarise(terms: Terms) -> Moments:
        estimate = terms @ share
        centred = terms - estimate[:, :, None] * population[None, None]
        influence = by_cluster(centred * share[None, None], cohort)
        products = influence * of_arm(influence, reference)
        return Moments(estimate, jnp.sum(influence**2, -1), jnp.sum(products, -1))

    return summarise_terms(quantity, cohort, points, summarise)
