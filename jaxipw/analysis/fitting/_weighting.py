"""The first stage of a fit: from checked subjects to a propensity model and its weights."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxipw._backend import COLUMNS, SMALL, resize, round_up, run_compiled
from jaxipw._util.errors import InputError
from jaxipw._util.host import empty
from jaxipw.analysis.fitting._unsolved import raise_if_unsolved
from jaxipw.core import (
    Estimator,
    TreatmentData,
    balancing_weight,
    check_weighting,
    fitted_propensity,
    population_at,
    solve_propensity,
)
from jaxipw.inference import (
    BySubject,
    Correction,
    Sensitivity,
    has_identity,
    sensitivity,
)
from jaxipw.inputs import Subjects
from jaxipw.propensity import (
    Constant,
    CovariateBalancing,
    Solution,
    Square,
    check_total,
    is_built_in,
    is_built_in_linear,
    rescaling,
)

_BLOCK = 4096  # subjects in one matrix product: few enough that BLAS wakes no threads
_MOST_PADDED_ARMS = 5  # past which spare columns would cost more than a compilation


class Weighting(NamedTuple):
    """Weights are on a scale of their own, and theta is for the rescaled design."""

    solution: Solution
    propensity: Float[np.ndarray, "subject arm"] | None  # before truncation
    weight: Float[np.ndarray, " subject"]
    balancing: Float[np.ndarray, " padded"]
    population: Float[np.ndarray, " padded"] | None
    correction: Correction | None
    weight_unit: float  # what a weight of 1 is on the user's scale
    rescaled: Square | None  # the map from the user's design


class _Found(NamedTuple):
    solution: Solution
    propensity: Float[Array, "arm subject"] | None
    balancing: Float[Array, " subject"]
    population: Float[Array, " subject"] | None
    sensitivity: Sensitivity | None


class PendingWeighting:
    """Starts the fit at once. JAX computes in the background while the caller sorts the times."""

    def __init__(
        self, subjects: Subjects, estimator: Estimator, size: int, will_sweep: bool
    ) -> None:
        design, model = subjects.design, estimator.model
        known = not subjects.estimates_propensity
        self._subjects = subjects
        self._rescaled = None if known else rescaling(model, design.standardise, design.whiten)
        case_weight, self.case_unit = _near_one(subjects.case_weight)
        known_weight, known_unit = _near_one(subjects.known_weight)
        self._weight_unit = self.case_unit * known_unit
        if case_weight is None:
            case_weight = np.broadcast_to(1.0, subjects.arm.shape)
        columns = design.columns[:1] if known or type(model) is Constant else design.columns
        estimator = estimator.traced(len(columns), len(subjects.arms), len(subjects.arm))
        self.data = TreatmentData(
            design=_padded_design(columns, self._rescaled, size),
            arm=resize(subjects.arm, size),
            case_weight=resize(case_weight, size, 0),
            known_propensity=resize(subjects.known_propensity, size),
            known_weight=resize(known_weight, size),
            cluster=resize(subjects.cluster, size),
            n_arms=len(subjects.arms),
            estimator=estimator,
        )
        check_weighting(self.data)
        self._by_identity = has_identity(self.data) and subjects.case_weight is None
        # On large data, the default table is quicker without the subjects' influence on theta.
        spares_influence = self._by_identity and will_sweep and size > SMALL
        self._found = _start(self.data, with_influence=not spares_influence)

    def result(self) -> Weighting:
        found, data = jax.tree.map(np.asarray, self._found), self.data
        n_subjects, model, propensity = len(self._subjects.arm), data.estimator.model, None
        theta = found.solution.theta
        theta = theta[: len(data.design)] if _pads_design(data) else theta
        solution = Solution(theta, found.solution.status, found.solution.at_boundary[:n_subjects])
        if found.propensity is not None:
            propensity = found.propensity.T[:n_subjects]
            if not is_built_in(model):
                check_total(model, propensity.sum(axis=1))
        raise_if_unsolved(solution, self._subjects, model)
        correction = None
        if found.sensitivity is not None:
            make = Correction.by_identity if self._by_identity else Correction.in_general
            correction = make(found.sensitivity, sum(map(np.size, jax.tree.leaves(theta))))
        weight = (data.case_weight * found.balancing)[:n_subjects]
        by_subject = propensity, weight, found.balancing, found.population
        return Weighting(solution, *by_subject, correction, self._weight_unit, self._rescaled)


def influence_on_theta(data: TreatmentData) -> BySubject:
    """For a fit that did without it at first."""
    return np.asarray(_start(data, with_influence=True).sensitivity.influence)


def choose_estimator(
    subjects: Subjects, covariates: Any, propensity: Any, estimand: str, method: str, truncate: Any
) -> Estimator:
    estimator = Estimator.checked(propensity, estimand, method, truncate, n_arms=len(subjects.arms))
    model = estimator.model
    needs_covariates = subjects.estimates_propensity and not isinstance(model, Constant)
    if needs_covariates and (covariates is None or not np.size(covariates)):
        raise InputError(
            f"The propensity model {model!r} has no covariates. Give covariates=, or "
            'propensity="constant" for unadjusted curves, or known_propensity or known_weights.'
        )
    if estimand in ("att", "atc") and subjects.reference_is_guessed:
        first, second = subjects.arms
        raise InputError(
            f"estimand={estimand!r} depends on which of {first!r} and {second!r} is the control "
            f"arm. Say so with reference={first!r} or reference={second!r}."
        )
    if isinstance(model, CovariateBalancing) and model.estimand != estimand:
        raise InputError(f"{model!r} clashes with estimand={estimand!r}. Give it once, to fit.")
    return estimator


def _start(data: TreatmentData, with_influence: bool) -> Any:
    """Call the program, showing it nothing that it has no use for, so that more fits share it."""
    own = {field.name: getattr(data, field.name) for field in fields(TreatmentData)}
    rows, estimator, spare = len(data.arm), data.estimator, None
    if not data.is_mean_of_terms:
        own["estimator"] = replace(estimator, method="nelson-aalen")
    if _pads_design(data):
        width = round_up(len(data.design), COLUMNS // (data.n_arms - 1))
        own["design"] = np.pad(data.design, ((0, width - len(data.design)), (0, 0)))
        spare = np.arange(width) >= len(data.design)
    passes = 64 if is_built_in_linear(estimator.model) else 256
    data = replace(TreatmentData(**own), cluster=None)
    return run_compiled(_weigh, data, spare, with_influence, rows=rows, passes=passes)


def _pads_design(data: TreatmentData) -> bool:
    model = data.estimator.model
    can_pad = (
        data.estimates_propensity and is_built_in_linear(model) and type(model) is not Constant
    )
    return can_pad and len(data.arm) <= SMALL and data.n_arms <= _MOST_PADDED_ARMS


def _weigh(
    data: TreatmentData, spare: Bool[Array, " feature"] | None, with_influence: bool
) -> _Found:
    solution = solve_propensity(data, spare=spare)
    theta, rows = solution.theta, len(data.arm)
    found = sensitivity(theta, data, spare, with_influence) if data.estimates_propensity else None
    if rows <= SMALL:  # whatever the model, the second stage then sees the same shapes
        found = _padded(found or Sensitivity(*(jnp.zeros((0, n)) for n in (rows, rows, 0, 0))))
    by_arm = None if data.known_weight is not None else fitted_propensity(theta, data).T
    return _Found(
        solution, by_arm, balancing_weight(theta, data), population_at(theta, data), found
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


def _padded_design(
    columns: Float[np.ndarray, "feature subject"], rescaled: Square | None, size: int
) -> Float[Any, "feature padded"]:
    if rescaled is None:
        return resize(columns, size)
    n_subjects = columns.shape[1]
    # Centring first keeps the digits of a covariate that has a large offset.
    centre = np.append(0, np.linalg.solve(rescaled[1:, 1:], -rescaled[1:, 0]))[:, None]
    linear = rescaled.copy()
    linear[1:, 0] = 0
    design = empty((len(columns), size))
    for start in range(0, n_subjects, _BLOCK):
        block = slice(start, min(start + _BLOCK, n_subjects))
        design[:, block] = linear @ (columns[:, block] - centre)
    design[:, n_subjects:] = design[:, :1]
    return design
