"""The naive variance at any number of times, for units that are clusters or have several stays.

A quantity's `Chain`, differentiated, is a `LinearSystem`. A unit's influence x on its states moves
at every step: it is carried on, and it drifts
in proportion to W, the unit's weight in each risk set. Undoing the carrying with its running
product P gives `x = P (R + D W)`, where D is the same for all units and `z = (R, W)` changes only
as one of the unit's own stays begins or ends. The sum of `z z'` over units is then a running sum
over those changes, and every variance is a quadratic form in it.

P must be inverted, and the running sum cancels as risk sets empty. So both start afresh, in a new
epoch, before many digits are lost. This is done in NumPy, since the epochs depend on the data.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw._backend import CACHED, carried, linked_recurrence, safe_divide, shift
from jaxipw.core import AnyCohort, Chain, Histories, Points, Quantity, jumps, read
from jaxipw.inference._intervals import Cells

Vectors = Float[np.ndarray, "change component"]

_MOST_NUMBERS = 2**28
_MOST_WEAR = 4.0  # in an epoch: the log of the factor by which an error can grow
_ROUNDING = 1e-14


class LinearSystem(NamedTuple):
    """A jump is of one arm's hazard of one cause or transition."""

    carry: Float[Any, "step system state state"]  # to, from
    gain: Float[Any, "step system state jump"]  # from a unit of weight that makes the jump
    hazard: Float[Any, "step jump"]
    at_risk: Float[Any, "step jump"]
    readout: Float[Any, "arm curve system state"]
    start_influence: Float[Any, "subject system state"] | None

    def first_steps(self, count: int) -> "LinearSystem":
        by_step = {
            name: getattr(self, name)[:count] for name in ("carry", "gain", "hazard", "at_risk")
        }
        return self._replace(**by_step)


def can_chain(quantity: Quantity, data: AnyCohort) -> bool:
    on_one_clock = not isinstance(data, Histories) or data.clock == "forward"
    if quantity.chain is None or data.has_cox or not on_one_clock:
        return False
    ends = data.n_ends
    states = (data.n_states if isinstance(data, Histories) else 1 + ends) * (2 - quantity.is_step)
    systems = data.n_arms * (1 if quantity.is_within_arm else 1 + ends)
    numbers = len(data.timeline.time) * systems * states * (states + data.n_arms * ends)
    return numbers <= _MOST_NUMBERS


def linear_system(quantity: Quantity, data: AnyCohort, steps: Points) -> LinearSystem:
    """`steps` are in order from minus infinity, and pass over no event."""
    assert quantity.chain is not None
    chain: Chain = quantity.chain(data)
    hazard, at_risk = (read(each, steps) for each in jumps(data))
    hazard = jnp.where((steps.slot != shift(steps.slot, 1))[:, None], hazard, 0)
    time = jnp.maximum(steps.time, 0)
    gap = time - shift(time, 1)

    shares, push = jax.linearize(lambda hazard: chain.shares(hazard, gap), hazard)
    start = jnp.zeros((*chain.start.shape, len(gap))).at[..., 0].set(chain.start)
    before = shift(linked_recurrence(shares, start, chain.links), 1)

    def gain(jump: Float[Array, "arm transition"]) -> Float[Array, "system state step"]:
        change = safe_divide(jump[:, :, None] * (at_risk > 0), at_risk)
        return carried(push(change), before, chain.links)

    n_jumps, (n_systems, n_states) = hazard[..., 0].size, chain.start.shape
    gains = jax.vmap(gain, out_axes=-1)(jnp.eye(n_jumps).reshape(-1, *hazard.shape[:2]))
    sources, targets = np.array(chain.links).T
    carry = jnp.zeros((len(gap), n_systems, n_states, n_states))
    return LinearSystem(
        carry.at[..., targets, sources].add(jnp.moveaxis(shares, -1, 0)),
        jnp.moveaxis(gains, 2, 0),
        hazard.reshape(n_jumps, -1).T,
        at_risk.reshape(n_jumps, -1).T,
        jnp.asarray(chain.readout),
        chain.start_influence,
    )


class _Changes(NamedTuple):
    """The beginnings and ends of stays, in order of time. Each follows its step's drift."""

    step: Int[np.ndarray, " change"]
    unit: Int[np.ndarray, " change"]
    risk_set: Int[np.ndarray, " change"]
    weight: Float[np.ndarray, " change"]  # negative at an end
    jump: Int[np.ndarray, " change"]  # -1 without an event

    def at(self, index: slice | np.ndarray) -> "_Changes":
        return _Changes(*(field[index] for field in self))


