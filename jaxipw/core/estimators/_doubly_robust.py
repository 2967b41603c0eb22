"""The doubly robust estimator: a weighted mean of one term for each subject.

A subject's term is an incidence curve of their own. At each slot it gains the subject's observed
event, at its inflated weight. The hazard models fill in for the rest of the subject's mass that is
still free of events but is not seen to be at risk.

The derivative of the means in all of their models is a derived shortcut, tested against autodiff,
which would pass through every pair of a subject and a slot once for each estimate. Say that a
subject's term gains `e[c]` of each cause at slot k. That leaves `sum(e)` less for the hazard models
to fill in, so at a later time t

    change in F[c](t) = e[c] - sum(e) (H[c](k) - H[c](t)) / S(k),

where S is the subject's modelled survival and H their modelled incidence yet to come. That is a
short sum of products `basis(t) * load(k)`. Summed over slots it gives the slopes in the subject's
own risks and weight, and summed over subjects those in the baseline hazards.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxipw._backend import (
    ACCELERATOR_NUMBERS,
    batch_size,
    by_platform,
    map_in_batches,
    recurrence,
    safe_divide,
    shift,
    sum_leading,
    usual_rules,
)
from jaxipw.core._models import outcome_model
from jaxipw.core._registry import Estimates, Quantity
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import (
    Points,
    Timeline,
    previous,
    read,
    read_integral,
    remaining_sum,
    running_product,
    running_sum,
)
from jaxipw.core.estimators._censoring import censoring_exposure, inverse_probability

Terms = Float[Array, "arm cause subject"]
AtATime = Callable[[Array, Terms, Terms | None], PyTree]  # of it, the incidence, and its area

_CERTAIN = 1e100  # a jump in a hazard, which is scaled down to 1 but must first be finite

_Means = tuple[Estimates, Estimates | None]  # of the incidence, and the area under it

Means = Float[Array, "arm cause time"]

_IN_CACHE = 32  # subjects at a time
_LEAST_STEP = 1e-13  # of survival, so that what follows a certain event can still be divided out
_LEAST_SURVIVAL = 1e-280


class TermInputs(NamedTuple):
    """What the terms need to know of a subject. Subjects are on the last axis, if there is one."""

    mass: Array
    arm: Array
    weight: Array
    exit: Array
    failed: Bool[Array, "cause ..."]
    risk: Float[Array, "cause arm ..."]
    censoring_risk: Array

    def seen(self, arm: Any, slot: Array, exposure: Array, modelled: Array) -> tuple[Array, ...]:
        """At a slot: the model's hazards, the inflated weight at risk, and that of any event."""
        hazard = jnp.minimum(modelled, _CERTAIN)
        hazard /= jnp.maximum(sum(hazard), 1)[None]
        inflated = self.weight * inverse_probability(exposure, self.censoring_risk)
        at_risk = jnp.where((self.arm == arm) & (slot <= self.exit), inflated, 0)
        failed = self.failed.reshape(len(hazard), -1) & (slot == self.exit)[None]
        return hazard, at_risk, jnp.where(failed, at_risk[None], 0)


class Course(NamedTuple):
    """One subject at every slot."""

    modelled: Float[Array, "cause slot"]
    hazard: Float[Array, "cause slot"]  # the same, scaled down where it sums past 1
    at_risk: Float[Array, " slot"]
    events: Float[Array, "cause slot"]
    unobserved: Float[Array, " slot"]


