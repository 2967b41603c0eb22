"""Periods at risk, and what they show of how much an estimate or a test rests on.

A fit has them in NumPy, and keeps only those with weight. A simulated data set has them in JAX.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import namespace, recurrence, search
from jaxipw.core import (
    AnyCohort,
    Cohort,
    Points,
    Quantity,
    count,
    hazards,
    read,
    running_product,
    running_sum,
    sum_into,
)
from jaxipw.inference import FEW_EVENTS, UnderNull, excess_weight, of_log_rank, of_time_lost

Times = Float[Any, " time"]

_FEW_TIMES = 32
_SWEEP_RANGE = 1e8  # of squared weights: beyond it a sweep would keep under half of its digits


class Spells(NamedTuple):
    """One for each subject or, with states, for each stay, in order within each subject."""

    subject: Int[Any, " spell"]
    arm: Int[Any, " spell"]
    weight: Float[Any, " spell"]
    entry: Float[Any, " spell"] | None
    exit: Float[Any, " spell"]
    status: Int[Any, " spell"]  # 0 if censored, else 1 plus a cause or the next state
    is_absorbed: Bool[Any, " spell"]  # whether it ends where nothing more can happen
    state: Int[Any, " spell"] | None = None

    @classmethod
    def of(cls, cohort: Cohort) -> "Spells":
        """Of a weighted cohort."""
        status = cohort.timeline.status
        subject = namespace(status).arange(len(status))
        return cls(
            subject, cohort.arm, cohort.row_weight, cohort.entry, cohort.time, status, status > 0
        )

    def where(self, chosen: Bool[np.ndarray, " spell"]) -> "Spells":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        return Spells(*(None if array is None else array.take(rows) for array in self))

    def with_weight(self) -> "Spells":
        return self.where(self.weight > 0)

    @property
    def is_first(self) -> Bool[np.ndarray, " spell"]:
        return np.append(True, self.subject[1:] != self.subject[:-1])

    @property
    def is_last(self) -> Bool[np.ndarray, " spell"]:
        return np.append(self.subject[1:] != self.subject[:-1], True)


class Jumps(NamedTuple):
    """Some spells at each time at which one of them ends in an event."""

    time: Times
    n_events: Times
    events: Times
    at_risk: Times

    @classmethod
    def of(cls, spells: Spells, failed: Bool[np.ndarray, " spell"] | None = None) -> "Jumps":
        failed = spells.status > 0 if failed is None else failed
        time, place, number = np.unique(
            spells.exit[failed], return_inverse=True, return_counts=True
        )
        events = np.bincount(place, spells.weight[failed], len(time))
        return cls(time, number, events, np.maximum(sum_at_risk(spells, time, 1), events))

    @property
    def hazard(self) -> Times:
        return self.events / self.at_risk

    @property
    def survival(self) -> Times:
        """The product-limit estimate."""
        return np.cumprod(1 - self.hazard)


def sum_at_risk(spells: Spells, times: Times, power: int) -> Times:
    """At some sorted times, of a power of the weights. Whoever enters at 0 is at risk at 0."""
    values = spells.weight**power
    staying = sum_from(spells.exit, values, times)
    if spells.entry is None:
        return staying
    return staying - sum_from(spells.entry, values * (spells.entry > 0), times)


def sum_from(when: Any, values: Any, times: Any) -> Times:
    """For each of some times, which NumPy needs in order, the sum of the values at or after it."""
    if namespace(when, values, times) is jnp:
        if len(times) <= _FEW_TIMES:
            return (when[None] >= times[:, None]).astype(float) @ values
        ordered = jnp.sort(times)
        between = sum_into(len(times) + 1, search(ordered, when, "right"), values)[1:]
        return recurrence(jnp.ones(len(times)), between, reverse=True)[search(ordered, times)]
    if not len(times):
        return np.zeros(0)
    # Times are often early ones, and most rows then need no search.
    late = when >= times[-1]
    place = np.searchsorted(times, when[~late], side="right")
    binned = np.bincount(place, values[~late], len(times) + 1).astype(float)
    binned[-1] = np.einsum("i,i", values, late)
    return binned[:0:-1].cumsum()[::-1]


def sweeps_precisely(spells: Spells, n_arms: int) -> bool:
    """Whether running sums of squares keep their digits when late entrants are taken from them."""
    for arm in range(n_arms):
        own = spells.where(spells.arm == arm)
        assert own.entry is not None
        jumps = Jumps.of(own)
        anyone_left = sum_at_risk(own, jumps.time, 0) > jumps.n_events
        smallest = np.where(anyone_left, jumps.at_risk - jumps.events, jumps.events)
        if np.any(sum_from(own.entry, own.weight**2, jumps.time) > _SWEEP_RANGE * smallest**2):
            return False
    return True


def number_followed(
    spells: Spells,
    times: Times,
    survival: Times,
    excess: Float[Any, " curve"],
    are_clones: bool = False,
) -> Float[Any, "curve time"]:
    """How many subjects of typical weight, all followed, would leave one arm's weight at risk.

    It is at least 1, and at most what the arm's whole weight allows. The times are within its
    follow-up, and `survival` is that just before them. The typical weight is that of the subjects
    whose fate is known, or may yet be, times the `excess_weight` of each curve. A clone's weight
    grows from row to row, so its later rows are left out.
    """
    xp = namespace(spells.weight)
    is_final = slice(None) if spells.state is None else spells.is_last
    known_until = xp.where(spells.is_absorbed, np.inf, spells.exit)[is_final]
    weight = spells.weight[is_final]
    weights, squares = (sum_from(known_until, each, times) for each in (weight, weight**2))
    if are_clones and spells.entry is not None:
        later = weight * (spells.entry > 0)
        weights = weights - sum_from(spells.entry, later, times)
        squares = squares - sum_from(spells.entry, later**2, times)
    followed = xp.minimum(
        sum_at_risk(spells, times, 1) / xp.maximum(survival, 1e-100), weight.sum()
    )
    return xp.maximum(followed[None] / xp.outer(excess, squares / weights), 1)


def event_counts(
    quantity: Quantity, cohort: Cohort, scores: Float[Array, "subject arm"] | None, points: Points
) -> tuple[Int[Array, "arm curve time"], Float[Array, "arm curve time"]]:
    """The events so far and the `number_followed`, in JAX, for a weighted cohort."""
    timeline, spells, causes = cohort.timeline, Spells.of(cohort), np.arange(1, cohort.n_causes + 1)
    had_event = spells.status[None] == causes[:, None] if quantity.axis else spells.status[None] > 0
    events = timeline.sum_at_exit(1.0 * (had_event & cohort.has_weight[None]))
    kept = hazards(count(timeline, spells.weight, cohort.n_causes))[1]
    survival = (
        jnp.ones_like(kept) if quantity.scale == "hazard" else running_product(timeline, kept)
    )

    def in_arm(arm: Array, excess: Float[Array, " curve"]) -> Float[Array, "curve time"]:
        own = spells._replace(weight=jnp.where(spells.arm == arm, spells.weight, 0))
        times = jnp.minimum(points.time, jnp.max(jnp.where(own.weight > 0, own.exit, 0)))
        before = survival[search(timeline.times_of(arm), times) - 1]
        return number_followed(own, times, before, excess)

    excess = excess_weight(spells.weight, spells.arm, cohort.n_arms, scores, had_event)
    followed = jax.vmap(in_arm)(jnp.arange(cohort.n_arms), excess)
    return read(running_sum(timeline, events), points).astype(jnp.int32), followed


def null_covariance(
    spells: Spells, scores: Float[Any, "subject arm"] | None, data: AnyCohort, horizon: Any
) -> Float[Any, "cause arm arm"]:
    """Of the areas up to a horizon or, with None, of the log-rank test, if the arms are alike.

    It is 0 for a cause of which every arm has had many events. In NumPy or in JAX.
    """
    xp, causes = namespace(spells.weight), np.arange(1, data.n_ends + 1)
    in_arm = (spells.arm[None] == np.arange(data.n_arms)[:, None]) & (spells.weight > 0)[None]
    had_event = spells.status[None] == causes[:, None]
    ends = had_event & (spells.exit <= (np.inf if horizon is None else horizon))[None]
    is_few = xp.min(xp.sum(ends[:, None] & in_arm[None], axis=2), axis=1) < FEW_EVENTS
    if xp is np and not is_few.any():
        return np.zeros((len(causes), data.n_arms, data.n_arms))
    # Tied events go to the first of their times, and the other times have a hazard of 0.
    time = xp.sort(xp.where(ends.any(axis=0), spells.exit, np.inf))
    place = xp.minimum(xp.searchsorted(time, spells.exit), len(time) - 1)
    weight = xp.where(in_arm, spells.weight[None], 0)
    at_risk, squares = (
        xp.stack([sum_at_risk(spells._replace(weight=own), time, power) for own in weight])
        for power in (1, 2)
    )
    # An arm counts by its effective size. By its weight, 20 subjects could count as 1,000 do.
    worth = weight.sum(axis=1) / xp.sum(weight**2, axis=1)
    events = sum_into(len(time), place, xp.where(ends, (worth @ weight)[None], 0))
    hazard = events / xp.maximum(worth @ at_risk, xp.maximum(events.sum(axis=0), 1e-300))[None]
    own_scores = None if scores is None else scores[spells.subject]
    excess = excess_weight(spells.weight, spells.arm, data.n_arms, own_scores, had_event)

    def of_cause(cause: int) -> Float[Any, "arm arm"]:
        inflated = squares * excess[:, cause, None]
        pooled = UnderNull(time, hazard[cause], hazard.sum(axis=0), at_risk, inflated)
        return of_log_rank(pooled) if horizon is None else of_time_lost(pooled, horizon)

    return xp.where(is_few[:, None, None], xp.stack([of_cause(j) for j in range(len(causes))]), 0)
