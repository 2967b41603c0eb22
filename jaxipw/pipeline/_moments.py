"""The variance of an estimate: which route is cheapest, and the result by that route."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from jaxtyping import PyTree

from jaxipw._backend import round_up
from jaxipw.core import (
    AnyCohort,
    AnyData,
    Cohort,
    Points,
    Quantity,
    Thetas,
    TreatmentData,
    weighted,
)
from jaxipw.inference import (
    UNITS_AT_ONCE,
    Correction,
    Moments,
    OfFunction,
    OfQuantity,
    Response,
    Variance,
    arm_covariance,
    can_chain,
    can_sweep,
    moments_by_unit,
    passes_at_once,
    sensitivity,
    sweep,
)
from jaxipw.pipeline._analysis import AnyQuantity, UserEstimator, Where

FEW_TIMES = 16


class Route(Enum):
    SWEEP = auto()  # running sums along the timeline, for independent subjects
    CHAIN = auto()  # the same for clusters and states. It is on the host, so not under `jit`
    BY_UNIT = auto()  # a forward pass for each subject or cluster
    BY_CELL = auto()  # a reverse pass for each estimate, which serves any quantity


def choose_route(
    quantity: AnyQuantity,
    data: AnyCohort,
    variance: Variance,
    *,
    n_times: int = 0,
    n_clusters: int = 0,
    keeps_digits: bool = True,
) -> Route:
    """The keywords are what the host knows: `keeps_digits` is whether running sums would."""
    if isinstance(quantity, UserEstimator):
        return Route.BY_CELL if quantity.is_reversible else Route.BY_UNIT
    if keeps_digits and can_sweep(quantity, data, variance):
        return Route.SWEEP
    if keeps_digits and n_times > FEW_TIMES and can_chain(quantity, data):
        return Route.CHAIN
    passes, cells = round_up(n_clusters, UNITS_AT_ONCE), n_times * data.n_arms * data.n_ends
    return Route.BY_UNIT if 0 < passes < cells else Route.BY_CELL


def moments(
    quantity: AnyQuantity,
    thetas: Thetas,
    data: AnyCohort,
    points: Where,
    correction: Correction | None,
    variances: Sequence[Variance],
) -> list[Moments]:
    """For each variance, in one program. A fit compiles the steps apart, to share them.

    For a registered quantity the data may be weighted already, and `thetas` is then not read.
    """
    found, swept = [], None
    for asked in variances:
        is_revised = data.revision.follows_hazard_models or not data.is_doubly_robust
        variance = asked if is_revised or isinstance(quantity, UserEstimator) else Variance.NAIVE
        route = choose_route(quantity, data, variance)
        if route is Route.SWEEP:
            assert isinstance(quantity, Quantity)
            assert isinstance(data, Cohort)
            assert isinstance(points, Points)
            swept = swept or sweep([quantity], 0, _weighted(thetas, data), correction, points)
            found.append(swept.moments if variance is Variance.CORRECTED else swept.naive)
        else:
            each = response(quantity, thetas, data, points, variance, correction)
            found.append(by_passes(route, each, passes_at_once(data)))
    return found


def response(
    quantity: AnyQuantity,
    thetas: Thetas,
    data: AnyCohort,
    points: Where,
    variance: Variance,
    correction: Correction | None,
) -> Response:
    """The data may be weighted already."""
    if isinstance(points, Points):
        assert isinstance(quantity, Quantity)
        return OfQuantity(quantity, _weighted(thetas, data), points, variance, correction)
    assert isinstance(quantity, UserEstimator)
    influence = None
    if correction is not None and points.cohort.has_theta:
        influence = points.influence(thetas["propensity"], correction.influence)
    shown = points.thetas(thetas)
    return OfFunction(quantity, points.cohort, shown, points.arguments, variance, influence)


def by_passes(route: Route, response: Response, batch: int, reference: Any = 0) -> Moments:
    if route is Route.BY_UNIT:
        return moments_by_unit(response, batch, reference)
    return Moments.among(*arm_covariance(response, batch), reference)


def correction_of(theta: PyTree, data: TreatmentData, size: int = 0) -> Correction | None:
    """Those that are padded to one `size` of theta can share a second stage."""
    if not data.has_theta:
        return None
    found = sensitivity(theta, data)
    return Correction.in_general(found.padded(size) if size else found, len(found.slopes))


def _weighted(thetas: Thetas, data: AnyData) -> AnyData:
    return weighted(thetas, data) if data.factor is None else data
