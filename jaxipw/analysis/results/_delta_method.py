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
from jaxipw.analysis.results._chains import can_chain, chained_moments
from jaxipw.analysis.results._distinct import Distinct, pick_steps
from jaxipw.analysis.results._jackknife import Jackknife
from jaxipw.analysis.results._own import OwnEstimate
from jaxipw.core import Points, Quantity, quantities_of
from jaxipw.inference import (
    Linearised,
    Moments,
    OfQuantity,
    Response,
    Swept,
    arm_covariance,
    can_sweep,
    has_steps,
    influence,
    martingale,
    moments_by_unit,
    sweep,
)

VARIANCES = ("corrected", "naive", "jackknife", "martingale")
_FEW_TIMES = 16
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
        by_slot = self._sweeps(quantity) and has_steps(quantity, fitted.data)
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
            return quantity.moments(self._response(quantity))
        if self.variance == "martingale":
            self._check_martingale(quantity)
            padded = fitted.run(
                martingale, quantity, fitted.weighted, self._points(), arm, passes=4
            )
        elif self._sweeps(quantity):
            swept = self._start_sweep(quantity, self._points(), reference).moments
            padded = [np.asarray(values)[:, : self._n_curves(quantity)] for values in swept]
        elif n_times > _FEW_TIMES and can_chain(fitted, quantity):
            return chained_moments(fitted, quantity, self.grid.at, self._corrected, reference)
        elif 0 < (units := fitted.subjects.n_clusters) < n_times * self._cells_at_a_time():
            response = self._response(quantity)
            padded = fitted.run(moments_by_unit, response, fitted.batch, arm, passes=units)
        else:
            estimate, covariance = self._in_chunks(arm_covariance, quantity)
            return Moments.among(estimate, covariance, reference)
        return Moments(*(values[..., :n_times] for values in padded))

    def influence(self, quantity: Quantity) -> Float[np.ndarray, "arm subject cause time"]:
        return self._in_chunks(influence, quantity)[:, : len(self.fitted.subjects.arm)]

    def arm_covariance(
        self, quantity: Quantity
    ) -> tuple[Float[np.ndarray, "arm cause time"], Float[np.ndarray, "arm arm cause time"]]:
        if self.fitted.data.n_arms > 2 or not self._sweeps(quantity):
            return self._in_chunks(arm_covariance, quantity)
        estimate, variance, covariance = self.moments(quantity)
        return estimate, np.array([covariance, [covariance[1], variance[1]]])

    def largest_deviations(
        self, quantity: Quantity | OwnEstimate, result: Linearised
    ) -> Float[np.ndarray, "draw arm cause"]:
        fitted = self.fitted
        is_reversible = not isinstance(quantity, OwnEstimate) or quantity.is_reversible
        if result.estimate.size > MOST_COVARYING or not is_reversible:
            return from_passes(fitted, self._response(quantity), result, self.seed)
        if isinstance(quantity, OwnEstimate):
            points, place = None, np.arange(result.estimate.size)
        else:
            times, place = np.unique(self.grid.at, return_inverse=True)
            points = fitted.locate(resize(times, bucket(len(times), least=_FEW_TIMES)))
        return from_covariance(fitted, self._response(quantity, points), result, place, self.seed)

    @property
    def _corrected(self) -> bool:
        if self.variance == "martingale":
            raise InputError(
                'variance="martingale" gives pointwise errors of the cumulative hazard only: no '
                "band, influence or other estimate."
            )
        return self.variance == "corrected"

    def _response(self, quantity: Quantity | OwnEstimate, points: Points | None = None) -> Response:
        if isinstance(quantity, OwnEstimate):
            return quantity.response(self._corrected)
        # Whether the models follow is data, so that one program serves both variances.
        fitted = self.fitted
        is_fixed = fitted.data.is_mean_of_terms and not self._corrected
        follows = False if is_fixed else float(self._corrected)
        return OfQuantity(
            quantity, fitted.weighted, fitted.correction, follows, points or self._points()
        )

    def _start_sweep(self, quantity: Quantity, points: Points, reference: int = 0) -> Swept:
        data, correction = self.fitted.weighted, self.fitted.weighting.correction
        rows = len(data.arm)
        family: tuple[Quantity, ...] = (quantity,)
        if rows <= SMALL and has_steps(quantity, data):
            family = tuple(
                each for each in quantities_of(data).values() if each.steps and each.loads
            )
        if data.is_mean_of_terms:
            correction = None
        if correction is not None and not self._corrected:
            correction = correction._replace(n_pairs=np.int32(0))
        arguments = family, np.int32(family.index(quantity)), data, correction, points
        passes = rows / 8 if data.is_mean_of_terms else _SWEEP_PASSES
        return run_compiled(sweep, *arguments, np.int32(reference), rows=rows, passes=passes)

    def _check_martingale(self, quantity: Quantity) -> None:
        if quantity.scale != "hazard":
            raise InputError('variance="martingale" is for the cumulative hazard only.')
        if quantity.martingale is None or not can_sweep(quantity, self.fitted.data, False):
            raise InputError(
                'variance="martingale" is not supported with cluster=, censoring= or '
                "a multi-state model."
            )

    def _n_curves(self, quantity: Quantity) -> int:
        return len(self.fitted.labels[quantity.axis]) if quantity.axis else 1

    def _cells_at_a_time(self) -> int:
        return self.fitted.data.n_arms * len(next(iter(self.fitted.labels.values())))

    def _padded_size(self, n_times: int) -> int:
        """Few sizes, since each is a program. Small data have one for any times up to their own."""
        n_slots, size = len(self.fitted.data.timeline.time), bucket(n_times, least=_FEW_TIMES)
        return n_slots if n_times <= n_slots <= max(2 * n_times, SMALL) else size

    def _points(self) -> Points:
        size = self._padded_size(len(self.grid.at))
        return Points(*(resize(array, size) for array in self.fitted.locate(self.grid.at)))

    def _in_chunks(self, program: Callable[[Response, int], PyTree], quantity: Quantity) -> PyTree:
        """A reverse pass grows with the number of times, so many times are taken a few at once."""
        n_times = len(self.grid.at)
        # The times of a doubly robust chunk share one pass through all pairs of subjects.
        most = _FEW_TIMES * (4 if self.fitted.data.is_mean_of_terms else 1)
        size = min(1 << (n_times - 1).bit_length(), most)
        passes = 2 * n_times * self._cells_at_a_time()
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

    def _sweeps(self, quantity: Quantity) -> bool:
        return _sweeps(self.fitted, quantity, self.variance)


def errors_of(fitted: Fitted, grid: Grid, variance: str, seed: int = 0) -> DeltaMethod | Jackknife:
    first_order = DeltaMethod(fitted, grid, variance, seed)  # which checks the options
    return Jackknife(fitted, grid, seed) if variance == "jackknife" else first_order


def is_linear_in_time(fitted: Fitted, quantity: Quantity, variance: str) -> bool:
    """Whether errors at many times cost about as much as at a few."""
    return _sweeps(fitted, quantity, variance) or can_chain(fitted, quantity)


def _sweeps(fitted: Fitted, quantity: Quantity, variance: str) -> bool:
    return fitted.sweeps_precisely and can_sweep(quantity, fitted.data, variance == "corrected")
