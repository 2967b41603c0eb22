"""A replicate is the same data under other case weights: random ones, or 0 for one unit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt64

from jaxipw._backend import namespace, put
from jaxipw.core import (
    AnyCohort,
    Cohort,
    Estimates,
    Histories,
    Outcome,
    fit_models,
    sum_into,
    take,
    with_coefficients,
)
from jaxipw.inference._response import Moments, of_arm

SCHEMES = ("multinomial", "bayesian")
JACKKNIFE = "jackknife"  # a scheme that takes the number of a unit in place of a key
# Past this many units it leaves out groups, which adds 1.6% of noise to a standard error.
MOST_UNITS, GROUPS = 5_000, 2_000

Draws = Float[Any, "replicate arm cause time"]


class Original(NamedTuple):
    """A fit, with what all of its resamples share. Units are subjects or else clusters."""

    theta: PyTree
    data: AnyCohort
    n_units: Int[Any, ""]
    unit: Int[Any, " subject"] | None  # None: the first `n_units` subjects themselves
    refits: dict[str, Float[Any, "unit ..."]] | None = None  # the `parameters` without each unit

    @classmethod
    def of(cls, theta: PyTree, data: AnyCohort, in_order: bool) -> "Original":
        """`in_order` says that there are no clusters, and no weights of 0 but for padding."""
        xp, size = namespace(data.arm, data.case_weight), len(data.arm)
        unit = xp.arange(size) if data.cluster is None else data.cluster
        # A unit of weight 0 is not drawn, so that it has no effect.
        drawn = put(xp.zeros(size + 1, bool), xp.where(data.has_weight, unit, size), True)[:-1]
        number = None if in_order else xp.maximum(xp.cumsum(drawn) - 1, 0)[unit]
        return cls(theta, data, xp.sum(drawn), number)


def resample(
    key: PRNGKeyArray,
    scheme: str,
    original: Original,
    estimate: Callable[[PyTree, AnyCohort], dict[str, Estimates]],
    is_finite: bool = True,
) -> tuple[dict[str, Estimates], Outcome]:
    """Refit every model, and `estimate` from theta and the data. A failed replicate is NaN.

    `is_finite` says that the estimates should be, so that a replicate also fails if they are not.
    """
    data = original.data
    multiplier = _multipliers(key, scheme, original.n_units, len(data.arm))
    if original.unit is not None:
        multiplier = take(multiplier, original.unit)
    data = data.with_case_weight(data.case_weight * multiplier)
    if original.refits is None:
        theta, data, outcome = fit_models(data, original.theta)
    else:
        stored = {name: values[key] for name, values in original.refits.items()}
        theta = ravel_pytree(original.theta)[1](stored["theta"])
        data, outcome = with_coefficients(data, stored), Outcome(*[jnp.array(False)] * 2)
    estimates = estimate(theta, data)
    failed = outcome.failed
    for values in estimates.values() if is_finite else ():
        failed |= ~jnp.all(jnp.isfinite(values))
    estimates = {name: jnp.where(failed, jnp.nan, values) for name, values in estimates.items()}
    return estimates, Outcome(failed, outcome.at_limit & ~failed)


def parameters(theta: PyTree, data: AnyCohort) -> dict[str, Array]:
    """All that it takes to set up a replicate's models again without fitting them."""
    cox = data.cox if isinstance(data, Cohort) else {}
    flat = ravel_pytree(theta)[0].astype(float)
    return {"theta": flat} | {name: each.coefficients for name, each in cox.items()}


def jackknife_factor(n_units: Any, kept: Any) -> Any:
    """From a sum of squares about their mean, over the refits that were `kept`, to a variance."""
    return (n_units - 1) / kept


def moments_of(
    estimate: Float[Any, "arm cause time"],
    draws: Draws,
    lost: Bool[Any, " replicate #arm #cause #time"],
    reference: int = 0,
) -> Moments:
    """From the draws that are not lost, in NumPy or in JAX. NaN with fewer than two."""
    xp = namespace(draws)
    kept = xp.sum(~lost, axis=0)
    kept = xp.where(kept > 1, kept, np.nan)
    mean = xp.sum(xp.where(lost, 0, draws), axis=0) / kept
    errors = xp.where(lost, 0, draws - mean[None])
    others = errors, of_arm(errors, reference)
    return Moments(estimate, *(xp.sum(errors * other, axis=0) / (kept - 1) for other in others))


def replicate_bytes(data: AnyCohort) -> float:
    """A generous estimate of one replicate's working memory."""
    n_features, n_subjects = data.design.shape
    n_ends = len(data.transitions) if isinstance(data, Histories) else data.n_causes
    by_subject = 8 + 3 * n_features * (data.n_arms - 1) ** 2
    return 8.0 * (n_subjects * by_subject + len(data.timeline.time) * 8 * (n_ends + 1))


def _multipliers(key: PRNGKeyArray, scheme: str, count: Array, size: int) -> Float[Array, " unit"]:
    if scheme == JACKKNIFE:
        return 1.0 * (jnp.arange(size) != key)
    if scheme == "bayesian":
        return jax.random.exponential(key, (size,))
    high, low = jax.random.key_data(key).astype(np.uint64)
    bits = split_mix(high << 32 | low, size) >> 32
    drawn = (bits * jnp.asarray(count, np.uint64) >> 32).astype(np.int32)
    return sum_into(size, drawn, (jnp.arange(size) < count).astype(float))


def split_mix(seed: UInt64[Array, ""], size: int) -> UInt64[Array, " draw"]:
    """The first outputs of the SplitMix64 generator.

    On a CPU, JAX's Threefry would take a fifth of a replicate's time. Its Philox is quick, but
    draws other numbers in other releases, and a seed must keep its meaning.
    """
    bits = seed + jnp.arange(1, size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31
