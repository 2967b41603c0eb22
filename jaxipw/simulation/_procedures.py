"""One replicate of a study: draw a data set, and apply each procedure to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxipw._util.revisions import LATEST, Revision
from jaxipw.core import (
    Cohort,
    Estimates,
    Estimator,
    Points,
    Quantity,
    evaluate,
    fit_models,
    following,
    holding,
    locate,
    weighted_at,
)
from jaxipw.inference import (
    Correction,
    Moments,
    OfFunction,
    OfQuantity,
    Original,
    can_sweep,
    moments_by_cell,
    moments_by_unit,
    passes_at_once,
    sensitivity,
    sweep,
)
from jaxipw.simulation._data import Data
from jaxipw.simulation._evidence import events_by, followed_to
from jaxipw.simulation._nested import bootstrap, jackknife
from jaxipw.simulation._own import Own
from jaxipw.simulation._pilot import Numbers, Sampler

PROCEDURES = ("oracle", "naive", "corrected", "bootstrap", "weighted-aj", "jackknife")
EVIDENCE = ("events", "followed", "followed_oracle")  # outputs that a checkpoint may lack
Columns = tuple[int, ...] | None


class Inputs(NamedTuple):
    """The numbers of a cell, which are data to its program."""

    times: Float[Any, " time"]
    numbers: Numbers
    estimator: Estimator


@dataclass(frozen=True)
class Plan:
    """Everything about a cell that shapes its compiled program."""

    sampler: Sampler
    n_arms: int
    n_causes: int
    estimator: Estimator = field(compare=False)  # the program takes it from its `Inputs`
    covariates: Columns
    censoring: Columns
    outcome: Columns
    procedures: tuple[str, ...]
    bootstrap: int
    quantity: Quantity
    own: Own | None = None
    revision: Revision = LATEST

    is_long = True

    @property
    def n(self) -> int:
        return self.sampler.n

    @property
    def code(self) -> dict[str, Any]:
        parts = {"the design": self.sampler.code, "the propensity model": self.estimator.code}
        return parts | ({"the estimator": self.own.code} if self.own else {})

    @property
    def n_curves(self) -> int:
        return self.n_causes if self.quantity.axis else 1

    @property
    def bytes_per_replicate(self) -> float:
        columns = 60 + 8 * len(self.covariates or ()) + 30 * self.n_causes
        has_passes = (self.censoring, self.outcome, self.own) != (None, None, None)
        return 8.0 * self.n * (columns + 500 * has_passes) * self._resamples_at_once

    @property
    def _resamples_at_once(self) -> int:
        is_cheap = self.censoring is None and self.outcome is None
        count = self.n if "jackknife" in self.procedures else self.bootstrap
        return max(1, min(8 * is_cheap, count, 2**14 // self.n))

    def cohort(self, data: Data, estimator: Estimator) -> Cohort:
        def chosen(columns: Columns) -> Array | None:
            if columns is None or data.covariates is None:
                return None if columns is None else jnp.zeros((self.n, 0))
            return data.covariates[:, list(columns)] if columns else data.covariates[:, :0]

        cohort = Cohort.from_arrays(
            data.time,
            data.status,
            data.arm,
            chosen(self.covariates),
            n_causes=self.n_causes,
            n_arms=self.n_arms,
            case_weight=data.case_weight,
            entry=data.entry,
            cluster=data.cluster,
            censoring=chosen(self.censoring),
            outcome=chosen(self.outcome),
            method=estimator.method,
        )
        return replace(cohort, estimator=estimator).under(self.revision)

    def draw(self, key: PRNGKeyArray, inputs: Inputs) -> tuple[Data, Cohort]:
        data = self.sampler(jax.random.split(key)[0], inputs.numbers)
        return data, self.cohort(data, inputs.estimator)

    def __call__(self, key: PRNGKeyArray, inputs: Inputs) -> dict[str, Array]:
        # Checkpoints hold these outputs under these names, drawn from these keys.
        (data, cohort), times, quantity = self.draw(key, inputs), inputs.times, self.quantity
        points = locate(cohort, times)
        theta, cohort, outcome = fit_models(cohort)
        outputs = {"at_limit": outcome.at_limit, "past_follow_up": _past_follow_up(cohort, times)}
        outputs["events"] = events_by(quantity, cohort, points)
        outputs["followed"] = followed_to(quantity, theta, cohort, times)

        moments = partial(self._own_moments if self.own else self._moments, points)
        kinds = [kind for kind in ("naive", "corrected") if kind in self.procedures]
        results = moments(theta, cohort, kinds) if kinds else {}
        if "weighted-aj" in self.procedures:
            estimator = replace(cohort.estimator, method="aalen-johansen")
            plain = replace(cohort, estimator=estimator, censoring=None, outcome=None, cox={})
            results["weighted-aj"] = self._moments(points, theta, plain, ["naive"])["naive"]
        original = Original.of(theta, cohort, data.cluster is None and data.case_weight is None)
        if "jackknife" in self.procedures:
            results["jackknife"], outputs["refits"], lost = self._jackknife(original, points)
            outputs["failed_refits"] = jnp.where(outcome.failed, 0, lost)
        if "bootstrap" in self.procedures:
            results["bootstrap"], lost = self._bootstrap(jax.random.split(key)[1], original, points)
            outputs["failed_resamples"] = jnp.where(outcome.failed, 0, lost)
        failed = dict.fromkeys(results, outcome.failed)
        if "oracle" in self.procedures:
            known = replace(cohort, known_propensity=data.propensity)
            theta, known, outcome = fit_models(known)
            results["oracle"] = moments(theta, known, ["naive"])["naive"]
            outputs["followed_oracle"] = followed_to(quantity, theta, known, times)
            failed["oracle"] = outcome.failed
        for name, found in results.items():
            outputs[name] = jnp.where(failed[name], jnp.nan, jnp.stack(found))
        return outputs

    def _estimate(self, points: Points, theta: PyTree, cohort: Any) -> Estimates:
        if self.own:
            return self.own(theta, holding(cohort), points.time)
        return evaluate(self.quantity, weighted_at(theta, cohort), points)

    def _moments(
        self, points: Points, theta: PyTree, cohort: Cohort, kinds: Sequence[str]
    ) -> dict[str, Moments]:
        weighted, correction = weighted_at(theta, cohort), correction_of(theta, cohort, kinds)
        found = {}
        follows = self.revision.follows_hazard_models
        swept = [x for x in kinds if can_sweep(self.quantity, cohort, x == "corrected" and follows)]
        if swept:
            both = sweep([self.quantity], 0, weighted, correction, points)
            for kind in swept:
                moments = both.moments if kind == "corrected" else both.naive
                found[kind] = Moments(*(x[:, : self.n_curves] for x in moments))
        for kind in kinds:
            if kind not in found:
                response = OfQuantity(
                    self.quantity, weighted, correction, kind == "corrected", points
                )
                found[kind] = moments_by_cell(response, passes_at_once(cohort))
        return found

    def _own_moments(
        self, points: Points, theta: PyTree, cohort: Cohort, kinds: Sequence[str]
    ) -> dict[str, Moments]:
        assert self.own is not None
        function, batch = partial(self.own, times=points.time), passes_at_once(cohort)
        on_theta = sensitivity(theta, cohort).influence if "corrected" in kinds else None
        responses = {
            "naive": OfFunction(function, holding(cohort), theta, None),
            "corrected": OfFunction(function, following(cohort), theta, on_theta),
        }
        passes = moments_by_cell if self.own.is_reversible else moments_by_unit
        return {kind: passes(responses[kind], batch) for kind in kinds}

    def _bootstrap(
        self, key: PRNGKeyArray, original: Original, points: Points
    ) -> tuple[Moments, Array]:
        estimate = partial(self._estimate, points)
        return bootstrap(key, self.bootstrap, self._resamples_at_once, original, estimate)

    def _jackknife(self, original: Original, points: Points) -> tuple[Moments, Array, Array]:
        return jackknife(self._resamples_at_once, original, partial(self._estimate, points))


def correction_of(theta: PyTree, cohort: Cohort, kinds: Sequence[str]) -> Correction | None:
    if "corrected" not in kinds:
        return None
    found = sensitivity(theta, cohort)
    return Correction.in_general(found, len(found.slopes))


def _past_follow_up(cohort: Cohort, times: Float[Array, " time"]) -> Bool[Array, " time"]:
    """Whether some arm's follow-up has ended, with a subject still free of events."""

    def in_arm(arm: Array) -> Bool[Array, " time"]:
        time = jnp.where((cohort.arm == arm) & (cohort.case_weight > 0), cohort.time, -1)
        last = jnp.max(time)
        return (times > last) & jnp.any((time == last) & (cohort.timeline.status == 0))

    return jnp.any(jax.vmap(in_arm)(jnp.arange(cohort.n_arms)), axis=0)
