"""One replicate of a study: draw a data set, and apply each procedure, or a test, to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxipw._backend import map_alike
from jaxipw.core import (
    LOG_RANK,
    OF_CAUSES,
    Analysis,
    Cohort,
    Points,
    locate,
    weighted,
)
from jaxipw.inference import (
    Correction,
    Moments,
    Variance,
    arm_covariance,
    equality,
    moments_of,
    passes_at_once,
    wald_test,
)
from jaxipw.pipeline import (
    Route,
    Spells,
    choose_route,
    correction_of,
    event_counts,
    moments,
    null_covariance,
    response,
)
from jaxipw.replicates import Outputs
from jaxipw.simulation._plan import Inputs, Plan, Trial

PROCEDURES = ("oracle", "naive", "corrected", "bootstrap", "weighted-aj", "jackknife")
EVIDENCE = ("events", "followed", "followed_oracle")  # outputs that a checkpoint may lack
_NAIVE = [Variance.NAIVE]

ByPlace = dict[tuple[int, str], Trial]  # by the analysis's place, and "fitted" or "oracle"


@dataclass(frozen=True)
class Procedures:
    """Those of some analyses, which differ only in how they weight the same data.

    The data are drawn and sorted once, and all that follows the weights is compiled once.
    Checkpoints hold the outputs under the names that they have here.
    """

    plans: tuple[Plan, ...]

    is_long = True

    @staticmethod
    def joined(tasks: Sequence["Procedures"]) -> "Procedures":
        return Procedures(sum((task.plans for task in tasks), ()))

    @staticmethod
    def apart(outputs: Outputs, place: int) -> Outputs:
        own = f"{place} "
        return {name.removeprefix(own): x for name, x in outputs.items() if name.startswith(own)}

    def __call__(self, key: PRNGKeyArray, inputs: tuple[Inputs, ...]) -> dict[str, Array]:
        first, trials = self.plans[0], ByPlace()
        data, target = first.draw(key, inputs[0])
        for place, (plan, own) in enumerate(zip(self.plans, inputs, strict=True)):
            fitted = plan.fit(data, target, own, like=trials.get((0, "fitted")))
            trials |= {(place, name): trial for name, trial in fitted.items()}
        points = locate(trials[0, "fitted"].cohort, inputs[0].times)

        outputs: list[dict[str, Array]] = [{} for _ in self.plans]
        for place, name, values in chain(
            _evidence(first, trials, points),
            _by_formula(first, trials, points),
            _by_aalen_johansen(first, trials, points),
            _by_refitting(first, trials, points, jax.random.split(key)[1]),
        ):
            if isinstance(values, Moments):
                failed = trials.get((place, name), trials[place, "fitted"]).status.failed
                values = jnp.where(failed, jnp.nan, jnp.stack(values)[:, :, : first.n_curves])
            outputs[place][name] = values
        if len(outputs) == 1:
            return outputs[0]
        return {f"{k} {name}": x for k, own in enumerate(outputs) for name, x in own.items()}


Found = Iterator[tuple[int, str, Any]]  # an analysis's place, and one of its outputs by name


def _evidence(plan: Plan, trials: ByPlace, points: Points) -> Found:
    for place, trial in _of_kind(trials, "fitted").items():
        is_late = _past_follow_up(trial.cohort, points.time)
        yield place, "past_follow_up", is_late & (plan.is_curve or plan.own is not None)
        yield place, "at_limit", trial.status.at_limit
    calls = {key: (x.weighted, x.scores, points) for key, x in trials.items() if plan.is_curve}
    counts = map_alike(partial(event_counts, plan.quantity), calls)
    for (place, kind), (events, followed) in counts.items():
        if kind == "fitted":
            yield from ((place, "events", events), (place, "followed", followed))
        else:
            yield place, "followed_oracle", followed


def _by_formula(plan: Plan, trials: ByPlace, points: Points) -> Found:
    """The procedures whose errors come from the subjects' influence."""
    quantity = plan.own or plan.quantity
    variances = [each for each in Variance if each.value in plan.procedures]
    fitted, oracles = _of_kind(trials, "fitted"), _of_kind(trials, "oracle")

    def arguments(trial: Trial, correction: Correction | None = None) -> tuple[Any, ...]:
        if plan.own:
            return trial.thetas, trial.cohort, trial.view, correction
        return {}, weighted(trial.thetas, trial.cohort), points, correction

    size = max(ravel_pytree(x.thetas["propensity"])[0].size for x in fitted.values())
    corrections = {
        place: correction_of(x.thetas["propensity"], x.cohort, size)
        for place, x in fitted.items()
        if Variance.CORRECTED in variances
    }
    calls = {(k, "fitted"): arguments(x, corrections.get(k)) for k, x in fitted.items()}
    # A sweep can leave out its correction as it runs, so the oracle needs no code of its own.
    if {choose_route(quantity, fitted[0].cohort, x) for x in variances} == {Route.SWEEP}:
        for place in list(oracles):
            none = (own := corrections.get(place)) and own._replace(n_pairs=np.int32(0))
            calls[place, "oracle"] = arguments(oracles.pop(place), none)
    found = map_alike(partial(moments, quantity, variances=variances), calls)
    calls = {(place, "oracle"): arguments(x) for place, x in oracles.items()}
    found |= map_alike(partial(moments, quantity, variances=_NAIVE), calls)
    for (place, kind), each in found.items():
        names = [kind] if kind == "oracle" else [variance.value for variance in variances]
        yield from ((place, name, values) for name, values in zip(names, each, strict=False))