class RobustModels(NamedTuple):
    """All that the terms are made of."""

    timeline: Timeline
    baseline: Float[Array, "cause slot"]
    exposure: Float[Array, " slot"]  # to censoring
    subjects: TermInputs

    @classmethod
    def of(cls, cohort: Cohort) -> "RobustModels":
        timeline, outcome, model = (
            cohort.timeline,
            cohort.cox["outcome"],
            outcome_model(cohort),
        )
        exposure, censoring_risk = censoring_exposure(cohort)
        assert cohort.population is not None
        assert cohort.factor is not None
        subjects = TermInputs(
            mass=cohort.population,
            arm=cohort.arm,
            weight=cohort.factor,
            exit=timeline.exit,
            failed=model.failed,
            risk=model.risk_in_each_arm(outcome.coefficients),
            censoring_risk=censoring_risk,
        )
        return cls(timeline, outcome.baseline, exposure, subjects)

    @property
    def arm_of_slot(self) -> Array:
        return jnp.minimum(self.timeline.stratum, self.subjects.risk.shape[1] - 1)

    def course(self, subject: TermInputs) -> Course:
        timeline, arm = self.timeline, self.arm_of_slot
        modelled = self.baseline * subject.risk[:, arm]
        hazard, at_risk, events = subject.seen(arm, jnp.arange(len(arm)), self.exposure, modelled)
        factor = jnp.where(timeline.opens, 0, 1 - sum(hazard))
        term = jnp.where(timeline.opens, subject.mass, at_risk * sum(hazard) - sum(events))
        unobserved = previous(timeline, recurrence(factor, term)) - at_risk
        return Course(modelled, hazard, at_risk, events, unobserved)


def each_time(models: RobustModels, points: Points, with_area: bool, summarise: AtATime) -> PyTree:
    """Apply `summarise` to the terms at each time. Time becomes the last axis."""
    forms = (partial(form, models, points, with_area, summarise) for form in (_in_turn, _at_once))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), by_platform(*forms))


