"""Errors from refitting every model: in resamples, or without each subject or cluster in turn."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw._backend import bucket, default_device, resize
from jaxipw._util import limits
from jaxipw._util.errors import EstimationError, InputError, one_of, warn, whole_number
from jaxipw._util.progress import counted
from jaxipw._util.revisions import LATEST, Revision, first_that_opens, revisions_of
from jaxipw._util.text import listing
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.variance._method import BAND_DRAWS, Deviations, Distinct
from jaxipw.analysis.variance._own import OwnEstimate
from jaxipw.core import Quantity, evaluate, evaluate_all, locate, quantities_of, ruled_out_by
from jaxipw.inference import (
    GROUPS,
    JACKKNIFE,
    MOST_UNITS,
    SCHEMES,
    Cells,
    Draws,
    Linearised,
    Moments,
    deviations,
    largest_of,
    moments_of,
)
from jaxipw.pipeline import FEW_TIMES, AnyQuantity, Resample, ResamplingBase, Where
from jaxipw.replicates import Job, Outputs, Resources, run, run_all, settings_in

_MOST_UNBOUNDED = 0.01

_NUMBERS_AT_ONCE = 2**24


@dataclass(eq=False)
class Replicates:
    fitted: Fitted
    grid: Grid
    count: int
    seed: int
    scheme: str
    failed: Bool[np.ndarray, " replicate"] = field(init=False)
    at_limit: Bool[np.ndarray, " replicate"] = field(init=False)
    _again: Resources = field(init=False)  # for what is first asked for later
    _revision: Revision = LATEST
    _estimates: dict[Hashable, Cells] = field(default_factory=dict)
    _draws: dict[Hashable, Draws] = field(default_factory=dict)

    df = None

    def start(self, resources: Resources) -> None:
        """Run every replicate for the fit's usual quantities, and report those that failed."""
        one_of("weights", self.scheme, SCHEMES)
        self._again = resources.here()
        self.count = whole_number("replicates", self.count, least=2)
        data, labels = self.fitted.data, self.fitted.labels
        quantities = tuple(
            q for q in quantities_of(data).values() if q.is_stored and not ruled_out_by(q, data)
        )
        curves = sum(len(labels[each.axis]) if each.axis else 1 for each in quantities)
        self._check_size(curves * data.n_arms * len(self.grid.at))
        attempt = partial(self._run_under, self.fitted, quantities, resources)
        outputs = first_that_opens(revisions_of(settings_in(resources.checkpoint)), attempt)
        self.failed, self.at_limit = outputs["failed"], outputs["at_limit"]
        if np.count_nonzero(~self.failed) < 2:
            raise EstimationError(f"{self.notes()[0]} Too few are left for a standard error.")
        for note in self.notes():
            warn(note)

    def notes(self) -> list[str]:
        notes = []
        if failed := np.count_nonzero(self.failed):
            notes.append(
                f"{failed:,} of {self.count:,} bootstrap replicates failed: an arm was empty, or a "
                "model was separated or did not converge. They are NaN, and the errors, which rest "
                'on the others, may be too small. weights="bayesian" loses no subjects.'
            )
        if at_limit := np.count_nonzero(self.at_limit):
            notes.append(
                f"In {at_limit:,} of {self.count:,} bootstrap replicates a rare level of a "
                "covariate was absent, or seen in one arm or outcome only. They are kept, fitted "
                "at that limit."
            )
        if self._revision != LATEST:
            notes.append(self._revision.note)
        return notes

    def draws(self, quantity: Quantity | OwnEstimate) -> Draws:
        if _key(quantity) not in self._draws:  # the same seed gives the same resamples
            if isinstance(quantity, OwnEstimate):
                self._run_own(quantity)
            else:
                self._run((quantity,), self._again)
        return self._draws[_key(quantity)]

    def kept(self, quantity: Quantity | OwnEstimate) -> Draws:
        draws = self.draws(quantity)
        return draws[~_lost(draws)]

    def start_curves(self, quantity: Quantity) -> Callable[[], Distinct]:
        return lambda: Distinct.of_cells(*self.moments(quantity)[:2])

    def moments(self, quantity: Quantity | OwnEstimate, reference: int = 0) -> Moments:
        draws = self.draws(quantity)  # first, since it may have to find the estimates too
        estimate, lost = self._estimates[_key(quantity)].copy(), _lost(draws)[:, None, None, None]
        if isinstance(quantity, Quantity) and not quantity.is_finite:
            lost = _unbounded(draws, lost, np.isfinite(estimate), quantity)
        return moments_of(estimate, deviations(draws, lost), reference)

    def largest_deviations(
        self, quantity: Quantity | OwnEstimate, result: Linearised
    ) -> Float[np.ndarray, "draw arm cause"]:
        errors = self.kept(quantity)
        return largest_of(errors - errors.mean(axis=0), *result.standardised())

    def _check_size(self, cells: int) -> None:
        if self.count * cells > limits.MAX_INFLUENCE_CELLS:
            raise InputError(
                f"{self.count:,} replicates of {cells:,} estimates are past the limit of "
                f"{limits.MAX_INFLUENCE_CELLS:,} stored numbers. Ask for fewer replicates or times."
            )

    def _run_under(
        self,
        fitted: Fitted,
        quantities: tuple[Quantity, ...],
        resources: Resources,
        revision: Revision,
    ) -> dict[str, np.ndarray]:
        self.fitted, self._revision = (
            fitted if revision == LATEST else fitted.under(revision),
            revision,
        )
        if not revision.cleans_rows:
            self.grid = self.grid._replace(at=self.grid.shown)
        return self._run(quantities, resources)

    def _run(self, quantities: tuple[Quantity, ...], resources: Resources) -> dict[str, np.ndarray]:
        fitted, points = self.fitted, locate(self.fitted.data, self.grid.at)
        with resources.on_device():
            found = fitted.run(evaluate_all, quantities, fitted.weighted, points, passes=1)
        self._estimates |= found
        outputs = self._resample(quantities, points, resources)
        self._draws |= {each.name: outputs[each.name] for each in quantities}
        return outputs

    def _run_own(self, own: OwnEstimate) -> None:
        self._check_size(own.size)
        with self._again.on_device():
            estimate = own.values()
        outputs = self._resample((own.quantity,), own.view, self._again)
        if more := np.count_nonzero(outputs["failed"] & ~self.failed):
            problem = (
                f"Your function gives NaN or infinity in {more:,} of {self.count:,} replicates."
            )
            if np.count_nonzero(~outputs["failed"]) < 2:
                raise EstimationError(f"{problem} Too few are left for a standard error.")
            warn(f"{problem} The errors rest on the others, and may be too small.")
        self._estimates[_key(own)], self._draws[_key(own)] = estimate, outputs["own"]

    def _resample(
        self, quantities: tuple[AnyQuantity, ...], points: Where, resources: Resources
    ) -> dict[str, np.ndarray]:
        base = self.fitted.resampling_base()
        return run(
            Resample(quantities, self.scheme),
            (base, points),
            replicates=self.count,
            seed=self.seed,
            bytes_per_replicate=base.replicate_bytes,
            settings=self._settings() if resources.checkpoint is not None else None,
            resources=resources,
            label="bootstrap",
            code=base.data.analysis.code,
        )

    def _settings(self) -> dict[str, Any]:
        fitted, analysis = self.fitted, self.fitted.data.analysis
        spells, cluster = fitted.spells, fitted.subjects.cluster
        digest = hashlib.sha256()
        for array in (spells.arm, spells.entry, spells.exit, spells.status, cluster):
            digest.update(b"" if array is None else np.asarray(array, "<f8").tobytes())
        return {
            "kind": "bootstrap",
            "revision": self._revision.number,
            "weights": self.scheme,
            "times": self.grid.shown.tolist(),
            "data": digest.hexdigest(),
            "propensity": type(analysis.model).__qualname__,
            "estimand": str(analysis.estimand),
            "method": analysis.method,
            "probe": [
                float(np.sum(self._estimates[name] ** 2))
                for name in sorted(self._estimates, key=str)
            ]
            + [float(spells.weight @ np.arange(1, len(spells.weight) + 1))],
        }


