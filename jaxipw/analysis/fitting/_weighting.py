"""The first stage of a fit: from checked subjects to their weights."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxipw._backend import COLUMNS, SMALL, resize, round_up, run_compiled
from jaxipw.analysis.fitting._failures import check_reach, check_weights, raise_if_unsolved
from jaxipw.core import Analysis, OwnTilt, TreatmentData, check_weighting, treatment_model
from jaxipw.inference import (
    BySubject,
    Correction,
    Sensitivity,
    has_identity,
    sensitivity,
)
from jaxipw.inputs import Subjects
from jaxipw.models import (
    TARGET,
    Constant,
    PropensityModel,
    Solution,
    Square,
    check_size,
    check_total,
    is_built_in,
    is_built_in_linear,
    joined,
    rescaling,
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
    solutions: dict[str, Solution]
    propensity: Float[Array, "arm subject"] | None
    factor: Float[Array, " subject"]
    population: Float[Array, " subject"] | None
    sensitivity: Sensitivity | None


def treatment_data(
    subjects: Subjects, analysis: Analysis, size: int
) -> tuple[TreatmentData, Square | None]:
    """Of the sample, with weights as the user gave them. Also the map from the user's design."""
    design, model, sample = subjects.design, analysis.model, subjects.sample
    known = not subjects.estimates_propensity
    rescaled = None if known else rescaling(model, design.standardise, design.whiten)
    columns = sample.design.columns[: 1 if known or type(model) is Constant else None]
    equal = np.broadcast_to(1.0, sample.arm.shape)
    data = TreatmentData(
        design=resize(columns, size) if rescaled is None else rescale(columns, rescaled, size),
        arm=resize(sample.arm, size),
        case_weight=resize(equal if sample.case_weight is None else sample.case_weight, size, 0),
        known_propensity=resize_scores(sample.known_propensity, size),
        known_weight=resize(subjects.known_weight, size),
        cluster=resize(sample.cluster, size),
        n_arms=len(subjects.arms),
        analysis=analysis.traced(len(columns), len(subjects.arms), len(sample.arm)),
    )
    return data, rescaled


class PendingWeighting:
    """Starts the fit at once. JAX computes in the background while the caller sorts the times."""

    def __init__(self, subjects: Subjects, analysis: Analysis, size: int, will_sweep: bool) -> None:
        self._subjects = subjects
        self.data = self._prepared(analysis, size)
        check_weighting(self.data)
        if subjects.target is not None:
            check_reach(subjects)
        self._by_identity = has_identity(self.data) and subjects.case_weight is None
        # On large data, the default table is quicker without the subjects' influence on theta.
        spares_influence = self._by_identity and will_sweep and size > SMALL
        self._found = _start(self.data, with_influence=not spares_influence)

    def _prepared(self, analysis: Analysis, size: int) -> TreatmentData:
        data, self._rescaled = treatment_data(self._subjects, analysis, size)
        changes, self.case_unit, known_unit = self._population(analysis, size), 1.0, 1.0
        if self._subjects.sample.case_weight is not None:
            changes["case_weight"], self.case_unit = _near_one(data.case_weight)
        if data.known_weight is not None and analysis.max_weight is None:  # a cap keeps its scale
            changes["known_weight"], known_unit = _near_one(data.known_weight)
        self._weight_unit = self.case_unit * known_unit
        return replace(data, **changes) if changes else data

    def _population(self, analysis: Analysis, size: int) -> dict[str, Any]:
        """The fields that a user's tilt or a target needs."""
        design, target = self._subjects.design, self._subjects.target
        if target is None:
            is_own = isinstance(analysis.estimand, OwnTilt)
            return {"tilt_design": resize(design.columns, size)} if is_own else {}
        if design.stacked is None:
            means, rescaled = target.means[:, None], self._rescaled
            return {"target_means": (means if rescaled is None else rescale(means, rescaled))[:, 0]}
        in_target = np.arange(len(self._subjects.sample.arm)) >= len(self._subjects.arm)
        rows = {"in_target": resize(in_target, size)}
        if analysis.balances_to_target:
            return rows
        return rows | {"tilt_design": rescale(design.stacked.columns, design.standardise, size)}

    def scores(self) -> Float[np.ndarray, "subject arm"]:
        """Before truncation."""
        scores = self._solved()[1]
        assert scores is not None
        return scores

    def result(self) -> Weighting:
        (solution, propensity), data = self._solved(), self.data
        found, n_subjects = jax.tree.map(np.asarray, self._found), len(self._subjects.arm)
        weight = (data.case_weight * found.factor)[:n_subjects]
        if isinstance(data.analysis.estimand, OwnTilt) or not is_built_in(data.analysis.model):
            slopes = np.zeros(1) if found.sensitivity is None else found.sensitivity.slopes
            check_weights(weight, slopes, self._subjects, data.analysis)
        correction = None
        if found.sensitivity is not None:
            make = Correction.by_identity if self._by_identity else Correction.in_general
            correction = make(found.sensitivity, sum(map(np.size, jax.tree.leaves(solution.theta))))
        return Weighting(
            solution=solution,
            propensity=propensity,
            weight=weight,
            factor=found.factor,
            population=found.population,
            correction=correction,
            case_unit=self.case_unit,
            weight_unit=self._weight_unit,
            rescaled=self._rescaled,
        )

    def _solved(self) -> tuple[Solution, Float[np.ndarray, "subject arm"] | None]:
        solutions, propensity = jax.tree.map(np.asarray, self._found[:2])
        data, subjects = self.data, self._subjects
        n_subjects, model = len(subjects.arm), data.analysis.model
        if propensity is not None:
            propensity = propensity.T[:n_subjects]
            if isinstance(model, PropensityModel) and not is_built_in(model):
                check_total(model, propensity.sum(axis=1))
        raise_if_unsolved(solutions, subjects, data.analysis)
        theta, status, at_boundary = joined(solutions)
        theta = theta[: len(data.design)] if _pads_design(data) else theta
        return Solution(theta, status, at_boundary[:n_subjects]), propensity


