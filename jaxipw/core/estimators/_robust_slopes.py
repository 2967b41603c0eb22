"""The derivative of the doubly robust means in all of their models, at every time at once.

This is a derived shortcut, tested against autodiff, which would pass through every pair of a
subject and a slot once for each estimate. Say that a subject's term gains `e[c]` of each cause at
slot k. That leaves `sum(e)` less for the hazard models to fill in, so at a later time t

    change in F[c](t) = e[c] - sum(e) (H[c](k) - H[c](t)) / S(k),

where S is the subject's modelled survival and H their modelled incidence yet to come. That is a
short sum of products `basis(t) * load(k)`. Summed over slots it gives the slopes in the subject's
own risks and weight, and summed over subjects those in the baseline hazards.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._backend import ACCELERATOR_NUMBERS, by_platform, safe_divide, shift, sum_leading
from jaxipw.core._timeline import (
    Points,
    previous,
    read,
    remaining_sum,
    running_product,
    running_sum,
)
from jaxipw.core.estimators._robust_terms import RobustModels, TermInputs

Means = Float[Array, "arm cause time"]

_IN_CACHE = 32  # subjects at a time
_LEAST_STEP = 1e-13  # of survival, so that what follows a certain event can still be divided out
_LEAST_SURVIVAL = 1e-280


class Slopes(NamedTuple):
    """A source is each cause's hazard and, last, the inflated weight."""

    of_slots: Float[Array, "arm cause time source slot"]  # in the baselines, and the exposure
    of_risks: Float[Array, "subject source arm cause time"]  # the last is that of censoring
    of_weight: Float[Array, "subject arm cause time"]  # in its logarithm
    of_mass: Float[Array, "subject arm cause time"]

    def terms(self, subjects: TermInputs) -> Float[Array, "subject arm cause time"]:
        return self.of_weight + subjects.mass[:, None, None, None] * self.of_mass

    def change(
        self, models: RobustModels, moved: RobustModels, share: Array, d_share: Array
    ) -> Means:
        """Of the means, as the models and the shares move by so much."""
        subjects, d = models.subjects, moved.subjects
        d_slots = jnp.concatenate([moved.baseline, moved.exposure[None]])
        d_censoring = jnp.broadcast_to(d.censoring_risk, (1, *d.risk.shape[1:]))
        d_risks = jnp.concatenate([d.risk, d_censoring]) * share[None, None]
        return (
            jnp.einsum("actsk,sk->act", self.of_slots, d_slots)
            + jnp.einsum("isact,sai->act", self.of_risks, d_risks)
            + jnp.tensordot(share * safe_divide(d.weight, subjects.weight), self.of_weight, 1)
            + jnp.tensordot(share * d.mass, self.of_mass, 1)
            + jnp.tensordot(d_share, self.terms(subjects), 1)
        )


