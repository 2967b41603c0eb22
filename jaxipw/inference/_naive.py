"""The naive variance at any number of times, in one sweep.

The derivative of a quantity at time t in a hazard jump at an earlier slot is a short sum of
products, `basis(t) * load(slot)`. So a subject's influence is `basis(t)` times a vector that stops
changing when they leave, and its sum of squares takes only running sums.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core._counts import Counts, share, sum_present, total
from jaxipw.core._curves import Curves, Hazards, hazards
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

_ROUNDING = 1e-14


class _Term(NamedTuple):
    """One product. The load on a jump is `common`, plus `own` if it is of the quantity's cause."""

    basis: Float[Any, "#arm #cause #time"]
    own: Float[Any, "#slot #cause"]
    common: Float[Any, "#slot #cause"]


def naive_variance(
    quantity: str,
    method: str,
    weight: Float[Array, " subject"],
    counts: Counts,
    curves: Curves,
    points: Points,
) -> Float[Array, "arm cause time"]:
    timeline, jumps = curves.timeline, hazards(counts)
    terms = _TERMS[quantity](curves, _damping(jumps, method), method, points)
    if quantity == "survival":
        jumps = jumps._replace(hazard=total(jumps.hazard)[:, None])
    drift, final = _influence_vectors(terms, jumps, counts.at_risk, timeline)

    pairs = list(combinations_with_replacement(range(len(terms)), 2))
    factors = [(1 + (a != b)) * terms[a].basis * terms[b].basis for a, b in pairs]
    square = weight[:, None] ** 2

    def quadratic(vectors: Array, add_up: Callable[[Array], Array]) -> list[Array]:
        products = jnp.stack([square * vectors[:, a] * vectors[:, b] for a, b in pairs], axis=1)
        sums = read(add_up(products), points)
        return [factor * sums[:, index] for index, factor in enumerate(factors)]

    def along_basis(vectors: Array) -> Array:
        values = read(vectors, points)
        return jnp.sum(jnp.stack([t.basis * values[:, a] for a, t in enumerate(terms)]), axis=0)

    def over_leavers(values: Array) -> Array:
        return running_sum(timeline, sum_into(len(timeline.time), timeline.exit, values))

    def over_stayers(values: Array) -> Array:
        return _sum_staying(timeline, values)

    now = along_basis(drift)
    parts = [read(over_stayers(square), points) * now**2]
    if timeline.entry is not None:
        missed = take(drift, timeline.entry)
        final -= missed
        parts += [-2 * now * along_basis(over_stayers(square[:, None] * missed))]
        parts += quadratic(missed, over_stayers)
    parts += quadratic(final, over_leavers)
    variance, size = sum(parts[1:], parts[0]), sum(map(jnp.abs, parts))
    return jnp.where(variance < _ROUNDING * size, 0, variance)


def martingale_variance(
    weight: Float[Array, " subject"], counts: Counts, timeline: Timeline, points: Points
) -> Float[Array, "arm cause time"]:
    spread = share(sum_present(timeline, weight**2, timeline.exit), counts.at_risk**2)
    return read(running_sum(timeline, hazards(counts).hazard * spread[:, None]), points)


def _influence_vectors(
    terms: list[_Term], jumps: Hazards, at_risk: Float[Array, " slot"], timeline: Timeline
) -> tuple[Float[Array, "slot term cause"], Float[Array, "subject term cause"]]:
    """Per unit weight: the vector of one who survives to each slot, and each subject's last."""
    per_weight = share(1.0 * (at_risk > 0), at_risk)[:, None, None]
    own = per_weight * jnp.stack([jnp.broadcast_to(t.own, jumps.hazard.shape) for t in terms], 1)
    common = per_weight * jnp.stack(
        [jnp.broadcast_to(t.common, jumps.hazard.shape) for t in terms], 1
    )
    expected = own * jumps.hazard[:, None]
    drift = running_sum(timeline, -expected - common * total(jumps.hazard)[:, None, None])
    on_event = previous(timeline, drift) - expected + common * jumps.spared[:, None, None]

    status = timeline.status[:, None, None]
    is_own = status == jnp.arange(1, own.shape[2] + 1)[None, None]
    failed = take(on_event, timeline.exit) + jnp.where(is_own, take(own, timeline.exit), 0)
    return drift, jnp.where(status > 0, failed, take(drift, timeline.exit))


def _sum_staying(timeline: Timeline, values: Array) -> Array:
    """At each slot, the sum over the subjects who will be at risk at the next."""
    at_risk = sum_present(timeline, values, timeline.exit)
    last = jnp.roll(timeline.opens, -1).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(last, 0, jnp.roll(at_risk, -1, axis=0))


def _damping(jumps: Hazards, method: str) -> Float[Array, "#slot 1"]:
    """Minus the derivative of log survival in a hazard jump."""
    if method == "nelson-aalen":
        return jnp.ones((1, 1))
    return share(1.0 * (jumps.spared > 0), jumps.spared)[:, None]


def _of_hazard(curves: Curves, damping: Array, method: str, points: Points) -> list[_Term]:
    return [_Term(1.0, 1.0, 0.0)]


def _of_survival(curves: Curves, damping: Array, method: str, points: Points) -> list[_Term]:
    return [_Term(read(curves.survival[:, None], points), 0.0, -damping)]


def _of_incidence(curves: Curves, damping: Array, method: str, points: Points) -> list[_Term]:
    # A jump damps the incidence that follows it, which for Nelson-Aalen includes its own.
    undamped = curves.incidence
    if method == "nelson-aalen":
        undamped = previous(curves.timeline, undamped)
    return [
        _Term(1.0, curves.exposed[:, None], undamped * damping),
        _Term(read(curves.incidence, points), 0.0, -damping),
    ]


def _of_time_lost(curves: Curves, damping: Array, method: str, points: Points) -> list[_Term]:
    timeline, incidence = curves.timeline, curves.incidence
    constant, varying = _of_incidence(curves, damping, method, points)
    # Time runs from a cause's first event, since a distant origin would cancel out every digit.
    begun = 1.0 * (incidence > 0)
    elapsed, lost = running_integral(timeline, begun), running_integral(timeline, incidence)
    return [
        constant._replace(basis=read_integral(timeline, begun, points)),
        varying._replace(basis=read_integral(timeline, incidence, points)),
        _Term(-1.0, constant.own * elapsed, constant.common * elapsed + varying.common * lost),
    ]


_TERMS = {
    "cif": _of_incidence,
    "cumulative_hazard": _of_hazard,
    "survival": _of_survival,
    "time_lost": _of_time_lost,
}
