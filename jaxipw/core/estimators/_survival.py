"""Event-free survival: the probability of having had no cause."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points, read
from jaxipw.core.estimators._chain import Chain, own_first_events
from jaxipw.core.estimators._doubly_robust import SubjectCurves
from jaxipw.core.estimators._loads import Load, OneCause
from jaxipw.core.estimators._nelson_aalen import Curves


def survival(curves: Curves, points: Points) -> Estimates:
    return read(_steps(curves), points)


def _steps(curves: Curves) -> Float[Array, "1 slot"]:
    return curves.survival[None]


def _by_subject(subjects: SubjectCurves) -> Float[Array, "arm 1 subject"]:
    return subjects.population[None, None] - jnp.sum(subjects.incidence, axis=1, keepdims=True)


def _loads(cause: OneCause) -> list[Load]:
    return [Load(cause.curves.survival, 0.0, -cause.damping)]


def _chain(cohort: Cohort) -> Chain:
    return own_first_events(cohort, slice(1))


register(
    Quantity(
        "survival",
        "Event-free survival",
        survival,
        axis=None,
        scale="probability",
        falls=True,
        is_within_arm=True,
        is_stored=True,
        by_subject=_by_subject,
        steps=_steps,
        loads=_loads,
        chain=_chain,
    )
)
