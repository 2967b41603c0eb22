"""The bootstrap and the jackknife: the same analysis of the same data, under other case weights."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxipw._backend import in_lanes, namespace, put, round_up
from jaxipw.core import AnyCohort, Estimates, Thetas, models_of, take
from jaxipw.inference import (
    GROUPS,
    JACKKNIFE,
    MOST_UNITS,
    BySubject,
    Draws,
    deviations,
    multipliers,
)
from jaxipw.models import is_convex
from jaxipw.pipeline._analysis import (
    AnyQuantity,
    FitStatus,
    Where,
    estimate,
    estimate_all,
    fit_models,
)

Count = Int[Array, ""]

# A longer step, in standardised coefficients, is left to the solver, which can halve it.
_NEAR = 1.0


class ResamplingBase(NamedTuple):
    """A fit, with what all of its resamples share. Units are subjects or else clusters."""

    thetas: Thetas
    data: AnyCohort
    n_units: Int[Any, ""]
    unit: Int[Any, " subject"] | None  # None: the first `n_units` subjects themselves
    influence: BySubject | None = None  # on the treatment model's theta
    refits: Float[Any, "unit parameter"] | None = None  # the thetas without each unit, flattened

    @classmethod
    def of(
        cls, thetas: Thetas, data: AnyCohort, in_order: bool, influence: BySubject | None = None
    ) -> "ResamplingBase":
        """`in_order` says that there are no clusters, and no weights of 0 but for padding."""
        xp, size = namespace(data.arm, data.case_weight), len(data.arm)
        unit = xp.arange(size) if data.cluster is None else data.cluster
        # A unit of weight 0 is not drawn, so that it has no effect.
        drawn = put(xp.zeros(size + 1, bool), xp.where(data.is_drawn, unit, size), True)[:-1]
        number = None if in_order else xp.maximum(xp.cumsum(drawn) - 1, 0)[unit]
        influence = influence if is_convex(data.analysis.model) else None
        return cls(thetas, data, xp.sum(drawn), number, influence)

    def start(self, multiplier: Float[Array, " subject"]) -> Thetas:
        """A shortcut: theta to first order, which saves a Newton step for one matrix product.

        Only a convex model takes it, whose solution does not depend on the start.
        """
        if self.influence is None:
            return self.thetas
        theta, unravel = ravel_pytree(self.thetas["propensity"])
        change = self.influence @ multiplier - jnp.sum(self.influence, axis=1)
        is_near = jnp.max(jnp.abs(change)) < _NEAR
        return self.thetas | {"propensity": unravel(theta + jnp.where(is_near, change, 0))}

    @property
    def replicate_bytes(self) -> float:
        """A generous estimate of one replicate's working memory."""
        data = self.data
        n_features, n_subjects = data.design.shape
        by_subject = 8 + 3 * n_features * (data.n_arms - 1) ** 2
        return 8.0 * (n_subjects * by_subject + len(data.timeline.time) * 8 * (data.n_ends + 1))


@dataclass(frozen=True)
class Resample:
    """One replicate: refit every model, and estimate. With no quantities it gives the "thetas".

    A failed replicate is NaN. A checkpoint holds these outputs under these names.
    """

    quantities: tuple[AnyQuantity, ...]
    scheme: str

    shares_data = True

    def __call__(
        self, key: PRNGKeyArray, shared: tuple[ResamplingBase, Where | None]
    ) -> dict[str, Array]:
        base, points = shared
        multiplier = multipliers(key, self.scheme, base.n_units, len(base.data.arm))
        if base.unit is not None:
            multiplier = take(multiplier, base.unit)
        data = base.data.with_case_weight(base.data.case_weight * multiplier)
        if base.refits is None:
            thetas, solutions = fit_models(models_of(data), base.start(multiplier))
            failed, at_limit = FitStatus.of(solutions, data)
        else:
            thetas = ravel_pytree(base.thetas)[1](base.refits[key])
            failed = at_limit = jnp.array(False)
        if points is None:
            found = {"thetas": ravel_pytree(thetas)[0].astype(float)}
        else:
            found = estimate_all(self.quantities, thetas, data, points)
        for values in found.values() if all(each.is_finite for each in self.quantities) else ():
            failed |= ~jnp.all(jnp.isfinite(values))
        found = {name: jnp.where(failed, jnp.nan, values) for name, values in found.items()}
        return found | FitStatus(failed, at_limit & ~failed)._asdict()


def resampled_deviations(
    quantity: AnyQuantity,
    base: ResamplingBase,
    points: Where,
    batch: int,
    key: PRNGKeyArray | None = None,
    count: int = 0,
) -> tuple[Estimates, Draws, Count, Count]:
    """All in one program, `batch` at a time: `count` resamples or, with no key, the jackknife.

    Gives the estimate, its `deviations`, and how many replicates were kept and how many failed.
    """
    size, n_subjects = count, len(base.data.arm)
    wanted: Any = count
    if key is None:
        size, wanted = min(n_subjects, MOST_UNITS), base.n_units
        if n_subjects > MOST_UNITS:  # simulated units come in random order already
            wanted = jnp.where(wanted > MOST_UNITS, GROUPS, wanted)
            unit = jnp.arange(n_subjects) if base.unit is None else base.unit
            base = base._replace(unit=unit % wanted)
    task = Resample((quantity,), JACKKNIFE if key is None else "multinomial")

    def one(index: Array) -> Estimates:
        own = index if key is None else jax.random.fold_in(key, index)
        return task(own, (base, points))[quantity.name]

    def fill(index: Array, draws: Draws) -> Draws:
        found = in_lanes(one, index * batch + jnp.arange(batch))
        return jax.lax.dynamic_update_slice_in_dim(draws, found, index * batch, axis=0)

    # Whole batches only, since a remainder would be compiled as a second copy.
    whole = estimate(quantity, base.thetas, base.data, points)
    draws = jnp.zeros((round_up(size, batch), *whole.shape))
    draws = jax.lax.fori_loop(0, -(-wanted // batch), fill, draws)
    lost = jnp.isnan(draws[:, :1, :1, :1]) | (jnp.arange(len(draws)) >= wanted)[:, None, None, None]
    errors, kept = deviations(draws, lost, wanted if key is None else None), jnp.sum(~lost)
    return whole, errors, kept, wanted - kept
