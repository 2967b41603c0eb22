"""The first stage: the models of some data, and the weights that they give."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxipw.core._analysis import Analysis
from jaxipw.core._rows import AnyData, Cohort, TreatmentData, treatment_model
from jaxipw.models import CoxModel, Model, following

Thetas = dict[str, PyTree]  # each model's parameters, under its name


def models_of(data: TreatmentData) -> dict[str, Model]:
    """In the order in which they are solved."""
    return {"propensity": treatment_model(data), **cox_models(data)}


def weighted(thetas: Thetas, data: AnyData) -> AnyData:
    """The data with every model's factor at these parameters, as the estimators take them."""
    treatment, theta = treatment_model(data), thetas["propensity"]
    population = treatment.population(theta) if data.is_doubly_robust else None
    return with_hazards(thetas, with_factor(data, treatment.factor(theta), population))


def with_factor(data: AnyData, factor: Any, population: Any = None) -> AnyData:
    """The second stage sees nothing of the treatment model, so its programs outlast a change."""
    has_target_rows = data.is_doubly_robust and data.in_target is not None
    return replace(
        data,
        design=data.design[:0],
        standardise=None,
        known_propensity=None,
        known_weight=None,
        target_means=None,
        tilt_design=None,
        decisions=None,
        source=None,
        continues=None,
        # The doubly robust estimator averages over a target's rows. No other has a use for them.
        in_target=data.in_target if has_target_rows else None,
        case_weight=data.case_weight if has_target_rows else data.sampled,
        factor=factor,
        population=population,
        analysis=Analysis.once_weighted(data.analysis.method),
    )


def with_hazards(thetas: Thetas, data: AnyData) -> AnyData:
    """Those of the Cox models that have parameters here. The others stay as they are."""
    models = {name: each for name, each in cox_models(data).items() if name in thetas}
    if not models:
        return data
    changes: Any = {"cox": {name: each.factor(thetas[name]) for name, each in models.items()}}
    return replace(data, **changes)


def with_hazards_following(data: AnyData) -> AnyData:
    """The same hazards, but with the derivatives in the case weights that refitting would give."""
    if not isinstance(data, Cohort):
        return data
    models = cox_models(data).items()
    return with_hazards({k: following(x, data.cox[k].coefficients) for k, x in models}, data)


def cox_models(data: TreatmentData) -> dict[str, CoxModel]:
    """The doubly robust estimator has a model of censoring even if it has no covariates."""
    if not (isinstance(data, Cohort) and data.has_cox):
        return {}
    outcome = {} if data.outcome is None else {"outcome": outcome_model(data)}
    return {"censoring": censoring_model(data), **outcome}


def censoring_model(cohort: Cohort) -> CoxModel:
    """At a tie events come first, so whoever has one is no longer at risk of censoring.

    A common end of study censors all who are left in an arm, whatever their covariates. They are at
    risk until then, but it is no event of this model.
    """
    timeline, censored = cohort.timeline, cohort.timeline.status == 0
    if cohort.revision.allows_common_end:
        in_arm = cohort.arm[None] == jnp.arange(cohort.n_arms)[:, None]
        ends = jnp.where(in_arm & (cohort.sampled > 0)[None], timeline.exit[None], 0)
        censored &= timeline.exit != jnp.max(ends, axis=1)[cohort.arm]
    last, grouped = timeline.survived, None
    if cohort.at_large_jump is not None:
        grouped = censored & cohort.at_large_jump
        last = jnp.where(grouped & (last > 0), last - 1, last)
    features = cohort.design[:0] if cohort.censoring is None else cohort.censoring
    return _cox_model(cohort, features, failed=censored[None], last=last, grouped=grouped)


def outcome_model(cohort: Cohort) -> CoxModel:
    failed = cohort.timeline.status[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
    return _cox_model(cohort, cohort.outcome, failed=failed, last=cohort.timeline.exit)


def _cox_model(cohort: Cohort, features: Any, **events: Any) -> CoxModel:
    return CoxModel(cohort.timeline, features, cohort.arm, cohort.n_arms, cohort.sampled, **events)
