"""A study's target population: fixed means, or a sample that each replicate draws afresh."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxipw._util.errors import InputError
from jaxipw.core import Cohort
from jaxipw.pipeline import rescale
from jaxipw.simulation._designs import Data, Design, as_data
from jaxipw.simulation._grid import Scenario
from jaxipw.simulation._pilot import Pilot, Trials

_STREAM = 2  # of a replicate's key. The data set has 0, and its resamples 1


def read_means(given: Any, covariates: tuple[int, ...]) -> Float[np.ndarray, " feature"]:
    """With the intercept's."""
    try:
        is_keyed = isinstance(given, Mapping) and given.keys() == set(covariates)
        means = np.array([given[k] for k in covariates] if is_keyed else given, float)
    except (TypeError, ValueError):
        means = np.zeros(0)
    if means.shape != (len(covariates),) or not np.isfinite(means).all():
        raise InputError(
            f"target must be the means of the {len(covariates)} covariates that the weights see, "
            "as a list or a dict by their positions. For a sample of rows, give a function that "
            "draws them as a design does."
        )
    return np.append(1, means)


def pilot_of(target: Design, study: Pilot, scenario: Scenario) -> Pilot:
    """It is called as the design is, with the keywords that it takes, and has any size."""
    parameters = inspect.signature(target).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    own = {name: value for name, value in scenario.items() if takes_any or name in parameters}
    design = partial(_called_with, target, study.sampler.n)
    try:
        size = len(jax.eval_shape(lambda key: design(key, 0, **own).time, jax.random.key(0)))
        pilot = Trials(design).pilot(size, own)
    except InputError as error:
        raise InputError(f"In the target: {error}") from error
    widths = [
        0 if x.data.covariates is None else x.data.covariates.shape[-1] for x in (pilot, study)
    ]
    if widths[0] != widths[1]:
        raise InputError(f"The target has {widths[0]} covariates, but the design has {widths[1]}.")
    return pilot


def _called_with(target: Design, n: int, key: PRNGKeyArray, size: int, /, **scenario: Any) -> Data:
    return as_data(target(key, n, **scenario))


def key_of_target(key: PRNGKeyArray) -> PRNGKeyArray:
    return jax.random.fold_in(key, _STREAM)


def stacked(data: Data, target: Data) -> Data:
    """With the target's covariates in further rows, which are censored and have no weight yet."""
    n, size = len(data.time), len(target.time)

    def padded(values: Array) -> Array:
        return jnp.concatenate([values, jnp.broadcast_to(values[:1], (size, *values.shape[1:]))])

    assert data.covariates is not None
    assert target.covariates is not None
    weight = jnp.ones(n) if data.case_weight is None else data.case_weight
    return jax.tree.map(padded, data)._replace(
        status=jnp.pad(data.status, (0, size)),
        covariates=jnp.concatenate([data.covariates, target.covariates]),
        cluster=None if data.cluster is None else jnp.append(data.cluster, n + jnp.arange(size)),
        case_weight=jnp.pad(weight, (0, size)),
    )


def with_target_rows(cohort: Cohort, target: Data) -> Cohort:
    """For a cohort of `stacked` data."""
    n = len(cohort.arm) - len(target.time)
    weight = jnp.ones(len(target.time)) if target.case_weight is None else target.case_weight
    is_valid = jnp.all(weight >= 0) & ~jnp.isnan(cohort.case_weight[0])
    assert cohort.standardise is not None
    odds = (
        None if cohort.analysis.balances_to_target else rescale(cohort.design, cohort.standardise)
    )
    return replace(
        cohort,
        case_weight=jnp.where(is_valid, jnp.append(cohort.case_weight[:n], weight), jnp.nan),
        in_target=jnp.arange(len(cohort.arm)) >= n,
        tilt_design=odds,
    )