def resize_scores(scores: Float[Any, " subject *arm"] | None, size: int) -> Any:
    """Known scores have the subjects first, as users see them."""
    return None if scores is None else resize(scores.T, size).T


def influence_on_theta(data: TreatmentData) -> BySubject:
    """For a fit that did without it at first."""
    return np.asarray(_start(data, with_influence=True).sensitivity.influence)


def _start(data: TreatmentData, with_influence: bool) -> Any:
    """Call the program, showing it nothing that it has no use for, so that more fits share it."""
    own = {field.name: getattr(data, field.name) for field in fields(TreatmentData)}
    rows, analysis, spare = len(data.arm), data.analysis, None
    if not data.is_doubly_robust:
        own["analysis"] = replace(analysis, method="nelson-aalen", trim=None)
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
    can_pad = can_pad and data.analysis.estimand != TARGET and data.decisions is None
    return can_pad and len(data.arm) <= SMALL and data.n_arms <= _MOST_PADDED_ARMS


def _weigh(
    data: TreatmentData, spare: Bool[Array, " feature"] | None, with_influence: bool
) -> _Found:
    treatment = treatment_model(data, spare)
    solutions = treatment.solve_each()
    theta, rows = joined(solutions).theta, len(data.arm)
    found = sensitivity(theta, data, spare, with_influence) if data.has_theta else None
    if rows <= SMALL:  # whatever the model, the second stage then sees the same shapes
        found = found or Sensitivity(*(jnp.zeros((0, n)) for n in (rows, rows, 0, 0)))
        found = found.padded(round_up(max(len(found.slopes), 1), COLUMNS))
    scores = treatment.scores(theta, truncated=False)
    return _Found(
        solutions=solutions,
        propensity=None if scores is None else scores.T,
        factor=treatment.factor(theta),
        population=treatment.population(theta) if data.is_doubly_robust else None,
        sensitivity=found,
    )


def _near_one(weight: Float[Any, " subject"]) -> tuple[Any, float]:
    """Weights whose squares cannot overflow, and the power of 2 that they were divided by."""
    unit = 2.0 ** (int(np.frexp(weight.max())[1]) - 1)
    return weight / unit, unit
