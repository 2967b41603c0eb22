"""Errors from the subjects' influence, and a warning when one subject has most of it.

The subjects' influence is dear, so it is found only if someone has an outsized weight, and only at
times at which a bound on what they can do leaves the question open.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxipw._backend import SMALL, bucket, resize, run_compiled
from jaxipw._util.errors import InputError, one_of, warn, whole_number
from jaxipw._util.progress import counted
from jaxipw._util.text import show
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.variance._method import (
    MOST_COVARYING,
    Distinct,
    VarianceMethod,
    from_covariance,
    from_passes,
    pick_steps,
)
from jaxipw.analysis.variance._own import OwnEstimate
from jaxipw.analysis.variance._resampled import Jackknife
from jaxipw.core import Points, Quantity, locate, quantities_of
from jaxipw.inference import (
    Cells,
    Correction,
    Linearised,
    Moments,
    Response,
    Swept,
    Variance,
    against_reference,
    all_but,
    can_sweep,
    correction_alone,
    covariance_and_reach,
    has_steps,
    influence,
    linear_system,
    martingale,
    naive_moments,
    sweep,
)
from jaxipw.pipeline import FEW_TIMES, Route, Times, by_passes, choose_route

VARIANCES = ("corrected", "naive", "jackknife", "martingale")
_SWEEP_PASSES = 64

_MOST_TIMES = 16
_MOST_NUDGED = 8
_NUDGE = 1e-6
_NO_BOUND = 1e100  # finite, since it is multiplied by slopes of 0
_NUMBERS_AT_ONCE = 2**24
_MOST_SLOPES = 2**26


@dataclass(frozen=True, eq=False)
class DeltaMethod:
    fitted: Fitted
    grid: Grid
    variance: str = "corrected"
    seed: int = 0
    reaches: dict[Quantity, Cells] = field(default_factory=dict)  # as passes came upon them

    df = None

    def __post_init__(self) -> None:
        one_of("variance", self.variance, VARIANCES)
        whole_number("seed", self.seed, least=0)

    def start_curves(self, quantity: Quantity) -> Callable[[], Distinct]:
        fitted = self.fitted
        by_slot = self._route(quantity) is Route.SWEEP and has_steps(quantity, fitted.data)
        if self.variance == "martingale" or not by_slot:
            return lambda: Distinct.of_cells(*self.moments(quantity)[:2])
        # The steps do not depend on the points, so any will do.
        size = self._padded_size(1)
        anywhere = Points(np.zeros(size), np.zeros((fitted.data.n_arms, size), np.int32))
        steps = self._start_sweep(quantity, anywhere).steps
        assert steps is not None
        slot = fitted.locate(self.grid.at).slot
        return pick_steps(steps, self._n_curves(quantity), fitted.data.timeline, slot)

    def moments(self, quantity: Quantity | OwnEstimate, reference: int = 0) -> Moments:
        fitted, n_times, arm = self.fitted, len(self.grid.at), np.int32(reference)
        if isinstance(quantity, OwnEstimate):
            return quantity.moments(self._variance)
        if self.variance == "martingale":
            self._check_martingale(quantity)
            padded = fitted.run(
                martingale, quantity, fitted.weighted, self._points(), arm, passes=4
            )
        elif (route := self._route(quantity)) is Route.SWEEP:
            swept = self._start_sweep(quantity, self._points(), reference).moments
            padded = [np.asarray(values)[:, : self._n_curves(quantity)] for values in swept]
        elif route is Route.CHAIN:
            return chained_moments(fitted, quantity, self.grid.at, self._variance, reference)
        elif route is Route.BY_UNIT:
            arguments = route, self._response(quantity), fitted.batch, arm
            padded = fitted.run(by_passes, *arguments, passes=fitted.subjects.sample.n_clusters)
        else:
            estimate, covariance = self._by_cell(quantity)
            return Moments.among(estimate, covariance, reference)
        return Moments(*(values[..., :n_times] for values in padded))

    def influence(self, quantity: Quantity) -> Float[np.ndarray, "arm subject cause time"]:
        return self._in_chunks(influence, quantity)[1][:, : self.fitted.sizes[0]]

    def outsized_reach(self, quantity: Quantity) -> Cells | None:
        """The largest influence of an outsized subject, or None if there is no shortcut to it.

        On small data, compiling `influence` takes longer than the table. Nudging a few subjects in
        turn needs only the table's own program.
        """
        fitted, data = self.fitted, self.fitted.weighted
        is_cheap = len(data.arm) <= SMALL and len(fitted.outsized) <= _MOST_NUDGED
        if not is_cheap or data.is_doubly_robust or self._route(quantity) is not Route.SWEEP:
            return None
        directions = (fitted.outsized[:, None] == np.arange(len(data.arm))) * data.factor
        if self._variance is Variance.CORRECTED and (correction := fitted.correction) is not None:
            assert correction.influence is not None
            directions += correction.influence[:, fitted.outsized].T @ correction.slopes

        def estimate(shift: Any) -> Cells:
            weighting = fitted.weighting._replace(factor=data.factor + shift)
            moved = DeltaMethod(replace(fitted, weighting=weighting), self.grid, "naive")
            return moved.moments(quantity).estimate

        changes = np.stack([estimate(_NUDGE * each) for each in directions]) - estimate(0.0)
        return np.abs(changes).max(axis=0) / _NUDGE

    def arm_covariance(
        self, quantity: Quantity
    ) -> tuple[Float[np.ndarray, "arm cause time"], Float[np.ndarray, "arm arm cause time"]]:
        if self.fitted.data.n_arms > 2 or self._route(quantity) is not Route.SWEEP:
            return self._by_cell(quantity)
        estimate, variance, covariance = self.moments(quantity)
        return estimate, np.array([covariance, [covariance[1], variance[1]]])

    def largest_deviations(
        self, quantity: Quantity | OwnEstimate, result: Linearised
    ) -> Float[np.ndarray, "draw arm cause"]:
        fitted = self.fitted
        is_reversible = not isinstance(quantity, OwnEstimate) or quantity.quantity.is_reversible
        if result.estimate.size > MOST_COVARYING or not is_reversible:
            return from_passes(fitted, self._response(quantity), result, self.seed)
        if isinstance(quantity, OwnEstimate):
            points, place = None, np.arange(result.estimate.size)
        else:
            times, place = np.unique(self.grid.at, return_inverse=True)
            points = fitted.locate(resize(times, bucket(len(times), least=FEW_TIMES)))
        return from_covariance(fitted, self._response(quantity, points), result, place, self.seed)

    @property
    def _variance(self) -> Variance:
        if self.variance == "martingale":
            raise InputError(
                'variance="martingale" gives pointwise errors of the cumulative hazard only: no '
                "band, influence or other estimate."
            )
        return Variance(self.variance)

    def _route(self, quantity: Quantity) -> Route:
        return route_of(self.fitted, quantity, self.variance, len(self.grid.at))

    def _response(self, quantity: Quantity | OwnEstimate, points: Points | None = None) -> Response:
        if isinstance(quantity, OwnEstimate):
            return self.fitted.response(quantity.quantity, quantity.view, self._variance)
        return self.fitted.response(quantity, points or self._points(), self._variance)

    def _start_sweep(self, quantity: Quantity, points: Points, reference: int = 0) -> Swept:
        data, correction = self.fitted.weighted, self.fitted.weighting.correction
        rows = len(data.arm)
        family: tuple[Quantity, ...] = (quantity,)
        if rows <= SMALL and has_steps(quantity, data):
            family = tuple(
                each for each in quantities_of(data).values() if each.steps and each.loads
            )
        if data.is_doubly_robust:
            correction = None
        if correction is not None and self._variance is Variance.NAIVE:
            correction = correction._replace(n_pairs=np.int32(0))
        arguments = family, np.int32(family.index(quantity)), data, correction, points
        passes = rows / 8 if data.is_doubly_robust else _SWEEP_PASSES
        return run_compiled(sweep, *arguments, np.int32(reference), rows=rows, passes=passes)

    def _check_martingale(self, quantity: Quantity) -> None:
        if quantity.scale != "hazard":
            raise InputError('variance="martingale" is for the cumulative hazard only.')
        if quantity.martingale is None or not can_sweep(quantity, self.fitted.data, Variance.NAIVE):
            raise InputError(
                'variance="martingale" is not supported with cluster=, censoring= or '
                "a multi-state model."
            )

    def _n_curves(self, quantity: Quantity) -> int:
        return len(self.fitted.labels[quantity.axis]) if quantity.axis else 1

    def _padded_size(self, n_times: int) -> int:
        """Few sizes, since each is a program. Small data have one for any times up to their own."""
        n_slots, size = len(self.fitted.data.timeline.time), bucket(n_times, least=FEW_TIMES)
        return n_slots if n_times <= n_slots <= max(2 * n_times, SMALL) else size

    def _points(self) -> Points:
        size = self._padded_size(len(self.grid.at))
        return Points(*(resize(array, size) for array in self.fitted.locate(self.grid.at)))

    def _by_cell(self, quantity: Quantity) -> tuple[Cells, Float[np.ndarray, "arm arm cause time"]]:
        estimate, (covariance, self.reaches[quantity]) = self._in_chunks(
            covariance_and_reach, quantity
        )
        return estimate, covariance

    def _in_chunks(self, program: Callable[[Response, int], PyTree], quantity: Quantity) -> PyTree:
        """A reverse pass grows with the number of times, so many times are taken a few at once."""
        n_times = len(self.grid.at)
        data, most = self.fitted.data, FEW_TIMES
        if data.is_doubly_robust:
            # Its times share one pass through all pairs of subjects, so memory alone limits them.
            slopes = len(data.arm) * data.n_arms * data.n_ends * (data.n_ends + 1)
            most = min(4 * FEW_TIMES, 1 << max(_MOST_SLOPES // slopes, 1).bit_length() - 1)
        least = 4 if quantity.is_curve and len(data.arm) <= SMALL else 1
        size = min(max(1 << (n_times - 1).bit_length(), least), most)
        passes = 2 * n_times * self.fitted.data.n_arms * self._n_curves(quantity)
        parts = [
            self.fitted.run(
                program, self._response(quantity, points), self.fitted.batch, passes=passes
            )
            for points in self._chunks(size)
        ]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :n_times], *parts)

    def _chunks(self, size: int) -> Iterator[Points]:
        points = self.fitted.locate(self.grid.at)
        for first in counted(range(0, len(points.time), size)):
            yield Points(*(resize(x[..., first : first + size].copy(), size) for x in points))


def errors_of(fitted: Fitted, grid: Grid, variance: str, seed: int = 0) -> DeltaMethod | Jackknife:
    first_order = DeltaMethod(fitted, grid, variance, seed)  # which checks the options
    return Jackknife(fitted, grid, seed) if variance == "jackknife" else first_order


def route_of(fitted: Fitted, quantity: Quantity, variance: str, n_times: int) -> Route:
    kind = Variance.CORRECTED if variance == "corrected" else Variance.NAIVE
    known: dict[str, Any] = {"n_times": n_times, "n_clusters": fitted.subjects.sample.n_clusters}
    choose = partial(choose_route, quantity, fitted.data, kind, **known)
    route = choose(keeps_digits=True)  # which takes some work to confirm
    is_sound = route not in (Route.SWEEP, Route.CHAIN) or fitted.sweeps_precisely
    return route if is_sound else choose(keeps_digits=False)


def is_linear_in_time(fitted: Fitted, quantity: Quantity, variance: str) -> bool:
    """Whether errors at many times cost about as much as at a few."""
    return route_of(fitted, quantity, variance, FEW_TIMES + 1) in (Route.SWEEP, Route.CHAIN)


def chained_moments(
    fitted: Fitted, quantity: Quantity, times: Times, variance: Variance, reference: int
) -> Moments:
    data, (times, place) = fitted.weighted, np.unique(times, return_inverse=True)
    steps = np.union1d(data.timeline.time[data.timeline.time <= times[-1]], times)
    wanted: Any = np.searchsorted(steps, times)
    size = bucket(max(len(steps), len(data.timeline.time)))
    points = locate(data, resize(steps, size, steps[-1]))

    system = fitted.run(linear_system, quantity, data, points, passes=16)
    naive, covariance = naive_moments(
        system.first_steps(len(steps)), data, steps, wanted, reference
    )

    points = Points(*(resize(each[..., wanted], size) for each in points))
    arguments = quantity, data, _correction(fitted, variance), points, np.int32(reference)
    added = fitted.run(correction_alone, *arguments, passes=32)
    estimate, more_variance, more_covariance = (each[..., : len(times)] for each in added)
    moments = estimate, naive + more_variance, covariance + more_covariance
    return Moments(*(each[..., place] for each in moments))


def _correction(fitted: Fitted, variance: Variance) -> Correction | None:
    correction, cluster = fitted.weighting.correction, fitted.data.cluster
    if correction is None:
        return None
    if cluster is not None:
        n_parameters = sum(map(np.size, jax.tree.leaves(fitted.weighting.solution.theta)))
        correction = correction.between(np.asarray(cluster), n_parameters)
    return (
        correction if variance is Variance.CORRECTED else correction._replace(n_pairs=np.int32(0))
    )


def watched(
    errors: VarianceMethod, quantity: Quantity, result: Linearised, rows: Any = slice(None)
) -> Linearised:
    """The result, after a warning for each subject who decides an estimate in those rows of it."""
    fitted, grid = errors.fitted, errors.grid
    if not grid.is_named or not len(fitted.outsized):
        return result
    worst: dict[int, tuple[float, int, int]] = {}
    for subject, found in _deciders(errors, quantity, result, rows):
        worst[subject] = max(worst.get(subject, found), found)
    for subject, (share, curve, time) in worst.items():
        where = f"at time {grid.shown[time]:g}"
        if quantity.axis:
            where = f"for {quantity.axis} {show(fitted.labels[quantity.axis][curve])} {where}"
        warn(_message(fitted, subject, f"{share:.0%} of a variance {where}"))
    return result


def watch_contrasts(
    errors: VarianceMethod, quantity: Quantity, moments: Moments, scale: str, reference: int
) -> None:
    """For a test, which rests on the contrasts of all other arms with the reference."""
    result = against_reference(moments, scale, reference)
    watched(errors, quantity, result, all_but(reference, len(moments.estimate)))


def _deciders(
    errors: VarianceMethod, quantity: Quantity, result: Linearised, rows: Any
) -> Iterator[tuple[int, tuple[float, int, int]]]:
    """Each such subject with their share of the variance, and the curve and time at which."""
    fitted, grid = errors.fitted, errors.grid
    own, base, _ = result.standardised()
    exact = errors.reaches.get(quantity) if isinstance(errors, DeltaMethod) else None
    is_naive = isinstance(errors, DeltaMethod) and errors.variance != "corrected"
    variance = "naive" if is_naive else "corrected"

    def in_errors(reach: Cells) -> tuple[Cells, Cells]:
        return reach * np.abs(own), reach[result.reference % len(reach), None] * np.abs(base)

    if exact is not None:
        is_open = np.add(*in_errors(exact)) > 0.7
    else:
        # The bound is of the first order, and the errors may be resampled ones, so a subject is
        # held to half of an error and not to 0.71.
        is_open = np.maximum(*in_errors(_reach(fitted, quantity, grid.at))) > 0.5
        if is_open[rows].any():
            nudged = DeltaMethod(fitted, grid, variance).outsized_reach(quantity)
            is_open &= nudged is None or np.add(*in_errors(nudged)) > 0.5
    times = np.flatnonzero(is_open[rows].any(axis=(0, 1)))
    times = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).astype(int)]
    size = max(_NUMBERS_AT_ONCE // (own[..., 0].size * fitted.sizes[0]), 1)
    for chunk in (times[first : first + size] for first in range(0, len(times), size)):
        few = Grid(grid.shown[chunk], grid.at[chunk])
        influence = DeltaMethod(fitted, few, variance).influence(quantity)
        for row in np.arange(len(own))[rows]:
            for curve, k in np.argwhere(is_open[row][:, chunk]):
                cell = row, curve, chunk[k]
                on_cell = own[cell] * influence[row, :, curve, k]
                on_cell += base[cell] * influence[result.reference, :, curve, k]
                subject, share = _largest_share(fitted, on_cell)
                if share > 0.5:
                    yield subject, (share, curve, chunk[k])


def _reach(fitted: Fitted, quantity: Quantity, times: Times) -> Float[np.ndarray, "#arm 1 time"]:
    """How far an outsized subject, or those of one cluster together, can move a curve.

    That is the largest share that they have had of a risk set. A probability moves by that share
    of what was left of it.
    """
    if quantity.scale == "real" or fitted.spells.state is not None:
        return np.full((1, 1, len(times)), _NO_BOUND)
    heavy = fitted.spells.where(np.isin(fitted.spells.subject, fitted.outsized))
    weight = heavy.weight
    if fitted.censoring_weight is not None:
        weight = weight * fitted.censoring_weight[heavy.subject]
    unit = _units(fitted, heavy.subject)
    weight, reach = np.bincount(unit, weight)[unit], np.zeros((fitted.data.n_arms, 1, len(times)))
    for arm in np.unique(heavy.arm):
        jumps, own = fitted.jumps[arm], heavy.arm == arm
        left = 1 if quantity.scale == "hazard" else np.append(1, jumps.survival)[:-1]
        per_weight = np.append(0, np.maximum.accumulate(left / jumps.at_risk))
        by_time, by_exit = (
            per_weight[np.searchsorted(jumps.time, x, "right")] for x in (times, heavy.exit[own])
        )
        reach[arm] = np.minimum(weight[own].max() * by_time, np.max(weight[own] * by_exit))
    return reach * times if quantity.scale == "time" else reach


def _units(fitted: Fitted, subjects: Int[np.ndarray, " subject"]) -> Int[np.ndarray, " subject"]:
    cluster = fitted.subjects.sample.cluster
    return subjects if cluster is None else cluster[subjects]


def _largest_share(fitted: Fitted, influence: Float[np.ndarray, " subject"]) -> tuple[int, float]:
    """A cluster has its share through its outsized members only if they alone would give half."""
    heavy, unit = fitted.outsized, _units(fitted, np.arange(len(influence)))
    squares = np.bincount(unit, influence) ** 2
    alone = np.bincount(unit[heavy], influence[heavy], len(squares)) ** 2
    largest = np.argmax(np.minimum(alone, squares))
    if not alone[largest] > squares.sum() / 2 > 0:
        return 0, 0.0
    members = heavy[unit[heavy] == largest]
    return members[np.abs(influence[members]).argmax()], squares[largest] / squares.sum()


def _message(fitted: Fitted, subject: int, share: str) -> str:
    subjects, weight = fitted.subjects, fitted.weighting.weight
    arm = subjects.arm[subject]
    ratio = weight[subject] / weight[(subjects.arm == arm) & (weight > 0)].mean()
    noun, gives = "Row" if "id" not in subjects.columns else "Subject", "gives"
    if subjects.cluster is not None and "cluster" in subjects.columns:
        gives = f"its cluster, {show(subjects.cluster_labels[subjects.cluster[subject]])}, gives"
    return (
        f"{noun} {show(subjects.index[subject])} has {ratio:,.0f} times the mean weight in arm "
        f"{show(subjects.arms[arm])}, and {gives} {share}. That estimate and its interval rest "
        "largely on one subject. Check their data, and see what changes without them."
    )
