"""Runs a fit's bootstrap, and finds errors from its replicates."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util import limits
from jaxipw._util.errors import EstimationError, InputError, warn
from jaxipw._util.options import one_of, whole_number
from jaxipw._util.revisions import LATEST, Revision, first_that_opens, revisions_of
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.results._distinct import Distinct
from jaxipw.analysis.results._own import OwnEstimate
from jaxipw.core import Quantity, evaluate_all, locate, quantities_of, ruled_out_by
from jaxipw.inference import (
    SCHEMES,
    Cells,
    Draws,
    Linearised,
    Moments,
    deviations,
    largest_of,
    moments_of,
)
from jaxipw.pipeline import AnyQuantity, Resample, Where
from jaxipw.replicates import Resources, run, settings_in

_MOST_UNBOUNDED = 0.01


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
            code={"the propensity model": base.data.analysis.code},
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
            "estimand": analysis.estimand,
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
