"""The naive variance at any number of times, in one sweep.

The derivative of a quantity at time t in a hazard jump at an earlier slot is a short sum of
products, `basis(t) * load(slot)`. So a subject's influence is `basis(t)` times a vector that moves
only while they are at risk, and the sums of squares of these vectors are running sums.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._algebra import share, total
from jaxipw.core._counts import Counts, count, sum_present
from jaxipw.core._curves import Curves, hazards
from jaxipw.core._running import (
    previous,
    read,
    read_integral,
    running_integral,
    running_sum,
    sum_into,
    take,
)
from jaxipw.core._timeline import Points, Timeline

BySlot = Float[Array, " slot"]

_ROUNDING = 1e-14


class _Term(NamedTuple):
    """One product. The load on a jump is `common`, plus `own` if it is of the quantity's cause."""

    basis: Float[Array, "..."] | float  # by slot or, for time lost, by arm and time
    own: BySlot | float
    common: BySlot | float


class _Fates(NamedTuple):
    """A value for each thing that can happen at a slot to a subject at risk."""

    survives: BySlot
    own_cause: BySlot
    other_cause: BySlot


class _Cause(NamedTuple):
    """The curves as one cause sees them."""

    timeline: Timeline
    points: Points
    survival: BySlot
    exposed: BySlot
    incidence: BySlot
    undamped: BySlot  # the incidence that a jump in the hazard can no longer lower
    damping: BySlot | float  # minus the derivative of log survival in a jump


def naive_variance(
    quantity: str,
    method: str,
    weight: Float[Array, " subject"],
    counts: Counts,
    curves: Curves,
    points: Points,
) -> Float[Array, "cause slot"] | Float[Array, "arm cause time"]:
    """At every slot for a step function. For time lost, which moves between slots, at `points`."""
    timeline, jumps = curves.timeline, hazards(counts)
    squares = count(timeline, weight**2, len(counts.events))
    per_weight, any_hazard = _reciprocal(counts.at_risk), total(jumps.hazard)
    is_product, is_step = method == "aalen-johansen", quantity != "time_lost"

    def of_cause(status: Array, incidence: BySlot, hazard: BySlot, own: BySlot) -> Array:
        undamped = incidence if is_product else previous(timeline, incidence)
        damping = _reciprocal(jumps.spared) if is_product else 1.0
        terms = _TERMS[quantity](
            _Cause(timeline, points, curves.survival, curves.exposed, incidence, undamped, damping)
        )

        def moves(term: _Term) -> _Fates:
            survives, other = -term.common * any_hazard, term.common * jumps.spared
            if isinstance(term.own, float) and not term.own:  # the causes then share the work
                return _Fates(*(move * per_weight for move in (survives, other, other)))
            survives, other = survives - term.own * hazard, other - term.own * hazard
            return _Fates(*(move * per_weight for move in (survives, other + term.own, other)))

        def sum_of_squares(values: Float[Array, " subject"]) -> _Fates:
            return _by_fate(timeline, weight**2 * values, status)

        by_fate = _Fates(squares.survivors, own, total(squares.events) - own)
        steps = _second_moments(timeline, list(map(moves, terms)), by_fate, sum_of_squares)
        parts = []
        for (a, b), step in steps.items():
            moment = running_sum(timeline, step)
            moment = moment if is_step else read(moment, points)
            parts.append((1 + (a != b)) * terms[a].basis * terms[b].basis * moment)
        variance = sum(parts[1:], parts[0])
        return jnp.where(variance < _ROUNDING * sum(map(jnp.abs, parts)), 0, variance)

    by_cause = jnp.arange(1, len(jumps.hazard) + 1), curves.incidence, jumps.hazard, squares.events
    n_curves = 1 if quantity == "survival" else None
    return jax.vmap(of_cause, out_axes=-2)(*(values[:n_curves] for values in by_cause))


def _by_fate(timeline: Timeline, values: Float[Array, " subject"], status: Array) -> _Fates:
    def of_those(chosen: Array) -> BySlot:
        return sum_into(len(timeline.time), timeline.exit, jnp.where(chosen, values, 0))

    own = timeline.status == status
    survivors = sum_present(timeline, values, timeline.survived)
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


def _reciprocal(values: BySlot) -> BySlot:
    return share(1.0 * (values > 0), values)


def _of_incidence(cause: _Cause) -> list[_Term]:
    return [
        _Term(1.0, cause.exposed, cause.undamped * cause.damping),
        _Term(cause.incidence, 0.0, -cause.damping),
    ]


def _of_time_lost(cause: _Cause) -> list[_Term]:
    timeline, incidence = cause.timeline, cause.incidence
    constant, varying = _of_incidence(cause)
    # Time runs from the cause's first event, since a distant origin would cancel out every digit.
    begun = 1.0 * (incidence > 0)
    elapsed, lost = running_integral(timeline, begun), running_integral(timeline, incidence)
    return [
        constant._replace(basis=read_integral(timeline, begun, cause.points)),
        varying._replace(basis=read_integral(timeline, incidence, cause.points)),
        _Term(-1.0, constant.own * elapsed, constant.common * elapsed + varying.common * lost),
    ]


_TERMS: dict[str, Callable[[_Cause], list[_Term]]] = {
    "cif": _of_incidence,
    "cumulative_hazard": lambda cause: [_Term(1.0, 1.0, 0.0)],
    "survival": lambda cause: [_Term(cause.survival, 0.0, -cause.damping)],
    "time_lost": _of_time_lost,
}
