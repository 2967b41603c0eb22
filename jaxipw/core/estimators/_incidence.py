"""The cumulative incidence: the probability of having had each cause."""

from jaxtyping import Array, Float

from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points, read
from jaxipw.core.estimators._chain import Chain, own_first_events
from jaxipw.core.estimators._doubly_robust import SubjectCurves
from jaxipw.core.estimators._loads import Load, OneCause
from jaxipw.core.estimators._nelson_aalen import ByCause, Curves


def incidence(curves: Curves, points: Points) -> Estimates:
    return read(_steps(curves), points)


def _steps(curves: Curves) -> ByCause:
    return curves.incidence


def _by_subject(subjects: SubjectCurves) -> Float[Array, "arm cause subject"]:
    return subjects.incidence


def incidence_loads(cause: OneCause) -> list[Load]:
    """A jump adds to its own cause, and damps whatever incidence is yet to come."""
    return [
        Load(1.0, cause.curves.survival_before, cause.settled * cause.damping),
        Load(cause.incidence, 0.0, -cause.damping),
    ]


def incidence_chain(cohort: Cohort) -> Chain:
    return own_first_events(cohort, slice(1, None))


CIF = register(
    Quantity(
        "cif",
        "Cumulative incidence",
        incidence,
        scale="probability",
        is_within_arm=True,
        is_stored=True,
        by_subject=_by_subject,
        steps=_steps,
        loads=incidence_loads,
        chain=incidence_chain,
    )
)
