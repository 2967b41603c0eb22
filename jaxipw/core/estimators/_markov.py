"""State occupation on the forward clock: the product integral of the transition hazards."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxipw._backend import Links, combine, linked_recurrence, safe_divide
from jaxipw.core._rows import Histories
from jaxipw.core._timeline import Points, count, read, read_integral, running_sum
from jaxipw.core.estimators._chain import Chain, each_arms

ByTransition = Float[Array, "transition slot"]


class Flows(NamedTuple):
    """What follows from the hazards of the transitions, at some times."""

    occupation: Float[Array, "arm state time"]
    time_in_state: Float[Array, "arm state time"]
    cumulative_hazard: Float[Array, "arm transition time"]


def markov(
    weight: Float[Array, " stay"],
    initial: Float[Array, "arm state"],
    histories: Histories,
    points: Points,
) -> Flows:
    timeline, (hazard, _) = histories.timeline, transition_hazards(weight, histories)
    factor = jnp.where(timeline.opens[None], 0, _shares(histories, hazard))
    starts = initial.T[:, jnp.minimum(timeline.stratum, histories.n_arms - 1)]
    occupation = linked_recurrence(
        factor, jnp.where(timeline.opens[None], starts, 0), _links(histories)
    )
    return Flows(
        occupation=read(occupation, points),
        time_in_state=read_integral(timeline, occupation, points),
        cumulative_hazard=read(running_sum(timeline, hazard), points),
    )


def transition_hazards(
    weight: Float[Array, " stay"], histories: Histories
) -> tuple[ByTransition, ByTransition]:
    """The jumps of each hazard, and the weight at risk of them."""
    timeline, sources = histories.timeline, histories.sources
    left, place = np.unique(sources, return_inverse=True)
    in_state = jnp.where(histories.state[None] == left[:, None], weight[None], 0)
    at_risk = timeline.sum_present(in_state, timeline.exit)[place]
    return safe_divide(count(timeline, weight, len(sources)).events, at_risk), at_risk


def markov_chain(histories: Histories) -> Chain:
    initial, weight = initial_occupation(histories), histories.weight
    known = jnp.where(histories.initial_state >= 0, weight, 0)
    share = jax.nn.one_hot(histories.arm, histories.n_arms) * known[:, None]
    departure = jax.nn.one_hot(histories.initial_state, histories.n_states)[:, None] - initial[None]
    return Chain(
        _links(histories),
        lambda hazard, gap: jax.vmap(partial(_shares, histories))(hazard),
        initial,
        each_arms(*initial.shape),
        (share / jnp.sum(share, axis=0)[None])[:, :, None] * departure,
    )


def initial_occupation(histories: Histories) -> Float[Array, "arm state"]:
    in_arm = jax.nn.one_hot(histories.arm, histories.n_arms) * histories.weight[:, None]
    initial = in_arm.T @ jax.nn.one_hot(histories.initial_state, histories.n_states)
    return initial / jnp.sum(initial, axis=1, keepdims=True)


def _links(histories: Histories) -> Links:
    return *histories.transitions, *((state, state) for state in range(histories.n_states))


def _shares(histories: Histories, hazard: ByTransition) -> Float[Array, "link slot"]:
    """Of each state's occupation, what moves by each transition and what stays."""
    leaves = np.arange(histories.n_states)[:, None] == histories.sources
    return jnp.concatenate([hazard, 1 - combine(1.0 * leaves, hazard)])
