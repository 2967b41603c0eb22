"""Counting processes weighted by the inverse probability of remaining uncensored.

With L the baseline hazard of censoring and r a relative risk, the weight that survives time t is

    sum of w exp(L(t) r) = sum over m of L(t)**m times (sum of w r**m / m!),

over those who leave later. The inner sums run backward through the subjects, so the cost is linear.
Subjects are taken in blocks: pairs within a block directly, and all later blocks by the series, in
units of the block's last L. All terms are then positive and none exceeds the total, so nothing
cancels or overflows. They are added until the rest is below rounding error.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxipw._backend import (
    SMALL,
    by_platform,
    in_any_lane,
    recurrence,
    safe_divide,
    shift,
    usual_rules,
)
from jaxipw.core._models import censoring_model
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Counts, count, previous, running_sum, sum_into

Blocks = Shaped[Array, "block subject"]
Columns = Float[Array, "block column subject"]

_LARGEST_EXPONENT = 200.0  # keeps a row of weight zero finite, wherever that row lies
_BLOCK, _BLOCKS_AT_ONCE = 32, 32
_POWERS = np.arange(336.0).reshape(-1, 48)  # in groups, enough for that exponent
_LOG_FACTORIALS = np.vectorize(math.lgamma)(_POWERS + 1)
_LOG_ROUNDING = math.log(1e-16)
_TINY = 1e-300


def censoring_exposure(cohort: Cohort) -> tuple[Float[Array, " slot"], Float[Array, " subject"]]:
    """The baseline hazard of censoring before each slot, and each subject's relative risk."""
    cox = cohort.cox["censoring"]
    baseline = previous(cohort.timeline, running_sum(cohort.timeline, cox.baseline[0]))
    return baseline, censoring_model(cohort).own_risk(cox.coefficients)[0]


def inverse_probability(baseline: Array, risk: Array) -> Array:
    return jnp.exp(jnp.minimum(baseline * risk, _LARGEST_EXPONENT))


def final_censoring_weight(cohort: Cohort) -> Float[Array, " subject"]:
    """Each subject's largest censoring weight, which is the one at their exit."""
    baseline, risk = censoring_exposure(cohort)
    return inverse_probability(baseline[cohort.timeline.exit], risk)


def chance_of_staying(cohort: Cohort) -> Float[Array, " subject"]:
    """Through the time at which each subject left, had they been at risk of censoring then."""
    jump = cohort.cox["censoring"].baseline[0, cohort.timeline.exit]
    return 1 / inverse_probability(jump, censoring_exposure(cohort)[1])


def count_uncensored(cohort: Cohort, weight: Float[Array, " subject"]) -> Counts:
    timeline = cohort.timeline
    baseline, risk = censoring_exposure(cohort)
    events = count(timeline, weight * final_censoring_weight(cohort), cohort.n_causes).events
    rows = jnp.arange(len(weight))
    place = 2 * timeline.exit.astype(int) + (timeline.status == 0)  # in a tie, events first
    order = jnp.sort(place * len(rows) + rows, stable=False) % len(rows)  # a quicker `argsort`
    slot, had_event = timeline.exit[order], timeline.status[order] > 0
    most = _LARGEST_EXPONENT / jnp.maximum(baseline[slot], 1e-100)
    queue = timeline.stratum[slot], baseline[slot], jnp.minimum(risk[order], most), weight[order]
    later = _later(*map(_in_blocks, queue)).ravel()[: len(slot)]
    # Those who survive a slot come after its last event. Without an event they are not needed.
    is_last = had_event & ~(shift(had_event, -1) & (shift(slot, -1) == slot))
    return Counts(events, sum_into(len(baseline), slot, jnp.where(is_last, later, 0)))


def _in_blocks(values: Shaped[Array, " subject"]) -> Blocks:
    return jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)


@jax.custom_jvp
def _later(arm: Blocks, baseline: Blocks, risk: Blocks, weight: Blocks) -> Blocks:
    """At each subject's exit, the inflated weight of all who come later in the same arm."""
    return _inflated_sum(arm, baseline, risk, weight[:, None])[:, 0]