def _by_aalen_johansen(plan: Plan, trials: ByPlace, points: Points) -> Found:
    """The usual weighted curves: no Cox model, and errors that take the weights as known."""
    if "weighted-aj" not in plan.procedures:
        return
    analysis, calls = Analysis.once_weighted("aalen-johansen"), dict[int, tuple]()
    for place, trial in _of_kind(trials, "fitted").items():
        rows = replace(trial.weighted, analysis=analysis, censoring=None, outcome=None)
        calls[place] = {}, rows, points, None
    for place, each in map_alike(partial(moments, plan.quantity, variances=_NAIVE), calls).items():
        yield place, "weighted-aj", each[0]


def _by_refitting(plan: Plan, trials: ByPlace, points: Points, key: PRNGKeyArray) -> Found:
    if {"bootstrap", "jackknife"}.isdisjoint(plan.procedures):
        return
    for place, trial in _of_kind(trials, "fitted").items():
        where = trial.view if plan.own else points
        resampled = partial(plan.resampler(trial), plan.own or plan.quantity, points=where)
        if "jackknife" in plan.procedures:
            *found, kept, lost = resampled()
            yield place, "jackknife", moments_of(*found)
            yield place, "refits", kept
            yield place, "failed_refits", jnp.where(trial.status.failed, 0, lost)
        if "bootstrap" in plan.procedures:
            *found, _, lost = resampled(key=key, count=plan.bootstrap)
            yield place, "bootstrap", moments_of(*found)
            yield place, "failed_resamples", jnp.where(trial.status.failed, 0, lost)


def _of_kind(trials: ByPlace, kind: str) -> dict[int, Trial]:
    return {place: trial for (place, own), trial in trials.items() if own == kind}


def _past_follow_up(cohort: Cohort, times: Float[Array, " time"]) -> Bool[Array, " time"]:
    """Whether some arm's follow-up has ended, with a subject still free of events."""
    in_arm = (cohort.arm[None] == np.arange(cohort.n_arms)[:, None]) & cohort.has_weight[None]
    last, last_censored = (
        jnp.max(jnp.where(chosen, cohort.time[None], -1), axis=1)
        for chosen in (in_arm, in_arm & (cohort.timeline.status == 0)[None])
    )
    return times > jnp.min(jnp.where(last_censored == last, last, np.inf))


def why_untestable(plan: Plan, of: str) -> str | None:
    if plan.own:
        return "a user's estimator has no test"
    if of == "hazard" and (plan.censoring is not None or plan.outcome is not None):
        return "the log-rank test takes no censoring or hazard model"
    return None


@dataclass(frozen=True)
class Tests:
    """The one time of its `Inputs` is the horizon, or NaN for the end of the shortest follow-up."""

    plan: Plan
    of: str
    is_jackknife: bool = False  # which is a job of its own, since checkpoints hold the others

    is_long = True

    @classmethod
    def of_plan(cls, plan: Plan, of: str) -> list["Tests"]:
        usual, jackknife = cls(plan, of), cls(plan, of, is_jackknife=True)
        if "jackknife" not in plan.procedures:
            return [usual]
        return [usual, jackknife] if usual.procedures[0] in plan.procedures else [jackknife]

    @property
    def procedures(self) -> list[str]:
        by_formula = [x for x in self.plan.procedures if x in ("oracle", "naive", "corrected")]
        return ["jackknife"] if self.is_jackknife else by_formula or ["corrected"]

    def __call__(self, key: PRNGKeyArray, inputs: Inputs) -> dict[str, Array]:
        trials, outputs = self.plan.fit(*self.plan.draw(key, inputs), inputs), {}
        cohort = trials["fitted"].cohort
        in_arm = (cohort.arm[None] == jnp.arange(cohort.n_arms)[:, None]) & cohort.has_weight[None]
        shortest = jnp.min(jnp.max(jnp.where(in_arm, cohort.time[None], 0), axis=1))
        horizon = jnp.where(jnp.isnan(inputs.times), shortest, inputs.times)
        quantity, end = (
            (LOG_RANK, None) if self.of == "hazard" else (OF_CAUSES["time_lost"], horizon[0])
        )
        for name in self.procedures:
            thetas, data, _, status = trial = trials.get(name, trials["fitted"])
            points = locate(data, horizon)
            if self.is_jackknife:
                resampled = self.plan.resampler(trial)(quantity, points=points)
                estimate, errors, outputs["refits"], _ = resampled
                covariance = jnp.einsum("uact,ubct->abct", errors, errors)
            else:
                variance = Variance.CORRECTED if name == "corrected" else Variance.NAIVE
                correction = (
                    correction_of(thetas["propensity"], data) if name == "corrected" else None
                )
                each = response(quantity, thetas, data, points, variance, correction)
                estimate, covariance = arm_covariance(each, passes_at_once(data))
            outputs[name] = jnp.where(status.failed, jnp.nan, estimate[..., 0].T)
            outputs[f"{name} covariance"] = jnp.moveaxis(covariance[..., 0], -1, 0)
            spells = Spells.of(trial.weighted)
            outputs[f"{name} null"] = null_covariance(spells, trial.scores, data, end)
        return outputs | {"size": jnp.max(cohort.sampled)[None] if end is None else horizon}

    def p_values(self, outputs: Outputs, name: str) -> Float[np.ndarray, "replicate cause"]:
        estimate, covariance, null = (outputs[name + x] for x in ("", " covariance", " null"))
        is_log_rank = self.of == "hazard"
        contrasts = equality(estimate, covariance, null, outputs["size"], sums_to_zero=is_log_rank)
        return wald_test(contrasts, outputs["refits"][:, None] - 1 if self.is_jackknife else None)[
            2
        ]
