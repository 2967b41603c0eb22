"""Deng and Wang's estimator: from weighted counts to hazards, survival and cumulative incidence.

Within an arm, at each event time k and for each cause j:

    hazard[j, k]    = weighted events[j, k] / weight at risk[k]
    survival[k]     = exp(-sum of all hazards up to k)
    incidence[j, k] = sum up to k of survival * hazard[j]

The Aalen-Johansen form has the product of 1 minus the hazards for survival, and takes it just
before each jump.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._backend import safe_divide, sum_leading
from jaxipw.core._rows import Cohort, static
from jaxipw.core._timeline import Counts, Timeline, count, previous, running_product, running_sum
from jaxipw.core.estimators._censoring import count_uncensored

BySlot = Float[Array, " slot"]
ByCause = Float[Array, "cause slot"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Curves:
    """Every arm's curves, at each slot of a timeline."""

    timeline: Timeline
    hazard: ByCause
    one_minus_hazard: BySlot  # of any cause
    survival_before: BySlot  # the survival that multiplies the hazard
    survival: BySlot
    incidence: ByCause
    method: str = static()
    cohort: Cohort | None = None  # and its counts, if the curves are those of a cohort
    counts: Counts | None = None


def weighted_curves(cohort: Cohort) -> Curves:
    weight = cohort.row_weight
    if cohort.censoring is None:
        counts = count(cohort.timeline, weight, cohort.n_causes)
    else:
        counts = count_uncensored(cohort, weight)
    fitted = curves(cohort.timeline, *hazards(counts), cohort.analysis.method)
    return replace(fitted, cohort=cohort, counts=counts)


def hazards(counts: Counts) -> tuple[ByCause, BySlot]:
    """The jumps of each cause's hazard, and 1 minus their sum."""
    at_risk = counts.at_risk
    one_minus_hazard = jnp.where(at_risk == 0, 1, safe_divide(counts.survivors, at_risk))
    return safe_divide(counts.events, at_risk[None]), one_minus_hazard


def curves(timeline: Timeline, hazard: ByCause, one_minus_hazard: BySlot, method: str) -> Curves:
    if method == "nelson-aalen":
        survival = survival_before = jnp.exp(-running_sum(timeline, sum_leading(hazard)))
    else:
        survival = running_product(timeline, one_minus_hazard)
        survival_before = previous(timeline, survival, initial=1)
    incidence = running_sum(timeline, survival_before[None] * hazard)
    return Curves(timeline, hazard, one_minus_hazard, survival_before, survival, incidence, method)