def _at_once(models: RobustModels, points: Points, with_area: bool, summarise: AtATime) -> PyTree:
    """Each subject's curves as recurrences along the timeline, in batches that fit in memory."""
    timeline, subjects = (
        models.timeline,
        jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), models.subjects),
    )

    def of_subject(points: Points, subject: TermInputs) -> tuple[Array, Array | None]:
        course = models.course(subject)
        incidence = running_sum(timeline, course.events + course.unobserved[None] * course.hazard)
        area = read_integral(timeline, incidence, points) if with_area else None
        return read(incidence, points), area

    def at_some(points: Points) -> PyTree:
        # The courses do not depend on the points. Autodiff would move them out of the loop over
        # points, and store them all, if the barrier did not tie them to it.
        points, tied = jax.lax.optimization_barrier((points, subjects))
        curves = map_in_batches(partial(of_subject, points), tied, models.baseline.size)
        return jax.vmap(summarise)(
            points.time, *jax.tree.map(lambda x: x.transpose(3, 1, 2, 0), curves)
        )

    n_times, numbers = len(points.time), subjects.risk.size
    size = min(max(4 * ACCELERATOR_NUMBERS // numbers, 1), n_times)
    index = np.resize(np.arange(n_times), (-(-n_times // size), size))
    found = jax.lax.map(at_some, Points(points.time[index], points.slot[:, index].swapaxes(0, 1)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n_times], found)


class _Progress(NamedTuple):
    """One arm's terms, as they stand at a slot."""

    slot: Array
    incidence: Float[Array, "cause subject"]
    area: Float[Array, "cause subject"] | None


def _in_turn(models: RobustModels, points: Points, with_area: bool, summarise: AtATime) -> PyTree:
    """The same, slot after slot, which keeps a CPU in its cache and stops at the last time."""
    timeline, baseline, exposure, subjects = models
    time = jnp.maximum(timeline.time, 0)

    def step(arm: int, state: _Progress) -> _Progress:
        slot, area = state.slot + 1, state.area
        modelled = baseline[:, slot, None] * subjects.risk[:, arm]
        hazard, at_risk, events = subjects.seen(arm, slot, exposure[slot], modelled)
        unobserved = subjects.mass - sum(state.incidence) - at_risk
        if area is not None:
            area += state.incidence * (time[slot] - time[state.slot])
        return _Progress(slot, state.incidence + events + unobserved[None] * hazard, area)

    def advance(arm: int, state: _Progress, slot: Array) -> _Progress:
        return jax.lax.while_loop(lambda state: state.slot < slot, partial(step, arm), state)

    def visit(arms: list[_Progress], point: Points) -> tuple[list[_Progress], PyTree]:
        arms = list(map(advance, range(len(arms)), arms, point.slot))
        now = jax.tree.map(lambda *states: jnp.stack(states), *arms)
        since = jnp.maximum(point.time - time[now.slot], 0)
        area = None if now.area is None else now.area + now.incidence * since[:, None, None]
        return arms, summarise(point.time, now.incidence, area)

    zeros = jnp.zeros(subjects.failed.shape)
    openings = (jnp.sum(timeline.stratum < arm) for arm in range(len(points.slot)))
    start = [_Progress(slot, zeros, zeros if with_area else None) for slot in openings]
    order = jnp.argsort(points.time)
    _, summaries = jax.lax.scan(visit, start, Points(points.time[order], points.slot.T[order]))
    return jax.tree.map(lambda x: x[jnp.argsort(order)], summaries)


class SubjectCurves(NamedTuple):
    """Each subject's terms at one time."""

    population: Float[Array, " subject"]  # their part in the target population
    time: Float[Array, " #subject"]
    incidence: Terms
    area: Terms | None  # under the incidence, if a quantity that is no step function is wanted


def share_of_mean(cohort: Cohort) -> Float[Array, " subject"]:
    """What each subject's term is multiplied by in the estimate."""
    assert cohort.population is not None
    return cohort.case_weight / (cohort.case_weight @ cohort.population)


def robust_estimates(
    quantities: Sequence[Quantity], cohort: Cohort, points: Points
) -> dict[str, Estimates]:
    """Each quantity is linear in the subjects' curves, so it is taken of their mean."""
    models, share = RobustModels.of(cohort), share_of_mean(cohort)
    with_area = not all(each.is_step for each in quantities)
    means = _moving_means(with_area, models, share, points)
    curves = SubjectCurves(jnp.ones(len(points.time)), points.time, *means)
    return {each.name: each.by_subject(curves) for each in quantities if each.by_subject}


def summarise_terms(
    quantity: Quantity, cohort: Cohort, points: Points, summarise: Callable[[Terms], PyTree]
) -> PyTree:
    """Apply `summarise` to a quantity's terms at each time. Time becomes the last axis."""
    models = RobustModels.of(cohort)

    def at_a_time(time: Array, incidence: Terms, area: Terms | None) -> PyTree:
        assert quantity.by_subject is not None
        curves = SubjectCurves(models.subjects.mass, time, incidence, area)
        return summarise(quantity.by_subject(curves))

    return each_time(models, points, not quantity.is_step, at_a_time)


def _means(with_area: bool, models: RobustModels, share: Array, points: Points) -> _Means:
    return each_time(
        models, points, with_area, lambda _, *terms: jax.tree.map(lambda x: x @ share, terms)
    )


_moving_means = jax.custom_jvp(_means, nondiff_argnums=(0,))


@partial(_moving_means.defjvp, symbolic_zeros=True)
@usual_rules()
def _moving_means_jvp(with_area: bool, primals: Any, tangents: Any) -> tuple[_Means, _Means]:
    (models, share, points), (moved, d_share, d_points) = primals, jax.tree.map(_dense, tangents)
    if all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents[::2])):
        # As for naive errors, the terms are fixed and only their shares move.
        return jax.jvp(lambda share: _means(with_area, models, share, points), (share,), (d_share,))
    means = _means(with_area, *primals)
    find = partial(slopes, models, share, points)
    change = find(is_area=False).change(models, moved, share, d_share)
    if not with_area:
        return means, (change, None)
    of_area = find(is_area=True).change(models, moved, share, d_share)
    return means, (change, of_area + means[0] * d_points.time[None, None])


def _dense(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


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
    most = batch_size(4 * models.baseline.size)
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
