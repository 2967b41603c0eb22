"""State occupation on the reset clock: times spent in states, added up along the paths.

Each state is a competing-risks problem on the time since entering it. Arrivals after one
transition are exact. Later ones are kept on a lattice, since their distinct times multiply.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxipw._backend import map_each, search
from jaxipw.core._rows import Histories, downstream_order
from jaxipw.core._timeline import Points, count, read, running_integral, running_sum
from jaxipw.core.estimators._markov import Flows
from jaxipw.core.estimators._nelson_aalen import Curves, curves, hazards

_SLACK = 1e-7  # of a lattice step, so that 0.1 and then 0.2 have both passed by time 0.3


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
    each_arm = [_flows(arm, initial[arm], stays, histories, points) for arm in range(len(initial))]
    flow, flow_area = jnp.einsum("ahkt,ks->hast", jnp.stack(each_arm), histories.moves)
    by_state = read(running_sum(timeline, stays.hazard), points)
    by_state = by_state.reshape(histories.n_arms, histories.n_states, *by_state.shape[1:])
    return Flows(
        occupation=initial[:, :, None] + flow,
        time_in_state=initial[:, :, None] * points.time[None, None] + flow_area,
        cumulative_hazard=by_state[:, sources, np.arange(len(sources))],
    )


def _flows(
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
