"""The restricted mean time lost to each cause: the area under its cumulative incidence."""

from jaxtyping import Array, Float

from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points, read_integral, running_integral
from jaxipw.core.estimators._chain import Chain
from jaxipw.core.estimators._doubly_robust import SubjectCurves
from jaxipw.core.estimators._incidence import incidence_chain, incidence_loads
from jaxipw.core.estimators._loads import Load, OneCause
from jaxipw.core.estimators._nelson_aalen import Curves


def time_lost(curves: Curves, points: Points) -> Estimates:
    return read_integral(curves.timeline, curves.incidence, points)


def _by_subject(subjects: SubjectCurves) -> Float[Array, "arm cause subject"]:
    assert subjects.area is not None
    return subjects.area


def _loads(cause: OneCause) -> list[Load]:
    """Those of the incidence, integrated from the jump to the time."""
    timeline, incidence = cause.curves.timeline, cause.incidence
    constant, varying = incidence_loads(cause)
    # Time runs from the cause's first event, since a distant origin would cancel out every digit.
    begun = 1.0 * (incidence > 0)
    elapsed, lost = running_integral(timeline, begun), running_integral(timeline, incidence)
    return [
        constant._replace(basis=read_integral(timeline, begun, cause.points)),
        varying._replace(basis=read_integral(timeline, incidence, cause.points)),
        Load(-1.0, constant.own * elapsed, constant.common * elapsed + varying.common * lost),
    ]


def _chain(cohort: Cohort) -> Chain:
    return incidence_chain(cohort).integrated()


register(
    Quantity(
        "time_lost",
        "Mean time lost",
        time_lost,
        scale="time",
        is_step=False,
        is_within_arm=True,
        is_stored=True,
        by_subject=_by_subject,
        loads=_loads,
        chain=_chain,
    )
)
