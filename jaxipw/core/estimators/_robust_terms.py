"""Each subject's term in the doubly robust estimator, which is an incidence curve of their own.

At each slot it gains the subject's observed event, at its inflated weight. The hazard models fill
in for the rest of the subject's mass that is still free of events but is not seen to be at risk.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxipw._backend import ACCELERATOR_NUMBERS, by_platform, map_in_batches, recurrence
from jaxipw.core._models import outcome_model
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points, Timeline, previous, read, read_integral, running_sum
from jaxipw.core.estimators._censoring import censoring_exposure, inverse_probability

Terms = Float[Array, "arm cause subject"]
AtATime = Callable[[Terms, Terms | None], PyTree]  # of the incidence, and the area under it

_CERTAIN = 1e100  # a jump in a hazard, which is scaled down to 1 but must first be finite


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
            cohort.hazards["outcome"],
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
        curves = map_in_batches(partial(of_subject, points), subjects, models.baseline.size)
        return jax.vmap(summarise)(*jax.tree.map(lambda x: x.transpose(3, 1, 2, 0), curves))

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
        return arms, summarise(now.incidence, area)

    zeros = jnp.zeros(subjects.failed.shape)
    openings = (jnp.sum(timeline.stratum < arm) for arm in range(len(points.slot)))
    start = [_Progress(slot, zeros, zeros if with_area else None) for slot in openings]
    order = jnp.argsort(points.time)
    _, summaries = jax.lax.scan(visit, start, Points(points.time[order], points.slot.T[order]))
    return jax.tree.map(lambda x: x[jnp.argsort(order)], summaries)
