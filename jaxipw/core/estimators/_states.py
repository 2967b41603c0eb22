"""The probability of being in each state of a multi-state model, on either clock.

On the forward clock it is the product integral of the transition hazards.

On the reset clock, times spent in states are added up along the paths. Each state is a competing-
risks problem on the time since entering it. Arrivals after one transition are exact. Later ones are
kept on a lattice, since their distinct times multiply.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxipw._backend import Links, combine, linked_recurrence, map_each, safe_divide, search
from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Histories, downstream_order
from jaxipw.core._timeline import Points, count, read, read_integral, running_integral, running_sum
from jaxipw.core.estimators._chain import Chain, each_arms, summed_hazards
from jaxipw.core.estimators._nelson_aalen import Curves, curves, hazards

ByTransition = Float[Array, "transition slot"]

_SLACK = 1e-7  # of a lattice step, so that 0.1 and then 0.2 have both passed by time 0.3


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


class _Arrivals(NamedTuple):
    time: Float[Array, " atom"]
    mass: Float[Array, " atom"]


def semi_markov(
    weight: Float[Array, " stay"],
    initial: Float[Array, "arm state"],
    histories: Histories,
    points: Points,
) -> Flows:
    timeline, sources = histories.timeline, histories.sources
    stays = curves(timeline, *hazards(count(timeline, weight, len(sources))), "aalen-johansen")
    each_arm = [
        _flows_in_arm(arm, initial[arm], stays, histories, points) for arm in range(len(initial))
    ]
    flow, flow_area = jnp.einsum("ahkt,ks->hast", jnp.stack(each_arm), histories.moves)
    by_state = read(running_sum(timeline, stays.hazard), points)
    by_state = by_state.reshape(histories.n_arms, histories.n_states, *by_state.shape[1:])
    return Flows(
        occupation=initial[:, :, None] + flow,
        time_in_state=initial[:, :, None] * points.time[None, None] + flow_area,
        cumulative_hazard=by_state[:, sources, np.arange(len(sources))],
    )


def _flows_in_arm(
    arm: int, initial: Float[Array, " state"], stays: Curves, histories: Histories, points: Points
) -> Float[Array, "2 transition time"]:
    """The probability of having made each transition by each time, and its integral."""
    timeline = stays.timeline
    duration, area = jnp.maximum(timeline.time, 0), running_integral(timeline, stays.incidence)
    arrivals, slack = _arrivals(arm, initial, stays, histories), _SLACK * histories.lattice_step

    def flow(transition: int, source: int) -> Float[Array, "2 time"]:
        arrival = arrivals[source]
        durations = timeline.times_of(arm * histories.n_states + source)

        def by(time: Float[Array, ""]) -> Float[Array, "2"]:
            slot = search(durations, time + slack - arrival.time, "right") - 1
            left = stays.incidence[transition, slot]
            since = jnp.maximum(time - arrival.time - duration[slot], 0)
            return jnp.stack(
                [arrival.mass @ left, arrival.mass @ (area[transition, slot] + left * since)]
            )

        return map_each(by, points.time, len(arrival.time)).T

    return jnp.stack([flow(k, int(source)) for k, source in enumerate(histories.sources)], axis=1)


def _arrivals(
    arm: int, initial: Float[Array, " state"], stays: Curves, histories: Histories
) -> dict[int, _Arrivals]:
    """When subjects arrive in each state that can be left."""
    timeline, step, size = stays.timeline, histories.lattice_step, histories.lattice_points
    duration = jnp.maximum(timeline.time, 0)
    in_arm = timeline.stratum // histories.n_states == arm
    jump = jnp.where(in_arm[None], stays.survival_before[None] * stays.hazard, 0)
    cell = jnp.round(duration / step).astype(int)

    def on_lattice(mass: Float[Array, " slot"]) -> Float[Array, " lattice"]:
        return jax.ops.segment_sum(mass, cell, size)

    arrivals: dict[int, _Arrivals] = {}
    after_start: dict[int, Float[Array, " lattice"]] = {}
    for state in downstream_order(histories.transitions):
        if state not in histories.sources:
            continue
        ways = [(k, s) for k, (s, target) in enumerate(histories.transitions) if target == state]
        atoms = [_Arrivals(jnp.zeros(1), initial[state, None])]
        if ways:
            direct = jnp.sum(jnp.stack([initial[s] * jump[k] for k, s in ways]), axis=0)
            atoms.append(_Arrivals(duration, direct))
            after_start[state] = on_lattice(direct)
        if later := [
            _convolve(after_start[s], on_lattice(jump[k])) for k, s in ways if s in after_start
        ]:
            indirect = jnp.sum(jnp.stack(later), axis=0)
            atoms.append(_Arrivals(step * jnp.arange(size), indirect))
            after_start[state] += indirect
        arrivals[state] = jax.tree.map(lambda *parts: jnp.concatenate(parts), *atoms)
    return arrivals


def _convolve(first: Float[Array, " lattice"], second: Float[Array, " lattice"]) -> Array:
    size = 2 * len(first)
    return jnp.fft.irfft(jnp.fft.rfft(first, size) * jnp.fft.rfft(second, size))[: len(first)]


def flows(histories: Histories, points: Points) -> Flows:
    occupy = markov if histories.clock == "forward" else semi_markov
    return occupy(histories.row_weight, initial_occupation(histories), histories, points)


def _occupation(flows: Flows, points: Points) -> Estimates:
    return flows.occupation


def _time_in_state(flows: Flows, points: Points) -> Estimates:
    return flows.time_in_state


def _cumulative_hazard(flows: Flows, points: Points) -> Estimates:
    return flows.cumulative_hazard


def _time_chain(histories: Histories) -> Chain:
    return markov_chain(histories).integrated()


def _hazard_chain(histories: Histories) -> Chain:
    return summed_hazards(histories.n_arms, len(histories.transitions))


register(
    Quantity(
        "occupation",
        "Probability",
        _occupation,
        "state",
        "probability",
        is_within_arm=True,
        is_stored=True,
        chain=markov_chain,
    )
)
register(
    Quantity(
        "cumulative_hazard",
        "Cumulative hazard",
        _cumulative_hazard,
        "transition",
        "hazard",
        is_within_arm=True,
        is_stored=True,
        chain=_hazard_chain,
    )
)
register(
    Quantity(
        "time_in_state",
        "Mean time in state",
        _time_in_state,
        "state",
        "time",
        is_step=False,
        is_within_arm=True,
        is_stored=True,
        chain=_time_chain,
    )
)