@_later.defjvp
@usual_rules()
def _later_jvp(primals: tuple[Blocks, ...], tangents: tuple[Blocks, ...]) -> tuple[Blocks, Blocks]:
    # The product rule, so that no derivative passes through the powers.
    (arm, baseline, risk, weight), (_, d_baseline, d_risk, d_weight) = primals, tangents

    def inflated_sum(*columns: Blocks) -> tuple[Blocks, ...]:
        return jnp.unstack(_inflated_sum(arm, baseline, risk, jnp.stack(columns, axis=1)), axis=1)

    value, slope = inflated_sum(weight, weight * risk)
    by_weight, by_risk = inflated_sum(d_weight, weight * d_risk)
    return value, by_weight + baseline * by_risk + d_baseline * slope


def _inflated_sum(arm: Blocks, baseline: Blocks, risk: Blocks, values: Columns) -> Columns:
    place = np.arange(_BLOCK)
    is_pair = (arm[:, :, None] == arm[:, None]) & (place[:, None] < place)[None]
    near = jnp.where(is_pair, inverse_probability(baseline[:, :, None], risk[:, None]), 0)

    # A block's series is for the arm that it ends in, and holds that arm's later blocks.
    last_arm, unit = arm[:, -1], baseline[:, -1]
    gives, takes = arm == shift(last_arm, 1)[:, None], arm == last_arm[:, None]
    exponent = jnp.where(gives, shift(unit, 1)[:, None] * risk, 0)
    goes_on = last_arm == shift(last_arm, -1)
    logs = _log(exponent), _log(safe_divide(baseline, unit[:, None]))
    log_step, given = _log(safe_divide(unit, shift(unit, -1))), jnp.where(gives[:, None], values, 0)

    def add_terms(sums: Columns, m: Array, log_factorial: Array) -> Columns:
        def moments_of(log_base: Array, given: Array) -> Float[Array, "block column m"]:
            powers = jnp.exp(m[None, None] * log_base[..., None] - log_factorial[None, None])
            return given @ powers

        def series(log_base: Array, moments: Array) -> Columns:
            return moments @ jnp.exp(m[None, :, None] * log_base[:, None])

        moments = shift(jnp.moveaxis(_in_cache(moments_of, logs[0], given), 0, -1), -1)
        factor = jnp.where(goes_on[None], jnp.exp(m[:, None] * log_step[None]), 0)
        later = jnp.moveaxis(recurrence(factor, moments, reverse=True), -1, 0)
        return sums + jnp.where(takes[:, None], _in_cache(series, logs[1], later), 0)

    def add_if_needed(sums: Columns, group: tuple[Any, ...]) -> tuple[Columns, None]:
        # A derivative pass finds the powers again, which is quicker than fetching them.
        added = jax.lax.cond(group[0], jax.checkpoint(add_terms), lambda x, *_: x, sums, *group[1:])
        return added, None

    groups = _needed(jax.lax.stop_gradient(jnp.max(exponent))), _POWERS, _LOG_FACTORIALS
    return jax.lax.scan(add_if_needed, jnp.einsum("bij,bcj->bci", near, values), groups)[0]


def _log(values: Array) -> Array:
    return jnp.log(jnp.maximum(values, _TINY))


def _in_cache(function: Callable[..., Array], *arrays: Float[Array, "block ..."]) -> Array:
    """On a CPU, a few blocks at a time if there are many."""
    size = math.gcd(len(arrays[0]), _BLOCKS_AT_ONCE)
    if len(arrays[0]) * _BLOCK <= SMALL:
        return function(*arrays)

    def in_turn() -> Array:
        parts = [each.reshape(-1, size, *each.shape[1:]) for each in arrays]
        found = jax.lax.map(jax.checkpoint(lambda part: function(*part)), parts)
        return found.reshape(-1, *found.shape[2:])

    return by_platform(in_turn, lambda: function(*arrays))


def _needed(largest: Float[Array, ""]) -> Bool[Array, " group"]:
    """As a share of `exp(x)`, the terms from m on are the tail of a Poisson law of mean x."""
    first, mean = _POWERS[:, 0], jnp.maximum(largest, _TINY)
    log_share = first * jnp.log(mean) - mean - _LOG_FACTORIALS[:, 0]
    return in_any_lane(~((first > mean) & (log_share < _LOG_ROUNDING)))
