"""What compares the arms at each event: the log-rank statistic, and hazard ratios.

A hazard ratio is the root of a weighted Cox score that has treatment as its only covariate. With
Breslow's ties, the score of a cause's log hazard b in an arm is its observed less its
expected weighted events. At 0, that is the log-rank statistic.

    share[a, k] = at_risk[a, k] exp(b[a]) / the sum of that over the arms
    score[a]    = sum over times k of  events[a, k] - share[a, k] * all arms' events[k]

The two kinds differ only in who is at risk, and Efron's ties only in what counts as a time. A
period has the sum over its own times.

The root is infinite when an arm has no events while the others are at risk. The arms then fall into
ranked groups, and at that limit each group's events concern its own arms alone. So the score is
solved within groups, and the rank gives the sign of the infinities between them.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import count_up_to, recurrence, running_count, safe_divide, shift, sum_leading
from jaxipw.core._registry import Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Counts, Points, build_timeline, count
from jaxipw.core.estimators._nelson_aalen import Curves
from jaxipw.models import Matrix, Vector, differentiable_root, newton

ByArm = Float[Array, "arm slot"]
Tied = Int[Array, " slot"]

TIES = ("breslow", "efron")
_SETTLED = 1e-9  # a step in the log ratios, which is still taken


class RiskSets(NamedTuple):
    """Those of every arm, on one timeline."""

    events: Float[Array, "arm cause slot"]
    survivors: Float[Array, "arm slot"]
    at_risk: Float[Array, "arm slot"]
    n_tied: Int[Array, "cause slot"]  # the rows with weight, of any arm, that have those events
    time: Float[Array, " slot"]


def risk_sets(cohort: Cohort, every_time: bool = False) -> RiskSets:
    """With `every_time`, censoring times get slots too."""
    weight, everyone = cohort.row_weight, jnp.zeros_like(cohort.arm)
    pooled = build_timeline(
        cohort.time, cohort.timeline.status, everyone, 1, cohort.entry, every_time=every_time
    )

    def in_arm(arm: Array) -> Counts:
        return count(pooled, jnp.where(cohort.arm == arm, weight, 0), cohort.n_causes)

    events, survivors = jax.vmap(in_arm)(jnp.arange(cohort.n_arms))
    n_tied = count(pooled, cohort.has_weight.astype(float), cohort.n_causes).events.astype(int)
    return RiskSets(events, survivors, survivors + jnp.sum(events, axis=1), n_tied, pooled.time)


def observed_minus_expected(curves: Curves, points: Points) -> Float[Array, "arm cause 1"]:
    """Over all of follow-up, whatever the points."""
    assert curves.cohort is not None
    events, _, at_risk, *_ = risk_sets(curves.cohort)
    hazard = safe_divide(jnp.sum(events, axis=0), jnp.sum(at_risk, axis=0)[None])
    return jnp.sum(events - at_risk[:, None] * hazard[None], axis=-1, keepdims=True)


LOG_RANK = register(
    Quantity(
        "log_rank",
        "Log-rank statistic",
        observed_minus_expected,
        is_curve=False,
        with_censoring=False,
    )
)


@dataclass(frozen=True)
class LogHazardRatio:
    """Whatever the points. With `cuts`, each cause has a curve for each period between them."""

    is_subdistribution: bool
    reference: int = 0
    ties: str = "breslow"
    cuts: tuple[float, ...] = ()

    def __call__(self, curves: Curves, points: Points) -> Float[Array, "arm cause 1"]:
        assert curves.cohort is not None
        counts = risk_sets(curves.cohort, every_time=self.is_subdistribution)
        at_risk = jnp.broadcast_to(counts.at_risk[:, None], counts.events.shape)
        if self.is_subdistribution:
            at_risk += _lingering(counts)
        period = sum((counts.time > cut for cut in self.cuts), jnp.zeros(len(counts.time), int))

        def in_period(number: Array) -> Float[Array, "arm cause"]:
            is_own = (period == number)[None]
            events, n_tied = jnp.where(is_own[None], counts.events, 0), counts.n_tied * is_own
            return jax.vmap(self._of_cause, (1, 1, 0), 1)(events, at_risk, n_tied)

        found = jax.vmap(in_period, 0, -1)(jnp.arange(len(self.cuts) + 1))
        return found.reshape(len(found), -1, 1)

    def _of_cause(self, events: ByArm, at_risk: ByArm, n_tied: Tied) -> Float[Array, " arm"]:
        outranks = _outranks(events > 0, at_risk > 0)
        if self.ties == "efron":
            events, at_risk = _one_at_a_time(events, at_risk, n_tied)
        log_hazard = _root(events, at_risk, outranks & outranks.T)
        above, below = outranks[:, self.reference], outranks[self.reference]
        finite = log_hazard - log_hazard[self.reference]
        return jnp.select([above & below, above, below], [finite, jnp.inf, -jnp.inf], jnp.nan)


def _lingering(counts: RiskSets) -> Float[Array, "arm cause slot"]:
    """Those who had another cause. Their weight fades as their arm is censored (Fine and Gray)."""
    uncensored = jnp.where(
        counts.survivors > 0, safe_divide(shift(counts.at_risk, -1), counts.survivors), 1
    )[:, None]
    others = jnp.einsum("jc,ack->ajk", 1 - jnp.eye(counts.events.shape[1]), counts.events)
    return shift(recurrence(uncensored, uncensored * others), 1)


def _one_at_a_time(events: ByArm, at_risk: ByArm, n_tied: Tied) -> tuple[ByArm, ByArm]:
    """Efron's ties: d tied events take d steps, at each of which a d-th of their weight fails."""
    through, step = running_count(n_tied), jnp.arange(len(n_tied))  # no fewer slots than events
    slot = jnp.minimum(count_up_to(through, step), len(step) - 1)
    part = (
        jnp.where(step < through[-1], 1 / jnp.maximum(n_tied[slot], 1), 0)[None] * events[:, slot]
    )
    steps_before = (step - (through - n_tied)[slot]).astype(float)
    return part, at_risk[:, slot] - steps_before[None] * part


