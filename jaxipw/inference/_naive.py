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

from jaxipw.core._counts import Counts, count, share, total
from jaxipw.core._curves import Curves, hazards
from jaxipw.core._running import (
    previous,
    read,
    read_integral,
    running_integral,
    running_sum,
    take,
)
from jaxipw.core._timeline import Points, Timeline

BySlot = Float[Array, " slot"]

_ROUNDING = 1e-14


class _Term(NamedTuple):
    """One product. The load on a jump is `common`, plus `own` if it is of the quantity's cause."""

    basis: Float[Array, "arm time"] | float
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
) -> Float[Array, "arm cause time"]:
    timeline, jumps, n_causes = curves.timeline, hazards(counts), counts.events.shape[1]
    squares = count(timeline, weight**2, n_causes)
    per_weight, any_hazard = _reciprocal(counts.at_risk), total(jumps.hazard)
    is_product = method == "aalen-johansen"

    def of_cause(cause: Array) -> Float[Array, "arm time"]:
        incidence, hazard = curves.incidence[:, cause], jumps.hazard[:, cause]
        undamped = incidence if is_product else previous(timeline, incidence)
        damping = _reciprocal(jumps.spared) if is_product else 1.0
        view = _Cause(
            timeline, points, curves.survival, curves.exposed, incidence, undamped, damping
        )
        terms = _TERMS[quantity](view)

        def moves(term: _Term) -> _Fates:
            other = (term.common * jumps.spared - term.own * hazard) * per_weight
            survives = -(term.common * any_hazard + term.own * hazard) * per_weight
            return _Fates(survives, other + term.own * per_weight, other)

        def by_fate(sums: Counts) -> _Fates:
            own = sums.events[:, cause]
            return _Fates(sums.survivors, own, total(sums.events) - own)

        def sum_of_squares(values: Float[Array, " subject"]) -> _Fates:
            return by_fate(count(timeline, weight**2 * values, n_causes))

        steps = _second_moments(timeline, list(map(moves, terms)), by_fate(squares), sum_of_squares)
        parts = [
            (1 + (a != b))
            * terms[a].basis
            * terms[b].basis
            * read(running_sum(timeline, step), points)
            for (a, b), step in steps.items()
        ]
        variance = sum(parts[1:], parts[0])
        return jnp.where(variance < _ROUNDING * sum(map(jnp.abs, parts)), 0, variance)

    n_curves = 1 if quantity == "survival" else n_causes
    return jax.lax.map(of_cause, jnp.arange(n_curves)).swapaxes(0, 1)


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
        _Term(read(cause.incidence, cause.points), 0.0, -cause.damping),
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
    "survival": lambda cause: [_Term(read(cause.survival, cause.points), 0.0, -cause.damping)],
    "time_lost": _of_time_lost,
}
