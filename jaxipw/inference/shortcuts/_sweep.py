"""Variances at any number of times from one sweep along the timeline.

These are shortcuts for what `_influence.py` finds with a pass for each estimate. The naive variance
is a running sum, and its correction a few forward passes (`_correction.py`).

The derivative of a quantity at time t in a hazard jump at an earlier slot is a short sum of
products, `basis(t) * load(slot)`. So a subject's influence is `basis(t)` times a vector that moves
only while they are at risk, and the sums of squares of these vectors are running sums.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement, zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxipw._backend import safe_divide, sum_leading
from jaxipw.core import (
    AnyCohort,
    Cohort,
    Curves,
    Estimates,
    Load,
    OneCause,
    Points,
    Quantity,
    Terms,
    Timeline,
    count,
    evaluate,
    previous,
    read,
    running_sum,
    share_of_mean,
    sum_into,
    summarise_terms,
    take,
    weighted_curves,
)
from jaxipw.inference._correction import Correction
from jaxipw.inference._influence import Moments, Variance, arms_are_apart, by_cluster, of_arm

BySlot = Float[Array, " slot"]

_ROUNDING = 1e-14


class Steps(NamedTuple):
    """A step function at every slot."""

    estimate: Float[Any, "cause slot"]
    variance: Float[Any, "cause slot"]


class Swept(NamedTuple):
    naive: Moments
    moments: Moments  # with any correction
    steps: Steps | None  # likewise, where `has_steps`


def can_sweep(quantity: Quantity, data: AnyCohort, variance: Variance) -> bool:
    if not isinstance(data, Cohort):
        return False
    if data.is_doubly_robust:
        return variance is Variance.NAIVE
    is_plain = data.censoring is None and data.cluster is None
    return is_plain and quantity.loads is not None and arms_are_apart(quantity, data)


def has_steps(quantity: Quantity, data: AnyCohort) -> bool:
    return quantity.steps is not None and not data.is_doubly_robust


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
    if cohort.is_doubly_robust:
        moments = _of_terms(quantities[0], cohort, points, reference)
        return Swept(moments, moments, None)
    by_slot = quantities[0].steps is not None

    def steps_of(quantity: Any, curves: Curves) -> Float[Array, "cause slot"]:
        return jnp.broadcast_to(quantity.steps(curves), curves.hazard.shape)

    def of_weights(balancing: Float[Array, " subject"]) -> tuple[Array, Curves]:
        curves, only = weighted_curves(replace(cohort, factor=balancing)), quantities[0]
        if len(quantities) > 1:
            options = [partial(steps_of, each, curves) for each in quantities]
            return jax.lax.switch(which, options), curves
        return only.steps(curves) if only.steps else only.function(curves, points), curves

    def at_points(values: Array) -> Estimates:
        return read(values, points) if by_slot else values

    assert cohort.factor is not None
    estimate, push, curves = jax.linearize(of_weights, cohort.factor, has_aux=True)
    variance = naive_variance(quantities, which, curves, points)
    naive = _independent(at_points(estimate), at_points(variance), reference)
    variance, covariance = _corrected(
        (variance, naive.covariance), correction, cohort.factor, push, at_points, reference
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
        return evaluate(quantity, replace(data, factor=balancing), points)

    estimate, push = jax.linearize(of_weights, data.factor)
    nothing = (jnp.zeros_like(estimate),) * 2
    added = _corrected(nothing, correction, data.factor, push, lambda x: x, reference)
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
    partners = correction.partners

    def correct(pair: Array, so_far: tuple[Array, Estimates]) -> tuple[Array, Estimates]:
        changes = jax.vmap(push)(correction.directions(pair, balancing))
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


class _Fates(NamedTuple):
    """A value for each thing that can happen at a slot to a subject at risk."""

    survives: BySlot
    own_cause: BySlot
    other_cause: BySlot


def naive_variance(
    quantities: Sequence[Quantity], which: Int[Any, ""], curves: Curves, points: Points
) -> Float[Array, "cause slot"] | Float[Array, "arm cause time"]:
    """Of `quantities[which]`: at every slot if it has steps, and otherwise at the points."""
    assert curves.cohort is not None
    assert curves.counts is not None
    timeline, weight, at_risk = curves.timeline, curves.cohort.row_weight, curves.counts.at_risk
    squares = count(timeline, weight**2, len(curves.hazard))
    per_weight, any_hazard = safe_divide(1.0 * (at_risk > 0), at_risk), sum_leading(curves.hazard)
    is_step = quantities[0].steps is not None

    def of_cause(status: Array, incidence: BySlot, hazard: BySlot, own: BySlot) -> Array:
        terms = _loads(quantities, which, OneCause(curves, points, incidence))

        def moves(term: Load) -> _Fates:
            survives, other = -term.common * any_hazard, term.common * curves.one_minus_hazard
            if isinstance(term.own, float) and not term.own:  # the causes then share the work
                return _Fates(*(move * per_weight for move in (survives, other, other)))
            survives, other = survives - term.own * hazard, other - term.own * hazard
            return _Fates(*(move * per_weight for move in (survives, other + term.own, other)))

        def sum_of_squares(values: Float[Array, " subject"]) -> _Fates:
            return _by_fate(timeline, weight**2 * values, status)

        by_fate = _Fates(squares.survivors, own, sum_leading(squares.events) - own)
        steps = _second_moments(timeline, list(map(moves, terms)), by_fate, sum_of_squares)
        parts = []
        for (a, b), step in steps.items():
            moment = running_sum(timeline, step)
            moment = moment if is_step else read(moment, points)
            parts.append((1 + (a != b)) * terms[a].basis * terms[b].basis * moment)
        variance = sum(parts[1:], parts[0])
        return jnp.where(variance < _ROUNDING * sum(map(jnp.abs, parts)), 0, variance)

    by_cause = (
        jnp.arange(1, len(curves.hazard) + 1),
        curves.incidence,
        curves.hazard,
        squares.events,
    )
    n_curves = None if any(each.axis for each in quantities) else 1
    return jax.vmap(of_cause, out_axes=-2)(*(values[:n_curves] for values in by_cause))


def _loads(quantities: Sequence[Quantity], which: Int[Any, ""], cause: OneCause) -> list[Load]:
    """Those of the chosen quantity, filled up with zeros to as many as any has."""

    def chosen(*options: Any) -> Any:
        value = options[0]
        for k, option in enumerate(options[1:], 1):
            same = isinstance(value, float) and isinstance(option, float) and value == option
            value = value if same else jnp.where(which == k, option, value)
        return value

    every = [each.loads(cause) for each in quantities if each.loads]
    return [
        Load(*map(chosen, *loads)) for loads in zip_longest(*every, fillvalue=Load(0.0, 0.0, 0.0))
    ]


def _by_fate(timeline: Timeline, values: Float[Array, " subject"], status: Array) -> _Fates:
    def of_those(chosen: Array) -> BySlot:
        return sum_into(len(timeline.time), timeline.exit, jnp.where(chosen, values, 0))

    own = timeline.status == status
    survivors = timeline.sum_present(values, timeline.survived)
    return _Fates(survivors, of_those(own), of_those(~own & (timeline.status > 0)))


def _second_moments(
    timeline: Timeline,
    moves: list[_Fates],
    squares: _Fates,
    sum_of_squares: Callable[[Float[Array, " subject"]], _Fates],
) -> dict[tuple[int, int], BySlot]:
    """What each slot adds to the sum, over subjects, of the product of two vector components."""
    standing = []  # for each component, its value before the slot times the squared weights
    for move in moves:
        drift = running_sum(timeline, move.survives)
        sums = [square * previous(timeline, drift) for square in squares]
        if timeline.entry is not None:
            missed = sum_of_squares(take(drift, timeline.entry))
            sums = [whole - part for whole, part in zip(sums, missed, strict=True)]
        standing.append(sums)

    def step(a: int, b: int) -> BySlot:
        fates = zip(squares, moves[a], moves[b], standing[a], standing[b], strict=True)
        survives, own, other = (n * da * db + xa * db + xb * da for n, da, db, xa, xb in fates)
        return survives + own + other

    return {pair: step(*pair) for pair in combinations_with_replacement(range(len(moves)), 2)}
