"""A bootstrap replicate is the same data under random case weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxipw.core._evaluate import Data, Estimates, evaluate_all
from jaxipw.core._histories import Histories
from jaxipw.core._models import Models, Outcome, fit_models
from jaxipw.core._running import sum_into, take
from jaxipw.core._timeline import Points

SCHEMES = ("multinomial", "bayesian")


class Units(NamedTuple):
    """What is resampled: subjects or clusters, numbered from 0."""

    size: Int[Any, ""]
    of_subject: Int[Array, " subject"] | None  # None: the first `size` subjects themselves


def resample(
    key: PRNGKeyArray,
    quantities: tuple[str, ...],
    scheme: str,
    models: Models,
    data: Data,
    points: Points,
    units: Units,
) -> tuple[dict[str, Estimates], Outcome]:
    """Refit every model, starting from `models`, and evaluate. A failed replicate is NaN."""
    multiplier = _multipliers(key, scheme, units.size, len(data.arm))
    if units.of_subject is not None:
        multiplier = take(multiplier, units.of_subject)
    data = data.with_case_weight(data.case_weight * multiplier)
    models, outcome = fit_models(data, models)
    estimates = evaluate_all(quantities, models, data, points)
    failed = outcome.failed
    for values in estimates.values():
        failed |= ~jnp.all(jnp.isfinite(values))
    estimates = {name: jnp.where(failed, jnp.nan, values) for name, values in estimates.items()}
    return estimates, Outcome(failed, outcome.at_limit & ~failed)


def replicate_bytes(data: Data) -> float:
    """A generous estimate of one replicate's working memory."""
    n_features, n_subjects = data.design.shape
    n_ends = len(data.transitions) if isinstance(data, Histories) else data.n_causes
    by_subject = 8 + 3 * n_features * (data.n_arms - 1) ** 2
    return 8.0 * (n_subjects * by_subject + len(data.timeline.time) * 8 * (n_ends + 1))


def _multipliers(key: PRNGKeyArray, scheme: str, count: Array, size: int) -> Float[Array, " unit"]:
    if scheme == "bayesian":
        return jax.random.exponential(key, (size,))
    # Each 64 random bits make two draws, at a quarter of the cost of `randint`.
    bits = jax.random.bits(key, (-(-size // 2),), np.uint64)
    halves = jnp.stack([bits >> 32, bits & 0xFFFFFFFF], axis=1).ravel()[:size]
    drawn = (halves * jnp.asarray(count, np.uint64) >> 32).astype(np.int32)
    return sum_into(size, drawn, (jnp.arange(size) < count).astype(float))