def _unbounded(draws: Draws, failed: np.ndarray, is_finite: np.ndarray, quantity: Quantity) -> Any:
    """The draws to leave out. They are the farthest out, so past a few there is no error at all."""
    lost = ~np.isfinite(draws)
    if count := np.any(lost & ~failed & is_finite, axis=(1, 2, 3)).sum():
        warn(
            f"In {count:,} of {len(draws):,} replicates a {quantity.title.lower()} is 0, infinite "
            "or undefined, as when an arm has no such event. Its standard error rests on the "
            f"others or, if over {_MOST_UNBOUNDED:.0%} are so, is NaN. "
            'weights="bayesian" loses no events.'
        )
    return lost | (np.mean(lost & ~failed, axis=0) > _MOST_UNBOUNDED)


def _key(quantity: Quantity | OwnEstimate) -> Hashable:
    return quantity.quantity.code if isinstance(quantity, OwnEstimate) else quantity.name


def _lost(draws: Draws) -> Bool[np.ndarray, " replicate"]:
    return np.isnan(draws[:, :, 0, 0]).all(axis=1)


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
        """Units that are in the models alone add none, since they may hold little variance."""
        return min(int(np.count_nonzero(~self._refits.failed)), self.fitted.n_units) - 1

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
        unit, present = self._refits.unit, self.fitted.subjects.sample.has_weight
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
        key = self.seed if fitted.subjects.sample.n_units > MOST_UNITS else None
        if key not in fitted.refits:
            fitted.refits[key] = _refit(fitted, self.seed)
        refits: _Refits = fitted.refits[key]
        if refits.is_grouped:
            warn(
                f"With over {MOST_UNITS:,} units, the jackknife leaves out {GROUPS:,} random "
                f"groups of them in turn. They are drawn with seed {self.seed}."
            )
        if fitted.data.analysis.may_jump and fitted.data.estimates_propensity:
            warn(
                "The estimand seems to have a step in the scores. Those near it cross it in many "
                "refits, which can inflate the jackknife's errors severalfold. Use the bootstrap, "
                "or trim=."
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
        for first in counted(range(0, len(at), size)):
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
        subjects = self.fitted.subjects.sample
        members = np.flatnonzero(subjects.has_weight)
        units, first = np.unique(refits.unit[members], return_index=True)
        rows = members[first[new[units]]]
        names = f"subject {listing(subjects.index[rows])}"
        if subjects.cluster is not None and "cluster" in subjects.columns:
            names = (
                f"cluster {listing([subjects.cluster_labels[k] for k in subjects.cluster[rows]])}"
            )
        if refits.is_grouped:
            names = f"the group of {names}"
        problem = (
            f"{len(rows):,} of {len(new):,} refits of the jackknife failed, those without "
            f"{names}: {cause}."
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
    return _Refits(base, unit[: fitted.sizes[0]], outputs["failed"], is_grouped)


def _each_unit(
    quantities: tuple[AnyQuantity, ...], base: ResamplingBase, points: Where | None
) -> Outputs:
    task = Resample(quantities, JACKKNIFE)
    job = Job(task, (base, points), int(base.n_units), None, base.replicate_bytes)
    return run_all([job], Resources(devices=default_device().platform), "jackknife")[0][0]