def naive_moments(
    system: LinearSystem,
    data: AnyCohort,
    steps: Float[np.ndarray, " step"],
    wanted: Int[np.ndarray, " time"],
    reference: int,
) -> tuple[Cells, Cells]:
    """The variances, and the covariances with the reference, at some `wanted` steps in order."""
    subjects = np.arange(len(data.arm)) if data.cluster is None else data.cluster
    unit = np.unique(subjects, return_inverse=True)[1]
    every, feeds = _changes(data, unit, steps)
    x = np.zeros((unit.max() + 1, *system.carry.shape[1:3]))
    if system.start_influence is not None:
        np.add.at(x, unit, system.start_influence)
    weight, size = np.zeros((len(x), feeds.shape[1])), x[0].size

    found = []
    for first, stop in pairwise([*_epochs(system), len(steps)]):
        epoch = slice(first, stop)
        product = _running_product(system.carry[first + 1 : stop])
        gain = np.linalg.solve(product, system.gain[epoch])
        drift = -np.cumsum((gain * system.hazard[epoch, None, None]) @ feeds, axis=0)
        changes = every.at(slice(*np.searchsorted(every.step, [first, stop])))
        moves = _moves(changes._replace(step=changes.step - first), gain, drift)

        z = np.hstack([_times(system.carry[first], x).reshape(-1, size), weight])
        at = wanted[slice(*np.searchsorted(wanted, [first, stop]))]
        passed, square = np.searchsorted(changes.step, at, "right"), z.T @ z
        after = _apply(moves, changes.unit, z)
        for part, squares in _running_squares(square, after, moves, passed):
            within = at[part] - first
            found.append(_forms(system.readout, product[within], drift[within], squares, reference))

        weight = z[:, size:]
        x = z[:, :size] + weight @ drift[-1].reshape(size, -1).T
        x = _times(product[-1], x.reshape(len(z), *product.shape[1:3]))
    variance, covariance = np.moveaxis(np.concatenate(found, axis=1), 1, -1)
    return variance, covariance


def _changes(
    data: AnyCohort, unit: Int[np.ndarray, " subject"], steps: Float[np.ndarray, " step"]
) -> tuple[_Changes, Float[np.ndarray, "jump risk_set"]]:
    """Also the risk set that feeds each jump."""
    timeline = data.timeline
    if isinstance(data, Histories):
        subject, state, sources = np.asarray(data.subject), data.state, data.sources
    else:
        subject, state, sources = np.arange(len(unit)), 0 * unit, np.zeros(data.n_causes, int)
    left, source = np.unique(sources, return_inverse=True)
    arm, weight = data.arm[subject], data.row_weight
    step = np.searchsorted(steps, timeline.time)
    end = step[timeline.exit]
    begin = 0 * end if timeline.entry is None else step[timeline.entry]
    jump = np.where(timeline.status > 0, arm * len(sources) + timeline.status - 1, -1)
    stay = unit[subject], arm * len(left) + np.searchsorted(left, state)
    both: Any = zip((begin, *stay, weight, 0 * jump - 1), (end, *stay, -weight, jump), strict=True)
    changes = _Changes(*map(np.concatenate, both))
    changes = changes.at(np.tile((weight > 0) & (begin < end) & np.isin(state, left), 2))
    feeds = np.kron(np.eye(data.n_arms), np.eye(len(left))[source])
    return changes.at(np.argsort(changes.step, kind="stable")), feeds


def _epochs(system: LinearSystem) -> Int[np.ndarray, " epoch"]:
    """Their first steps. The carrying of such a step is never undone, so it may be singular."""
    wear = -np.linalg.slogdet(system.carry)[1].min(axis=1)
    step, occupied = np.arange(len(wear))[:, None], system.at_risk > 0
    last = np.take_along_axis(system.at_risk, np.maximum.accumulate(step * occupied), axis=0)
    wear[1:] += np.abs(np.diff(np.log(np.maximum(last, 1e-300)), axis=0)).max(axis=1)
    # Areas then run from a first event, since a distant origin of time would cancel every digit.
    wear[np.argmax(system.hazard > 0, axis=0)] = np.inf
    epoch = np.cumsum(np.clip(wear, 0, 1.5 * _MOST_WEAR)) // _MOST_WEAR
    return np.flatnonzero(np.diff(epoch, prepend=-1))


