"""Errors from the subjects' influence: chooses, and calls, the cheapest compiled program."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxipw._backend import SMALL, bucket, resize, run_compiled
from jaxipw._util.errors import InputError
from jaxipw._util.options import one_of, whole_number
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.results._bands import MOST_COVARYING, from_covariance, from_passes
from jaxipw.analysis.results._chains import chained_moments
from jaxipw.analysis.results._distinct import Distinct, pick_steps
from jaxipw.analysis.results._jackknife import Jackknife
from jaxipw.analysis.results._own import OwnEstimate
from jaxipw.core import Points, Quantity, quantities_of
from jaxipw.inference import (
    Linearised,
    Moments,
    Response,
    Swept,
    Variance,
    arm_covariance,
    can_sweep,
    has_steps,
    influence,
    martingale,
    sweep,
)
from jaxipw.pipeline import FEW_TIMES, Route, by_passes, choose_route

VARIANCES = ("corrected", "naive", "jackknife", "martingale")
_SWEEP_PASSES = 64


@dataclass(frozen=True, eq=False)
class DeltaMethod:
    fitted: Fitted
    grid: Grid
    variance: str = "corrected"
    seed: int = 0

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
            padded = fitted.run(by_passes, *arguments, passes=fitted.subjects.n_clusters)
        else:
            return Moments.among(*self._in_chunks(arm_covariance, quantity), reference)
        return Moments(*(values[..., :n_times] for values in padded))

    def influence(self, quantity: Quantity) -> Float[np.ndarray, "arm subject cause time"]:
        return self._in_chunks(influence, quantity)[:, : len(self.fitted.subjects.arm)]

    def arm_covariance(
        self, quantity: Quantity
    ) -> tuple[Float[np.ndarray, "arm cause time"], Float[np.ndarray, "arm arm cause time"]]:
        if self.fitted.data.n_arms > 2 or self._route(quantity) is not Route.SWEEP:
            return self._in_chunks(arm_covariance, quantity)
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

    def _in_chunks(self, program: Callable[[Response, int], PyTree], quantity: Quantity) -> PyTree:
        """A reverse pass grows with the number of times, so many times are taken a few at once."""
        n_times = len(self.grid.at)
        # The times of a doubly robust chunk share one pass through all pairs of subjects.
        most = FEW_TIMES * (4 if self.fitted.data.is_doubly_robust else 1)
        size = min(1 << (n_times - 1).bit_length(), most)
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
        for first in range(0, len(points.time), size):
            yield Points(*(resize(x[..., first : first + size].copy(), size) for x in points))


def errors_of(fitted: Fitted, grid: Grid, variance: str, seed: int = 0) -> DeltaMethod | Jackknife:
    first_order = DeltaMethod(fitted, grid, variance, seed)  # which checks the options
    return Jackknife(fitted, grid, seed) if variance == "jackknife" else first_order


def route_of(fitted: Fitted, quantity: Quantity, variance: str, n_times: int) -> Route:
    return choose_route(
        quantity,
        fitted.data,
        Variance.CORRECTED if variance == "corrected" else Variance.NAIVE,
        n_times=n_times,
        n_clusters=fitted.subjects.n_clusters,
        keeps_digits=fitted.sweeps_precisely,
    )


def is_linear_in_time(fitted: Fitted, quantity: Quantity, variance: str) -> bool:
    """Whether errors at many times cost about as much as at a few."""
    return route_of(fitted, quantity, variance, FEW_TIMES + 1) in (Route.SWEEP, Route.CHAIN)
