"""A quantity as the state of small linear systems, which each event time moves one step on.

At a step, every link carries a share of one state to another, and those shares depend on the jumps
of the hazards. From this form `inference` finds variances at any number of times for clusters, and
for subjects with several stays. It is a shortcut, tested against autodiff of the quantity itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw._backend import Links, sum_leading

Jumps = Float[Array, "arm transition step"]
Gaps = Float[Array, " step"]  # the time since the step before
Shares = Float[Array, "system link step"]


class Chain(NamedTuple):
    links: Links
    shares: Callable[[Jumps, Gaps], Shares]
    start: Float[Any, "system state"]
    readout: Float[np.ndarray, "arm curve system state"]
    start_influence: Float[Array, "subject system state"] | None = None

    def integrated(self) -> "Chain":
        """With a second state beside each, which is the area under it."""
        n_systems, size = self.start.shape
        into = ((k, size + k) for k in range(size))
        kept = ((size + k, size + k) for k in range(size))

        def shares(hazard: Jumps, gap: Gaps) -> Shares:
            ones = jnp.ones((n_systems, size, len(gap)))
            return jnp.concatenate([self.shares(hazard, gap), ones * gap[None, None], ones], axis=1)

        def widened(states: Any) -> Any:
            return None if states is None else jnp.concatenate([states, 0 * states], axis=-1)

        readout = np.concatenate([0 * self.readout, self.readout], axis=-1)
        links = *self.links, *into, *kept
        return Chain(links, shares, widened(self.start), readout, widened(self.start_influence))


def each_arms(n_arms: int, n_states: int) -> Float[np.ndarray, "arm state arm state"]:
    """The readout of every state, where each arm is a system."""
    return np.eye(n_arms * n_states).reshape(n_arms, n_states, n_arms, n_states)


def branching(n_systems: int, n_ends: int, shares: Callable[[Jumps], tuple[Array, Array]]) -> Chain:
    """State 0 starts at 1, and feeds states that only grow. `shares` are those kept and given."""
    ends = range(1, n_ends + 1)
    links = (0, 0), *((0, end) for end in ends), *((end, end) for end in ends)

    def every_share(hazard: Jumps, gap: Gaps) -> Shares:
        kept, given = shares(hazard)
        return jnp.concatenate([kept[:, None], given, jnp.ones_like(given)], axis=1)

    start = np.eye(n_ends + 1)[np.zeros(n_systems, int)]
    return Chain(links, every_share, start, each_arms(n_systems, n_ends + 1))


def first_events(method: str, assignments: Int[np.ndarray, "system cause"]) -> Chain:
    """Survival and then each incidence, where each cause has the hazard of an assigned arm."""
    n_systems, n_causes = assignments.shape

    def shares(hazard: Jumps) -> tuple[Array, Array]:
        mixed = hazard[assignments.T, np.arange(n_causes)[:, None]]
        if method == "nelson-aalen":
            kept = jnp.exp(-sum_leading(mixed))
            return kept, (kept[None] * mixed).swapaxes(0, 1)
        mixed = at_most_certain(mixed)
        return 1 - sum_leading(mixed), mixed.swapaxes(0, 1)

    return branching(n_systems, n_causes, shares)


def own_first_events(cohort: Any, states: slice) -> Chain:
    """Some states of each arm's own `first_events`."""
    own = np.arange(cohort.n_arms)[:, None].repeat(cohort.n_causes, axis=1)
    chain = first_events(cohort.analysis.method, own)
    return chain._replace(readout=chain.readout[:, states])


def summed_hazards(n_arms: int, n_hazards: int) -> Chain:
    chain = branching(n_arms, n_hazards, lambda hazard: (jnp.ones_like(hazard[:, 0]), hazard))
    return chain._replace(readout=chain.readout[:, 1:])


def at_most_certain(hazard: Float[Array, "cause ..."]) -> Float[Array, "cause ..."]:
    """Hazards from different arms can sum past 1 at a tie."""
    total = sum_leading(hazard)
    return hazard / jnp.where(total > 1 + 1e-12, total, 1)[None]