def _running_product(matrices: Float[np.ndarray, "step ..."]) -> Float[np.ndarray, "step+1 ..."]:
    """From the identity on, later ones to the left."""
    products = np.empty((len(matrices) + 1, *matrices.shape[1:]))
    if len(matrices) < 2:
        products[0] = np.eye(matrices.shape[-1])
    else:
        products[::2] = _running_product(matrices[1::2] @ matrices[:-1:2])
    products[1::2] = matrices[::2] @ products[:-1:2]
    return products


def _times(
    matrix: Float[np.ndarray, "system state state"], x: Float[np.ndarray, "unit system state"]
) -> Float[np.ndarray, "unit system state"]:
    return (x.swapaxes(0, 1) @ matrix.swapaxes(1, 2)).swapaxes(0, 1)


def _moves(
    changes: _Changes,
    gain: Float[np.ndarray, "step system state jump"],
    drift: Float[np.ndarray, "step system state risk_set"],
) -> Vectors:
    """What each change adds to z. Only an event moves x itself."""
    event = gain[changes.step, ..., changes.jump] * (changes.jump >= 0)[:, None, None]
    of_rest = -(event + drift[changes.step, ..., changes.risk_set])
    of_weight = np.eye(drift.shape[-1])[changes.risk_set]
    return changes.weight[:, None] * np.hstack(
        [of_rest.reshape(-1, gain[0, ..., 0].size), of_weight]
    )


def _apply(
    moves: Vectors, unit: Int[np.ndarray, " change"], z: Float[np.ndarray, "unit component"]
) -> Vectors:
    """Its unit's z just after each move. `z` itself is brought to the end of them."""
    order = np.argsort(unit, kind="stable")
    unit, sums, reach = unit[order], moves[order], 1
    # By doubling. One `cumsum` for all would leave a unit with the rounding errors of the others.
    while (same := unit[reach:] == unit[:-reach]).any():
        sums[reach:] += same[:, None] * sums[:-reach]
        reach *= 2
    sums += z[unit]
    last = np.diff(unit, append=-1) != 0
    z[unit[last]] = sums[last]
    after = np.empty_like(sums)
    after[order] = sums
    return after


def _running_squares(
    square: Float[np.ndarray, "component component"],
    after: Vectors,
    moves: Vectors,
    passed: Int[np.ndarray, " time"],
) -> Iterator[tuple[slice, Float[np.ndarray, "time component component"]]]:
    """The sum of `z z'` once so many changes have `passed`, for a few times at once."""
    done, size = 0, max(CACHED // square.size, 16)
    for first in range(0, len(passed), size):
        part, ends = slice(first, first + size), passed[first : first + size]
        squares = np.empty((len(ends), *square.shape))
        for low in range(done, ends[-1] + 1, size):
            done = min(low + size, ends[-1])
            # With its transpose, this is twice the change in `z z'`.
            added = moves[low:done, :, None] * (2 * after[low:done] - moves[low:done])[:, None]
            sums = np.cumsum(np.concatenate([square[None], added]), axis=0)
            here, square = (low <= ends) & (ends <= done), sums[-1]
            squares[here] = sums[ends[here] - low]
        yield part, (squares + squares.swapaxes(1, 2)) / 2


def _forms(
    readout: Float[np.ndarray, "arm curve system state"],
    product: Float[np.ndarray, "time system state state"],
    drift: Float[np.ndarray, "time system state risk_set"],
    squares: Float[np.ndarray, "time component component"],
    reference: int,
) -> Float[np.ndarray, "2 time arm curve"]:
    of_rest = np.einsum("acys,tysr->tacyr", readout, product, optimize=True)
    of_rest = of_rest.reshape(len(product), readout[..., 0, 0].size, -1)
    of_weight = of_rest @ drift.reshape(len(drift), -1, drift.shape[-1])
    slopes = np.concatenate([of_rest, of_weight], axis=-1)
    spread = np.sqrt(np.abs(np.diagonal(squares, axis1=1, axis2=2)))[..., None]
    size, pulled, slopes = (
        each.reshape(len(product), *readout.shape[:2], -1)
        for each in (np.abs(slopes) @ spread, slopes @ squares, slopes)
    )
    variance = np.einsum("tacz,tacz->tac", pulled, slopes)
    variance[variance < _ROUNDING * size[..., 0] ** 2] = 0
    return np.stack([variance, np.einsum("tacz,tcz->tac", pulled, slopes[:, reference])])
