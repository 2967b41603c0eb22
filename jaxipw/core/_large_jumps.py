"""Times at which many are censored at once, as at yearly visits.

Under a Cox model, a subject of relative risk r stays through a jump a with probability exp(-a r).
Breslow's estimate of a is right only if few leave: where 80% do, it says that 45% stay. So at a
large jump the likelihood is that of grouped times (Prentice and Gloeckler),

    minus log likelihood = a * staying - sum over those who leave of w log(1 - exp(-a r)),

where `staying` is the sum of w r over the others at risk. Without covariates, its minimum makes
exp(-a) the share that stays, which is the product limit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import namespace, safe_divide
from jaxipw.core._counts import sum_present
from jaxipw.core._running import sum_into
from jaxipw.core._timeline import Timeline

_Search = tuple[Array, Array, Array]  # the steps taken, and the last two values

_MANY, _LARGE_SHARE = 5, 0.01
_ROUNDING = 1e-9
_MOST_STEPS = 200


def censored_together(
    timeline: Timeline, weight: Float[Any, " subject"]
) -> Bool[Any, " subject"] | None:
    """Who is censored at a time when five or more are, who hold 1% of the weight at risk.

    Whole weights may be a table of counts, so tied rows then count as so many of the lightest. On
    the host the result is None if there is nobody, which spares the programs all that follows.
    """
    xp, n_slots = namespace(timeline.exit, weight), len(timeline.time)
    is_censored = timeline.status == 0
    by_row = xp.stack([xp.sign(weight), weight]) * is_censored[None].astype(float)
    at_risk: Any
    if xp is np:
        rows, leaving = (np.bincount(timeline.exit, each, n_slots) for each in by_row)
        ending = np.bincount(timeline.survived, weight, n_slots)
        arms = np.split(ending, np.flatnonzero(timeline.opens)[1:])
        at_risk = np.concatenate([each[::-1].cumsum()[::-1] for each in arms])
    else:
        rows, leaving = sum_into(n_slots, timeline.exit, by_row)
        at_risk = sum_present(timeline, weight, timeline.survived)
    counted = leaving / xp.min(xp.where(weight > 0, weight, np.inf))
    is_many = (rows > 1) & (xp.where(xp.all(weight % 1 == 0), counted, rows) >= _MANY)
    is_large = is_many & (leaving >= _LARGE_SHARE * at_risk * (1 - _ROUNDING))
    marked = is_large[timeline.exit] & is_censored
    return marked if xp is not np or marked.any() else None


class GroupedTimes(NamedTuple):
    """The likelihood of the large jumps, at some relative risks."""

    slot: Int[Array, " subject"]
    leaving: Float[Array, " subject"]  # the weight of those who leave at one, and 0 for the others
    risk: Float[Array, " subject"]
    staying: Float[Array, " slot"]

    def loss(self) -> Float[Array, ""]:
        jump = self.jumps()
        return jump @ self.staying - self.leaving @ jnp.log(-jnp.expm1(-self._exposure(jump)))

    def jumps(self) -> Float[Array, " slot"]:
        """Those that minimise the loss, and 0 elsewhere. Newton's steps rise to them from below."""
        fixed = jax.lax.stop_gradient(self)

        def is_moving(state: _Search) -> Bool[Array, ""]:
            steps, before, jump = state
            return (steps < _MOST_STEPS) & jnp.any(jump - before > _ROUNDING * jump)

        def step(state: _Search) -> _Search:
            return state[0] + 1, state[2], fixed._newton_step(state[2])

        leaving = fixed._by_slot(1.0)
        breslow = safe_divide(leaving, fixed.staying + fixed._by_slot(fixed.risk))
        *_, root = jax.lax.while_loop(is_moving, step, (jnp.array(0), 0 * breslow, breslow))
        return self._newton_step(root)  # the solved equation is differentiated, not the iterations

    def _newton_step(self, jump: Float[Array, " slot"]) -> Float[Array, " slot"]:
        def score(jump: Array) -> Array:  # times the jump, which makes it convex
            exposure = self._exposure(jump)
            odds_of_staying = jnp.exp(-exposure) / -jnp.expm1(-exposure)
            return self._by_slot(exposure * odds_of_staying) - jump * self.staying

        value, slope = jax.jvp(score, (jump,), (jnp.ones_like(jump),))
        return jump - safe_divide(value, slope)

    def _exposure(self, jump: Float[Array, " slot"]) -> Float[Array, " subject"]:
        return jnp.clip(jump[self.slot] * jnp.where(self.leaving > 0, self.risk, 0), 1e-50, 700)

    def _by_slot(self, values: Any) -> Float[Array, " slot"]:
        weighted = jnp.where(self.leaving > 0, self.leaving * values, 0)
        return sum_into(len(self.staying), self.slot, weighted)
