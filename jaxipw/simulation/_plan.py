"""What a cell of a compiled study is to do, and how it draws a data set and fits its models."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxipw._backend import LANES, computed_once
from jaxipw._util.revisions import LATEST, Revision
from jaxipw.core import (
    Analysis,
    Cohort,
    Quantity,
    Thetas,
    cox_models,
    models_of,
    treatment_model,
    under_revision,
    weighted,
)
from jaxipw.inference import (
    sensitivity,
)
from jaxipw.models import Status, penalties
from jaxipw.pipeline import (
    FitStatus,
    ResamplingBase,
    UserEstimator,
    UserView,
    fit_models,
    prepare,
    resampled_deviations,
)
from jaxipw.simulation._designs import Data
from jaxipw.simulation._pilot import Numbers, Sampler
from jaxipw.simulation._target import key_of_target, stacked, with_target_rows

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

    def draw(self, key: PRNGKeyArray, inputs: Inputs) -> tuple[Data, Any]:
        """A data set, and its target. Checkpoints hold what is drawn from these keys."""
        data = self.sampler(jax.random.split(key)[0], inputs.numbers)
        covariates = computed_once(data.covariates, inputs.analysis.truncate < 1)
        target = self.target(key_of_target(key), inputs.target) if self.target else inputs.target
        return data._replace(covariates=covariates), target

    def fit(
        self, data: Data, target: Any, inputs: Inputs, like: "Trial | None" = None
    ) -> dict[str, "Trial"]:
        """The "fitted" models, and any "oracle". Another trial of the data spares sorting them."""
        given = self.cohort(data, inputs.analysis, target)
        if like is not None:
            given = replace(given, timeline=like.cohort.timeline)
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