def slopes(
    models: RobustModels, share: Float[Array, " subject"], points: Points, is_area: bool
) -> Slopes:
    most = max(ACCELERATOR_NUMBERS // (4 * models.baseline.size), 1)
    sizes = (min(size, len(share)) for size in (_IN_CACHE, most))
    return by_platform(*(partial(_in_batches, models, share, points, is_area, x) for x in sizes))


def _in_batches(
    models: RobustModels, share: Array, points: Points, is_area: bool, size: int
) -> Slopes:
    count, slots = len(share), jnp.arange(len(models.exposure))
    index = jnp.arange(-(-count // size) * size).reshape(-1, size)

    def add(of_slots: Array, index: Array) -> tuple[Array, tuple[Array, ...]]:
        some = jax.tree.map(lambda x: x[..., jnp.minimum(index, count - 1)], models.subjects)
        own, pairs = jax.vmap(partial(_of_subject, models, points, is_area), -1)(some)
        weight = jnp.where(index < count, share[index], 0)
        for basis, load in pairs:
            basis *= weight[:, None, None, None]
            if load.ndim == 3:
                of_slots += jnp.tensordot(basis, load, (0, 0))
            else:  # a cause at a time, since XLA would transpose the loads to batch them
                each = (
                    jnp.tensordot(basis[:, :, c], load[:, :, c], (0, 0)) for c in range(n_causes)
                )
                of_slots += jnp.stack(list(each), axis=1)
        return of_slots, own

    n_causes, (n_arms, n_times) = len(models.baseline), points.slot.shape
    of_slots, own = jax.lax.scan(
        add, jnp.zeros((n_arms, n_causes, n_times, n_causes + 1, len(slots))), index
    )
    in_arm = models.timeline.stratum[None] == jnp.arange(n_arms)[:, None]
    is_past = in_arm[:, None] & (slots[None, None] <= points.slot[:, :, None])
    of_slots = jnp.where(is_past[:, None, :, None], of_slots, 0)
    return Slopes._make([of_slots, *(x.reshape(-1, *x.shape[2:])[:count] for x in own)])


def _of_subject(
    models: RobustModels, points: Points, is_area: bool, subject: TermInputs
) -> tuple[tuple[Array, ...], list[tuple[Array, Array]]]:
    """Their own slopes, and the pairs of a basis and a load that they add to those of the slots."""
    timeline, course = models.timeline, models.course(subject)
    hazard, total = course.hazard, sum_leading(course.modelled)
    survival = running_product(timeline, jnp.maximum(1 - sum(hazard), _LEAST_STEP))
    to_come = _later(models, previous(timeline, survival)[None] * hazard)

    # What a unit of each source adds to each cause.
    direction = jnp.eye(len(hazard))[:, :, None] - (hazard * (total > 1)[None])[None]
    of_hazards = direction * (course.unobserved / jnp.maximum(total, 1))[None, None]
    residual = course.events - course.at_risk[None] * hazard
    gains = jnp.concatenate([of_hazards, residual[None]])
    taken = jnp.concatenate(
        [
            jnp.where(total > 1, 0, course.unobserved)[None].repeat(len(hazard), 0),
            sum_leading(residual)[None],
        ]
    )
    taken /= jnp.maximum(survival, _LEAST_SURVIVAL)[None]
    kept = gains - taken[:, None] * to_come[None]

    at_points, at_start = read(to_come, points), read(to_come, _starts(models, points))
    ones = jnp.ones_like(at_points)
    pairs, of_mass = [(ones, kept), (at_points, taken)], at_start - at_points
    if is_area:  # the same, integrated from the slot to the time
        time = jnp.maximum(timeline.time, 0)
        gap = jnp.where(shift(~timeline.opens, -1), shift(time, -1) - time, 0)
        tail = remaining_sum(timeline, to_come * gap[None])
        since = (points.time[None] - read(time, points))[:, None]
        tail_then, elapsed = read(tail, points) - at_points * since, ones * points.time[None, None]
        fixed = taken[:, None] * tail[None] - kept * time[None, None]
        pairs = [(elapsed, kept), (ones, fixed), (-tail_then, taken)]
        of_mass = at_start * elapsed - read(tail, _starts(models, points)) + tail_then

    def over_slots(scale: Float[Array, "source slot"], sources: slice) -> Array:
        total = jnp.zeros(())
        for basis, load in pairs:
            load = load[sources, None] if load.ndim == 2 else load[sources]
            total += basis[:, None] * read(running_sum(timeline, load * scale[:, None]), points)
        return total.swapaxes(0, 1)

    of_risks = over_slots(jnp.concatenate([models.baseline, models.exposure[None]]), slice(None))
    of_weight = over_slots(jnp.ones((1, 1)), slice(-1, None))[0]
    censoring = jnp.broadcast_to(subject.censoring_risk, (1, len(total)))
    risks = jnp.concatenate([subject.risk[:, models.arm_of_slot], censoring])
    by_slot = [
        (basis, load * (risks if load.ndim == 2 else risks[:, None])) for basis, load in pairs
    ]
    return (of_risks, of_weight, of_mass), by_slot


def _later(models: RobustModels, values: Float[Array, "cause slot"]) -> Float[Array, "cause slot"]:
    """The sum over an arm's slots after each one."""
    return remaining_sum(
        models.timeline, shift(jnp.where(models.timeline.opens[None], 0, values), -1)
    )


def _starts(models: RobustModels, points: Points) -> Points:
    arms = jnp.arange(len(points.slot))[:, None]
    openings = jnp.sum(models.timeline.stratum[None] < arms, axis=1, keepdims=True)
    return Points(jnp.zeros(1), openings)
