"""The restricted mean survival time: the area under event-free survival, up to each time."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points, read_integral, running_integral
from jaxipw.core.estimators._chain import Chain, own_first_events
from jaxipw.core.estimators._curves import Load, OneCause
from jaxipw.core.estimators._doubly_robust import SubjectCurves
from jaxipw.core.estimators._nelson_aalen import Curves


def restricted_mean(curves: Curves, points: Points) -> Estimates:
    lost = read_integral(curves.timeline, 1 - curves.survival[None], points)
    return points.time[None, None] - lost


def _by_subject(subjects: SubjectCurves) -> Float[Array, "arm 1 subject"]:
    assert subjects.area is not None
    whole = subjects.population * subjects.time
    return whole[None, None] - jnp.sum(subjects.area, axis=1, keepdims=True)


def _loads(cause: OneCause) -> list[Load]:
    """A jump damps all the area from then on. That is counted from the first event, for digits."""
    timeline, survival = cause.curves.timeline, cause.curves.survival
    falling = jnp.where(survival < 1, survival, 0)
    return [
        Load(read_integral(timeline, falling, cause.points), 0.0, -cause.damping),
        Load(1.0, 0.0, cause.damping * running_integral(timeline, falling)),
    ]


def _chain(cohort: Cohort) -> Chain:
    return own_first_events(cohort, slice(1)).integrated()


register(
    Quantity(
        "restricted_mean",
        "Restricted mean event-free time",
        restricted_mean,
        axis=None,
        scale="time",
        falls=True,
        is_step=False,
        is_within_arm=True,
        by_subject=_by_subject,
        loads=_loads,
        chain=_chain,
    )
)
