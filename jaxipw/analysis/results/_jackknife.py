"""Errors from refitting every model without each subject, or each cluster, in turn."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw._backend import bucket, default_device, resize
from jaxipw._util.errors import EstimationError, InputError, warn
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.results._bands import BAND_DRAWS, Deviations
from jaxipw.analysis.results._distinct import Distinct
from jaxipw.analysis.results._own import OwnEstimate
from jaxipw.core import Quantity, evaluate
from jaxipw.inference import (
    GROUPS,
    JACKKNIFE,
    MOST_UNITS,
    Cells,
    Draws,
    Linearised,
    Moments,
    deviations,
    largest_of,
)
from jaxipw.inputs import listing
from jaxipw.pipeline import FEW_TIMES, AnyQuantity, Resample, ResamplingBase, Where
from jaxipw.replicates import Job, Outputs, Resources, run_all

_NUMBERS_AT_ONCE = 2**24


class _Refits(NamedTuple):
    base: ResamplingBase  # which holds them
    unit: Int[np.ndarray, " subject"]
    failed: Bool[np.ndarray, " unit"]
    is_grouped: bool


class _Part(NamedTuple):
    """At some of the times. The squares of the influence sum to the variance."""

    times: slice
    estimate: Cells
    influence: Float[np.ndarray, "unit arm cause time"]


@dataclass(frozen=True, eq=False)
class Jackknife:
    fitted: Fitted
    grid: Grid
    seed: int
    _whole: dict[Hashable, _Part] = field(default_factory=dict)  # where one part has all the times

    @property
    def df(self) -> int:
        return int(np.count_nonzero(~self._refits.failed)) - 1

    def start_curves(self, quantity: Quantity) -> Callable[[], Distinct]:
        return lambda: Distinct.of_cells(*self.moments(quantity)[:2])

    def moments(self, quantity: Quantity | OwnEstimate, reference: int = 0) -> Moments:
        return Moments.among(*self.arm_covariance(quantity), reference)

    def arm_covariance(
        self, quantity: Quantity | OwnEstimate
    ) -> tuple[Cells, Float[np.ndarray, "arm arm cause time"]]:
        parts = [
            (part.estimate, np.einsum("uact,ubct->abct", part.influence, part.influence))
            for part in self._parts(quantity)
        ]
        estimate, covariance = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return estimate, covariance

    def influence(self, quantity: Quantity) -> Float[np.ndarray, "arm subject cause time"]:
        """The members of a cluster have equal shares of it."""
        unit, present = self._refits.unit, self.fitted.weighting.weight > 0
        if self._refits.is_grouped:
            raise InputError(
                f"Past {MOST_UNITS:,} units the jackknife leaves out groups, so it gives no "
                'influence of each subject. Use variance="corrected".'
            )
        share = present / np.bincount(unit, present)[unit]
        found = np.concatenate([part.influence for part in self._parts(quantity)], axis=-1)
        return (found[unit] * share[:, None, None, None]).swapaxes(0, 1)

    def largest_deviations(
        self, quantity: Quantity | OwnEstimate, result: Linearised
    ) -> Deviations:
        """From a multivariate t, as the pointwise limits are from Student's."""
        random = np.random.RandomState(np.random.PCG64(self.seed))
        noise = random.standard_normal((BAND_DRAWS, len(self._refits.failed)))
        noise /= np.sqrt(random.chisquare(self.df, (BAND_DRAWS, 1)) / self.df)
        own, base, reference = result.standardised()
        each = []
        for times, _, influence in self._parts(quantity):
            errors = np.tensordot(noise, influence, 1)
            each.append(largest_of(errors, own[..., times], base[..., times], reference))
        return np.max(each, axis=0)

    @cached_property
    def _refits(self) -> _Refits:
        fitted = self.fitted
        count = fitted.subjects.n_clusters or np.count_nonzero(fitted.weighting.weight)
        key = self.seed if count > MOST_UNITS else None
        if key not in fitted.refits:
            fitted.refits[key] = _refit(fitted, self.seed)
        refits: _Refits = fitted.refits[key]
        if refits.is_grouped:
            warn(
                f"With over {MOST_UNITS:,} units, the jackknife leaves out {GROUPS:,} random "
                f"groups of them in turn. They are drawn with seed {self.seed}."
            )
        cause = "an arm is then empty, or a model is separated or does not converge"
        self._report(refits, refits.failed, refits.failed, cause)
        return refits

    def _parts(self, quantity: Quantity | OwnEstimate) -> Iterator[_Part]:
        if quantity not in self._whole and isinstance(quantity, OwnEstimate):
            estimate, draws = quantity.values(), self._draws(quantity.quantity, quantity.view)
            self._whole[quantity] = self._part(slice(None), estimate, draws)
        if quantity in self._whole:
            yield self._whole[quantity]
            return
        assert isinstance(quantity, Quantity)
        fitted, at = self.fitted, self.grid.at
        cells = fitted.data.n_arms * max(map(len, fitted.labels.values()))
        most = max(_NUMBERS_AT_ONCE // (cells * max(len(self._refits.failed), BAND_DRAWS)), 1)
        size = min(bucket(len(at), least=FEW_TIMES), most)
        for first in range(0, len(at), size):
            times = slice(first, first + size)
            points, count = fitted.locate(resize(at[times], size)), len(at[times])
            estimate = fitted.run(evaluate, quantity, fitted.weighted, points, passes=1)
            draws = self._draws(quantity, points)
            part = self._part(times, estimate[..., :count], draws[..., :count], quantity.is_finite)
            if count == len(at):
                self._whole[quantity] = part
            yield part

    def _draws(self, quantity: AnyQuantity, points: Where) -> Draws:
        return _each_unit((quantity,), self._refits.base, points)[quantity.name]

    def _part(
        self, times: slice, estimate: Cells, draws: np.ndarray, is_finite: bool = True
    ) -> _Part:
        refits = self._refits
        lost = refits.failed | (is_finite & np.isnan(draws[:, 0, 0, 0]))
        self._report(refits, lost & ~refits.failed, lost, "the estimate is then NaN or infinite")
        # A unit without which an estimate is infinite holds most of its variance, which is unknown.
        draws[np.isinf(draws)] = np.nan
        return _Part(times, estimate, -deviations(draws, lost[:, None, None, None], len(lost)))

    def _report(self, refits: _Refits, new: np.ndarray, lost: np.ndarray, cause: str) -> None:
        if not new.any():
            return
        subjects = self.fitted.subjects
        members = np.flatnonzero(self.fitted.weighting.weight > 0)
        units, first = np.unique(refits.unit[members], return_index=True)
        rows = members[first[new[units]]]
        names = f"subject {listing(subjects.index[rows])}"
        if subjects.cluster is not None:
            names = (
                f"cluster {listing([subjects.cluster_labels[k] for k in subjects.cluster[rows]])}"
            )
        problem = (
            f"{len(rows):,} of {len(new):,} refits of the jackknife failed, those without "
            f"{'the group of ' * refits.is_grouped}{names}: {cause}."
        )
        if np.count_nonzero(~lost) < 2:
            raise EstimationError(f"{problem} Too few are left for a standard error.")
        warn(f"{problem} The errors rest on the others, and may be too small.")


def _refit(fitted: Fitted, seed: int) -> _Refits:
    base = fitted.resampling_base()
    count = int(base.n_units)
    unit = np.arange(len(base.data.arm)) if base.unit is None else np.asarray(base.unit)
    if is_grouped := count > MOST_UNITS:
        group = np.random.RandomState(np.random.PCG64(seed)).permutation(count) % GROUPS
        unit = group.take(unit, mode="clip")
        base = base._replace(n_units=np.int64(GROUPS), unit=unit)
    outputs = _each_unit((), base, None)
    shape = bucket(int(base.n_units), least=64), outputs["thetas"].shape[1]
    base = base._replace(refits=np.resize(outputs["thetas"], shape))
    return _Refits(base, unit[: len(fitted.subjects.arm)], outputs["failed"], is_grouped)


def _each_unit(
    quantities: tuple[AnyQuantity, ...], base: ResamplingBase, points: Where | None
) -> Outputs:
    task = Resample(quantities, JACKKNIFE)
    job = Job(task, (base, points), int(base.n_units), None, base.replicate_bytes)
    return run_all([job], Resources(devices=default_device().platform), "jackknife")[0][0]
