"""One replicate of a study: draw a data set, and apply each procedure, or a test, to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxipw._backend import LANES, computed_once
from jaxipw._util.revisions import LATEST, Revision
from jaxipw.core import (
    LOG_RANK,
    OF_CAUSES,
    Analysis,
    Cohort,
    Points,
    Quantity,
    Thetas,
    cox_models,
    locate,
    models_of,
    treatment_model,
    under_revision,
    weighted,
)
from jaxipw.inference import (
    Variance,
    arm_covariance,
    equality,
    moments_of,
    passes_at_once,
    sensitivity,
    wald_test,
)
from jaxipw.models import Status, penalties
from jaxipw.pipeline import (
    FitStatus,
    ResamplingBase,
    Spells,
    UserEstimator,
    UserView,
    correction_of,
    event_counts,
    fit_models,
    moments,
    null_covariance,
    prepare,
    resampled_deviations,
    response,
)
from jaxipw.replicates import Outputs
from jaxipw.simulation._designs import Data
from jaxipw.simulation._pilot import Numbers, Sampler
from jaxipw.simulation._target import key_of_target, stacked, with_target_rows

PROCEDURES = ("oracle", "naive", "corrected", "bootstrap", "weighted-aj", "jackknife")
EVIDENCE = ("events", "followed", "followed_oracle")  # outputs that a checkpoint may lack
_NAIVE = [Variance.NAIVE]
Columns = tuple[int, ...] | None


class Inputs(NamedTuple):
    """The numbers of a cell, which are data to its program."""

    times: Float[Any, " time"]
    numbers: Numbers
    analysis: Analysis
    target: Any = None  # the numbers of its design, or its means


@dataclass(frozen=True)
class Plan:
    """Everything about a cell that shapes its compiled program."""

    sampler: Sampler
    n_arms: int
    n_causes: int
    analysis: Analysis = field(compare=False)  # the program takes it from its `Inputs`
    covariates: Columns
    censoring: Columns
    outcome: Columns
    procedures: tuple[str, ...]
    bootstrap: int
    quantity: Quantity
    has_case_weights: bool
    own: UserEstimator | None = None
    revision: Revision = LATEST
    target: Sampler | None = None
    own_shape: tuple[int, ...] | None = None  # if a user's estimator gives a number or a vector

    is_long = True

    @property
    def n(self) -> int:
        return self.sampler.n

    @property
    def code(self) -> dict[str, Any]:
        parts = {"the design": self.sampler.code} | self.analysis.code
        parts |= {"the target": self.target.code} if self.target else {}
        return parts | ({"the estimator": self.own.code} if self.own else {})

    @property
    def has_been_revised(self) -> bool:
        """Whether an earlier release would have computed something else."""
        return (self.censoring, self.outcome) != (None, None) or bool(
            penalties(self.analysis.model)
        )

    @property
    def n_curves(self) -> int:
        return self.n_causes if self.quantity.axis else 1

    @property
    def is_curve(self) -> bool:
        return self.quantity.is_curve and self.own_shape is None

    def shape(self, n_times: int) -> tuple[int, int, int]:
        """Of the estimates. Those of hazard ratios are their logarithms."""
        if self.own_shape is not None:
            return 1, 1, math.prod(self.own_shape)
        return self.n_arms, self.n_curves, n_times if self.is_curve else 1

    @property
    def bytes_per_replicate(self) -> float:
        columns = 60 + 8 * len(self.covariates or ()) + 30 * self.n_causes
        has_passes = (self.censoring, self.outcome, self.own) != (None, None, None)
        rows = self.n + (self.target.n if self.target else 0)
        return 8.0 * rows * (columns + 500 * has_passes) * self._resamples_at_once

    @property
    def _resamples_at_once(self) -> int:
        is_cheap = self.censoring is None and self.outcome is None
        count = self.n if "jackknife" in self.procedures else self.bootstrap
        return LANES if is_cheap and count and self.n <= 2**14 else 1

    def cohort(
        self, data: Data, analysis: Analysis, target: Any = None, is_oracle: bool = False
    ) -> Cohort:
        """`target` is its means, or a sample of it. The oracle knows the true scores."""
        cohort = self._as_drawn(
            stacked(data, target) if isinstance(target, Data) else data, analysis
        )
        if isinstance(target, Data):
            cohort = with_target_rows(cohort, target)
        elif target is not None:
            cohort = replace(cohort, target_means=target).checked()
        if analysis.trim is not None:
            kept = _kept(cohort, data.propensity if is_oracle else None)
            cohort = self._as_drawn(data._replace(case_weight=cohort.case_weight * kept), analysis)
        return replace(cohort, known_propensity=data.propensity) if is_oracle else cohort

    def _as_drawn(self, data: Data, analysis: Analysis) -> Cohort:
        def chosen(columns: Columns) -> Array | None:
            if columns is None or data.covariates is None:
                return None if columns is None else jnp.zeros((self.n, 0))
            is_all = columns == tuple(range(data.covariates.shape[1]))
            return data.covariates if is_all else data.covariates[:, np.array(columns, int)]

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
            method=analysis.method,
        )
        return under_revision(replace(cohort, analysis=analysis), self.revision)

    def fit(self, key: PRNGKeyArray, inputs: Inputs) -> dict[str, "Trial"]:
        """A data set with its fitted models, and under "oracle" with the true scores."""
        data = self.sampler(jax.random.split(key)[0], inputs.numbers)
        data = data._replace(
            covariates=computed_once(data.covariates, inputs.analysis.truncate < 1)
        )
        target = self.target(key_of_target(key), inputs.target) if self.target else inputs.target
        given = self.cohort(data, inputs.analysis, target)
        cohort, rescaled = prepare(given)
        thetas, solutions = fit_models(models_of(cohort))
        view = UserView(given, rescaled, arguments=(inputs.times,))
        trials = {"fitted": Trial(thetas, cohort, view, FitStatus.of(solutions, cohort))}
        if "oracle" in self.procedures:
            known = replace(given, known_propensity=data.propensity)
            if inputs.analysis.trim is not None:  # it keeps other subjects, so shares no model
                known = self.cohort(data, inputs.analysis, is_oracle=True)
                thetas, solutions = fit_models(cox_models(known))
            solutions["propensity"] = treatment_model(known).solve()
            thetas = thetas | {"propensity": solutions["propensity"].theta}
            view = view._replace(cohort=known, rescaled=None)
            trials["oracle"] = Trial(thetas, known, view, FitStatus.of(solutions, known))
        return trials

    def resampler(self, trial: "Trial") -> Callable[..., Any]:
        """`resampled_deviations` of a quantity, at some points."""
        thetas, cohort = trial.thetas, trial.cohort
        in_order = cohort.cluster is None and not self.has_case_weights
        influence = sensitivity(thetas["propensity"], cohort).influence
        base = ResamplingBase.of(thetas, cohort, in_order, influence)
        return partial(resampled_deviations, base=base, batch=self._resamples_at_once)

    def __call__(self, key: PRNGKeyArray, inputs: Inputs) -> dict[str, Array]:
        # Checkpoints hold these outputs under these names, drawn from these keys.
        trials = self.fit(key, inputs)
        thetas, cohort, view, status = fitted = trials["fitted"]
        quantity, points = self.own or self.quantity, locate(cohort, inputs.times)
        where = view if self.own else points
        is_late = _past_follow_up(cohort, points.time) & (self.is_curve or self.own is not None)
        outputs = {"at_limit": status.at_limit, "past_follow_up": is_late}
        if self.is_curve:
            outputs["events"], outputs["followed"] = fitted.event_counts(self.quantity, points)

        variances = [each for each in Variance if each.value in self.procedures]
        results = {
            k.value: x for k, x in moments(quantity, thetas, cohort, where, variances).items()
        }
        if "weighted-aj" in self.procedures:
            analysis = replace(cohort.analysis, method="aalen-johansen")
            plain = replace(cohort, analysis=analysis, censoring=None, outcome=None)
            (results["weighted-aj"],) = moments(
                self.quantity, thetas, plain, points, _NAIVE
            ).values()
        if not {"bootstrap", "jackknife"}.isdisjoint(self.procedures):
            resampled = partial(self.resampler(fitted), quantity, points=where)
        if "jackknife" in self.procedures:
            *found, outputs["refits"], lost = resampled()
            results["jackknife"] = moments_of(*found)
            outputs["failed_refits"] = jnp.where(status.failed, 0, lost)
        if "bootstrap" in self.procedures:
            *found, _, lost = resampled(key=jax.random.split(key)[1], count=self.bootstrap)
            results["bootstrap"] = moments_of(*found)
            outputs["failed_resamples"] = jnp.where(status.failed, 0, lost)
        failed = dict.fromkeys(results, status.failed)
        if "oracle" in self.procedures:
            thetas, known, view, status = oracle = trials["oracle"]
            where, failed["oracle"] = view if self.own else points, status.failed
            (results["oracle"],) = moments(quantity, thetas, known, where, _NAIVE).values()
            if self.is_curve:
                _, outputs["followed_oracle"] = oracle.event_counts(self.quantity, points)
        for name, each in results.items():
            outputs[name] = jnp.where(failed[name], jnp.nan, jnp.stack(each)[:, :, : self.n_curves])
        return outputs


class Trial(NamedTuple):
    """One data set, fitted."""

    thetas: Thetas
    cohort: Cohort  # prepared
    view: UserView
    status: FitStatus

    @property
    def scores(self) -> Float[Array, "subject arm"] | None:
        return treatment_model(self.cohort).scores(self.thetas["propensity"])

    @property
    def weighted(self) -> Cohort:
        """By the treatment model alone."""
        return weighted({"propensity": self.thetas["propensity"]}, self.cohort)

    def event_counts(self, quantity: Quantity, points: Points) -> tuple[Array, Array]:
        return event_counts(quantity, self.weighted, self.scores, points)


def _kept(cohort: Cohort, scores: Float[Array, "subject arm"] | None) -> Float[Array, " subject"]:
    """1 for those whom trimming keeps, and else 0. NaN if the first model has no solution."""
    failed = jnp.array(False)
    if scores is None:
        model = treatment_model(prepare(cohort)[0])
        solution = model.solve()
        scores, failed = (
            model.scores(solution.theta, truncated=False),
            solution.status >= Status.SEPARATED,
        )
    return jnp.where(failed, jnp.nan, jnp.min(jnp.asarray(scores), axis=1) >= cohort.analysis.trim)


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
        return [each for x in (False, True) if (each := cls(plan, of, x)).procedures]

    @property
    def procedures(self) -> list[str]:
        tested = [x for x in self.plan.procedures if x not in ("bootstrap", "weighted-aj")]
        return [x for x in tested or ["corrected"] if (x == "jackknife") == self.is_jackknife]

    def __call__(self, key: PRNGKeyArray, inputs: Inputs) -> dict[str, Array]:
        trials, outputs = self.plan.fit(key, inputs), {}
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
                correction = correction_of(thetas["propensity"], data, [variance])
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