def _outranks(
    has_event: Bool[Array, "arm slot"], is_at_risk: Bool[Array, "arm slot"]
) -> Bool[Array, "arm arm"]:
    """Whether an arm has an event while another is at risk, or a chain of such arms links them."""
    linked = (1.0 * has_event @ (1.0 * is_at_risk).T > 0) | jnp.eye(len(has_event), dtype=bool)
    for _ in range((len(linked) - 2).bit_length()):
        linked = 1.0 * linked @ (1.0 * linked) > 0
    return linked


def _root(events: ByArm, at_risk: ByArm, is_grouped: Bool[Array, "arm arm"]) -> Vector:
    """Log hazards that are 0 in each group's arm with the most events. NaN if there is no root."""
    at_risk = jnp.where(1.0 * is_grouped @ events > 0, at_risk, 0)
    leader = jnp.argmax(jnp.where(is_grouped, jnp.sum(events, axis=1)[None], -1), axis=1)
    is_free = leader != jnp.arange(len(events))

    def system(log_hazard: Vector, events: ByArm, at_risk: ByArm) -> tuple[Vector, Matrix]:
        risk = at_risk * jnp.exp(log_hazard)[:, None]
        share = safe_divide(risk, sum_leading(risk)[None])
        expected = share * sum_leading(events)[None]
        information = jnp.diag(jnp.sum(expected, axis=1)) - expected @ share.T
        return (
            jnp.where(is_free, jnp.sum(expected - events, axis=1), log_hazard),
            jnp.where(is_free[:, None] & is_free[None], information, jnp.eye(len(events))),
        )

    fixed = jax.lax.stop_gradient((events, at_risk))
    root = newton(
        lambda log_hazard: system(log_hazard, *fixed),
        jnp.zeros(len(events)),
        settled=lambda _, step: jnp.max(jnp.abs(step)) < _SETTLED,
    )
    moved = differentiable_root(lambda point: system(point, events, at_risk)[0], root.value)
    return jnp.where(root.converged, moved, jnp.nan)


HAZARD_RATIOS = {
    kind: register(
        Quantity(
            f"{kind} hazard ratio",
            f"{kind.capitalize()} hazard ratio",
            LogHazardRatio(is_subdistribution),
            is_curve=False,
            is_finite=False,
            with_censoring=False,
            with_entry=not is_subdistribution,
        )
    )
    for kind, is_subdistribution in [("cause-specific", False), ("subdistribution", True)]
}


@cache
def hazard_ratio_against(kind: str, reference: int, ties: str, cuts: tuple[float, ...]) -> Quantity:
    """An entry of its own, since two infinite ratios to the first arm do not give their ratio."""
    usual = HAZARD_RATIOS[kind]
    assert isinstance(usual.function, LogHazardRatio)
    function = replace(usual.function, reference=reference, ties=ties, cuts=cuts)
    if function == usual.function:
        return usual
    return replace(usual, name=f"{usual.name} ({ties}, arm {reference}, {cuts})", function=function)
