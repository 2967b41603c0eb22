"""The first stage of a fit: from checked subjects to their weights, or to why there are none."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxipw._backend import COLUMNS, SMALL, resize, round_up, run_compiled
from jaxipw._util.errors import EstimationError, InputError
from jaxipw._util.text import listing, show
from jaxipw.core import Analysis, TreatmentData, check_weighting, treatment_model
from jaxipw.inference import (
    BySubject,
    Correction,
    Sensitivity,
    has_identity,
    sensitivity,
)
from jaxipw.inputs import Subjects
from jaxipw.models import (
    Constant,
    PropensityModel,
    Solution,
    Square,
    Status,
    TreatmentModel,
    WeightModel,
    check_size,
    check_total,
    is_built_in,
    is_built_in_linear,
    rescaling,
    suspected_fault,
)
from jaxipw.pipeline import rescale

_MOST_PADDED_ARMS = 5  # past which spare columns would cost more than a compilation


class Weighting(NamedTuple):
    """Weights are on a scale of their own, and theta is for the rescaled design."""

    solution: Solution
    propensity: Float[np.ndarray, "subject arm"] | None  # before truncation
    weight: Float[np.ndarray, " subject"]
    factor: Float[np.ndarray, " padded"]
    population: Float[np.ndarray, " padded"] | None
    correction: Correction | None
    case_unit: float  # what a case weight of 1 is on the user's scale
    weight_unit: float  # and what a weight of 1 is
    rescaled: Square | None  # the map from the user's design


class _Found(NamedTuple):
    solution: Solution
    propensity: Float[Array, "arm subject"] | None
    factor: Float[Array, " subject"]
    population: Float[Array, " subject"] | None
    sensitivity: Sensitivity | None


class PendingWeighting:
    """Starts the fit at once. JAX computes in the background while the caller sorts the times."""

    def __init__(self, subjects: Subjects, analysis: Analysis, size: int, will_sweep: bool) -> None:
        design, model = subjects.design, analysis.model
        known = not subjects.estimates_propensity
        self._subjects = subjects
        self._rescaled = None if known else rescaling(model, design.standardise, design.whiten)
        case_weight, self.case_unit = _near_one(subjects.case_weight)
        known_weight, known_unit = _near_one(subjects.known_weight)
        self._weight_unit = self.case_unit * known_unit
        if case_weight is None:
            case_weight = np.broadcast_to(1.0, subjects.arm.shape)
        columns = design.columns[:1] if known or type(model) is Constant else design.columns
        analysis = analysis.traced(len(columns), len(subjects.arms), len(subjects.arm))
        self.data = TreatmentData(
            design=resize(columns, size)
            if self._rescaled is None
            else rescale(columns, self._rescaled, size),
            arm=resize(subjects.arm, size),
            case_weight=resize(case_weight, size, 0),
            known_propensity=resize(subjects.known_propensity, size),
            known_weight=resize(known_weight, size),
            cluster=resize(subjects.cluster, size),
            n_arms=len(subjects.arms),
            analysis=analysis,
        )
        check_weighting(self.data)
        self._by_identity = has_identity(self.data) and subjects.case_weight is None
        # On large data, the default table is quicker without the subjects' influence on theta.
        spares_influence = self._by_identity and will_sweep and size > SMALL
        self._found = _start(self.data, with_influence=not spares_influence)

    def result(self) -> Weighting:
        found, data = jax.tree.map(np.asarray, self._found), self.data
        n_subjects, model, propensity = len(self._subjects.arm), data.analysis.model, None
        theta = found.solution.theta
        theta = theta[: len(data.design)] if _pads_design(data) else theta
        solution = Solution(theta, found.solution.status, found.solution.at_boundary[:n_subjects])
        if found.propensity is not None:
            propensity = found.propensity.T[:n_subjects]
            if isinstance(model, PropensityModel) and not is_built_in(model):
                check_total(model, propensity.sum(axis=1))
        raise_if_unsolved(solution, self._subjects, model)
        correction = None
        if found.sensitivity is not None:
            make = Correction.by_identity if self._by_identity else Correction.in_general
            correction = make(found.sensitivity, sum(map(np.size, jax.tree.leaves(theta))))
        return Weighting(
            solution=solution,
            propensity=propensity,
            weight=(data.case_weight * found.factor)[:n_subjects],
            factor=found.factor,
            population=found.population,
            correction=correction,
            case_unit=self.case_unit,
            weight_unit=self._weight_unit,
            rescaled=self._rescaled,
        )


def influence_on_theta(data: TreatmentData) -> BySubject:
    """For a fit that did without it at first."""
    return np.asarray(_start(data, with_influence=True).sensitivity.influence)


def choose_analysis(
    subjects: Subjects, covariates: Any, propensity: Any, estimand: str, method: str, truncate: Any
) -> Analysis:
    analysis = Analysis.checked(propensity, estimand, method, truncate, n_arms=len(subjects.arms))
    has_covariates = covariates is not None and bool(np.size(covariates))
    analysis.require_fit(has_covariates or not subjects.estimates_propensity)
    if estimand in ("att", "atc") and subjects.reference_is_guessed:
        first, second = subjects.arms
        raise InputError(
            f"estimand={estimand!r} depends on which of {first!r} and {second!r} is the control "
            f"arm. Say so with reference={first!r} or reference={second!r}."
        )
    return analysis


def _start(data: TreatmentData, with_influence: bool) -> Any:
    """Call the program, showing it nothing that it has no use for, so that more fits share it."""
    own = {field.name: getattr(data, field.name) for field in fields(TreatmentData)}
    rows, analysis, spare = len(data.arm), data.analysis, None
    if not data.is_doubly_robust:
        own["analysis"] = replace(analysis, method="nelson-aalen")
    if _pads_design(data):
        width = round_up(len(data.design), COLUMNS // check_size(analysis.model, 1, data.n_arms))
        own["design"] = np.concatenate([data.design, np.zeros((width - len(data.design), rows))])
        spare = np.arange(width) >= len(data.design)
    passes = 64 if is_built_in_linear(analysis.model) else 256
    data = replace(TreatmentData(**own), cluster=None)
    return run_compiled(_weigh, data, spare, with_influence, rows=rows, passes=passes)


def _pads_design(data: TreatmentData) -> bool:
    model = data.analysis.model
    can_pad = (
        data.estimates_propensity and is_built_in_linear(model) and type(model) is not Constant
    )
    return can_pad and len(data.arm) <= SMALL and data.n_arms <= _MOST_PADDED_ARMS


def _weigh(
    data: TreatmentData, spare: Bool[Array, " feature"] | None, with_influence: bool
) -> _Found:
    treatment = treatment_model(data, spare)
    solution = treatment.solve()
    theta, rows = solution.theta, len(data.arm)
    found = sensitivity(theta, data, spare, with_influence) if data.estimates_propensity else None
    if rows <= SMALL:  # whatever the model, the second stage then sees the same shapes
        found = _padded(found or Sensitivity(*(jnp.zeros((0, n)) for n in (rows, rows, 0, 0))))
    scores = treatment.scores(theta)
    return _Found(
        solution=solution,
        propensity=None if scores is None else scores.T,
        factor=treatment.factor(theta),
        population=treatment.population(theta) if data.is_doubly_robust else None,
        sensitivity=found,
    )


def _padded(found: Sensitivity) -> Sensitivity:
    extra = 0, round_up(max(len(found.slopes), 1), COLUMNS) - len(found.slopes)
    by_subject = found.slopes, found.influence, found.population_slopes
    slopes, influence, more = jax.tree.map(lambda x: jnp.pad(x, (extra, (0, 0))), by_subject)
    covariance, form = (jnp.pad(x, (extra, extra)) for x in (found.covariance, found.form))
    return Sensitivity(slopes, influence, covariance, form, more)


def _near_one(weight: Float[np.ndarray, " subject"] | None) -> tuple[Any, float]:
    """Weights whose squares cannot overflow, and the power of 2 that they were divided by."""
    if weight is None:
        return None, 1.0
    unit = 2.0 ** (int(np.frexp(weight.max())[1]) - 1)
    return weight / unit, unit


def raise_if_unsolved(solution: Solution, subjects: Subjects, model: TreatmentModel) -> None:
    name = f"The propensity model {model!r}"
    status = Status(int(solution.status))
    if status >= Status.SINGULAR and isinstance(model, WeightModel):
        raise EstimationError(
            f"No weights meet the conditions of {model.title}. {_out_of_reach(model, subjects)}"
            "Use fewer covariates, group rare levels, or take the smaller arm as the estimand."
        )
    if status >= Status.SINGULAR and isinstance(model, PropensityModel) and not is_built_in(model):
        sizes = len(subjects.design.names), len(subjects.arms)
        if fault := suspected_fault(model, status, *sizes):
            raise EstimationError(f"{name} cannot be fitted. {fault}")
    if status == Status.SEPARATED:
        raise EstimationError(
            f"{name} shows complete separation: the covariates "
            f"({listing(subjects.design.names[1:], 10)}) rule out an arm for every subject, so "
            "there is no overlap to weight by. Remove or coarsen the covariate that determines "
            "treatment, keep only subjects who could have had each arm, or penalise the fit with "
            "propensity=jaxipw.propensity.Ridge()."
        )
    advice = (
        ""
        if is_built_in(model)
        else " The model must be smooth in its parameters. Try jaxipw.propensity.check(model), and "
        "other starting values."
    )
    if status == Status.SINGULAR:
        raise EstimationError(
            f"{name} has a singular Jacobian at its solution: the data do not determine all of its "
            f"parameters, so they have no standard errors. Remove redundant ones, or add a "
            f"penalty.{advice}"
        )
    if status == Status.NOT_CONVERGED:
        raise EstimationError(
            f"{name} did not converge. Its equations may have no solution on these data, as under "
            "separation or where balance is impossible. Use fewer covariates, group rare levels, "
            f"or use propensity=jaxipw.propensity.Ridge().{advice}"
        )


def _out_of_reach(model: WeightModel, subjects: Subjects) -> str:
    names, columns = subjects.design.balance_columns()
    sampled = np.ones(len(subjects.arm)) if subjects.case_weight is None else subjects.case_weight
    labels, blamed = np.array(names, object), model.out_of_reach(columns, subjects.arm, sampled)
    return "".join(
        f"Arm {show(label)} cannot reach the target's mean of {listing(labels[own])}. "
        for label, own in zip(subjects.arms, () if blamed is None else blamed, strict=False)
        if own.any()
    )
