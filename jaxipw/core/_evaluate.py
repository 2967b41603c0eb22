"""The second stage: any quantity, from weighted rows."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxipw._util.errors import InputError, one_of
from jaxipw.core._registry import OF_CAUSES, OF_STATES, Estimates, Quantity
from jaxipw.core._rows import AnyCohort, Cohort, Histories
from jaxipw.core._timeline import Points, count
from jaxipw.core.estimators._doubly_robust import robust_estimates
from jaxipw.core.estimators._nelson_aalen import hazards, weighted_curves
from jaxipw.core.estimators._states import flows, transition_hazards


def evaluate(quantity: Quantity, data: AnyCohort, points: Points) -> Estimates:
    return evaluate_all([quantity], data, points)[quantity.name]


def evaluate_all(
    quantities: Sequence[Quantity], data: AnyCohort, points: Points
) -> dict[str, Estimates]:
    if isinstance(data, Cohort) and data.is_doubly_robust:
        return robust_estimates(quantities, data, points)
    curves = weighted_curves(data) if isinstance(data, Cohort) else flows(data, points)
    return {each.name: each.function(curves, points) for each in quantities}


def jumps(
    data: AnyCohort,
) -> tuple[Float[Array, "transition slot"], Float[Array, "transition slot"]]:
    """Those of the hazard of each cause or transition, and the weight at risk of it."""
    if isinstance(data, Histories):
        return transition_hazards(data.row_weight, data)
    counts = count(data.timeline, data.row_weight, data.n_causes)
    return hazards(counts)[0], jnp.broadcast_to(counts.at_risk, counts.events.shape)


def quantities_of(data: AnyCohort) -> dict[str, Quantity]:
    return OF_STATES if isinstance(data, Histories) else OF_CAUSES


def curve_named(name: str | None, data: AnyCohort) -> Quantity:
    """What `of=` names. By default the incidence or, with states, their occupation."""
    curves = {name: each for name, each in quantities_of(data).items() if each.is_curve}
    if name is None:
        name = "occupation" if isinstance(data, Histories) else "cif"
    return supported(curves[one_of("of", name, curves)], data)


def supported(quantity: Quantity, data: AnyCohort, call: str | None = None) -> Quantity:
    if option := ruled_out_by(quantity, data):
        raise InputError(f"{call or quantity.name} is not supported with {option}.")
    return quantity


def ruled_out_by(quantity: Quantity, data: AnyCohort) -> str | None:
    if data.is_doubly_robust and quantity.by_subject is None:
        return 'method="doubly-robust"'
    if not quantity.with_censoring and isinstance(data, Cohort) and data.censoring is not None:
        return "censoring="
    if not quantity.with_entry and data.timeline.entry is not None and data.decisions is None:
        return "entry="
    return None


def locate(data: AnyCohort, times: Float[Any, " time"]) -> Points:
    return data.timeline.locate(times, data.n_strata)
