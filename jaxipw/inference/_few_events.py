"""Limits and p-values for estimates that rest on few events.

A sandwich variance is built from the events that happened, so with none it is 0, and with a few it
is smallest just when the estimate is too low. Below `FEW_EVENTS`, an arm's lower limit is the exact
one for the count that has its estimate and variance, and its upper limit is that of the same
estimate after one more event. With equal weights and no censoring these are Clopper and Pearson's
limits. A contrast adds up its arms' margins in squares. docs/methods.md has the formulas.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw._backend import namespace
from jaxipw.inference._intervals import all_but, both_tails

Values = Float[np.ndarray, "*cell"]

FEW_EVENTS = 20
_LARGEST_Z = 20.0  # a p-value stops here, at 6e-89
_LARGEST_LOG = 500.0
_BLOCK = 2**13  # rows at a time in NumPy, which then stays in cache and is three times as fast


class EventCounts(NamedTuple):
    """What some arms' estimates rest on. The fields broadcast against each other."""

    events: Int[Any, "*cell"]  # counted at least as far as `FEW_EVENTS`
    followed: Float[Any, "*cell"]  # the effective number, wherever the events are few
    ceiling: Any = 1.0  # the most that an estimate can be: 1, its time, or infinity for a hazard
    falls: Any = False  # whether the events lower the estimate, as they do survival

    @staticmethod
    def weakest(imputations: Sequence["EventCounts"]) -> "EventCounts":
        """The fewest events in any of them, with the mean number followed where they are few."""
        if len(imputations) == 1:
            return imputations[0]
        events, followed = (np.stack([each[k] for each in imputations]) for k in (0, 1))
        is_few = events < FEW_EVENTS
        mean = np.where(is_few, followed, 0).sum(axis=0) / np.maximum(is_few.sum(axis=0), 1)
        return imputations[0]._replace(events=events.min(axis=0), followed=mean)


class Term(NamedTuple):
    """An arm's estimate, and the slope in it of the quantity whose limits are wanted."""

    estimate: Values
    se: Values
    evidence: EventCounts
    slope: Any = 1.0
    # What the arm's other curves take of the same ceiling, and a bound on the error of that.
    taken: Any = 0.0
    taken_se: Any = 0.0

    @property
    def is_few(self) -> Bool[np.ndarray, "*cell"]:
        few = self.evidence.events < FEW_EVENTS
        return few if isinstance(self.slope, float) else few & (self.slope != 0)

    def at(self, shape: tuple[int, ...], cells: Any) -> "Term":
        def chosen(field: Any) -> Any:
            if not getattr(field, "ndim", 0):
                return field
            return (field if field.shape == shape else np.broadcast_to(field, shape))[cells]

        return jax.tree.map(chosen, self)


class ExactLimits:
    """Replaces Wald's limits of a quantity in the cells where one of its terms has few events.

    For a ratio, the slopes are those of its logarithm in the logarithms of the terms.
    """

    def __init__(
        self, estimate: Values, se: Values, terms: Sequence[Term], is_ratio: bool = False
    ) -> None:
        few = np.zeros(estimate.shape, bool)
        for term in terms:
            few |= term.is_few
        self._shape, self._is_ratio = estimate.shape, is_ratio
        cells = np.flatnonzero(few)
        self._cells = np.unravel_index(cells[~np.isnan(se.take(cells))], self._shape)
        self._estimate, se = estimate[self._cells], se[self._cells]
        self._terms = [term.at(self._shape, self._cells) for term in terms]
        # What is left of the variance belongs to the other arms, and to the arms' correlation.
        self._rest = self._scaled(se, self._estimate) ** 2
        for term in self._terms:
            own = term.slope * self._scaled(term.se, term.estimate)
            self._rest -= np.where(term.is_few, own**2, 0)
        self._rest = np.maximum(self._rest, 0)

    def mark(self, is_exact: Bool[np.ndarray, "*cell"]) -> None:
        is_exact[self._cells] = True

    def replace_limits(self, lower: Values, upper: Values, z: Any) -> None:
        """Overwrite the limits that were set `z` standard errors from the estimates."""
        z, every = np.broadcast_to(z, self._shape)[self._cells], np.arange(len(self._estimate))
        for limit, sign in (lower, -1.0), (upper, 1.0):
            move = sign * self._margin(z, every, sign)
            factor = np.exp(np.minimum(move, _LARGEST_LOG))
            moved = self._estimate * factor if self._is_ratio else self._estimate + move
            limit[self._cells] = moved

    def replace_p_values(self, p_value: Values, df: Any) -> None:
        """Overwrite each with 1 minus the level at which the interval reaches no effect."""
        if not len(self._estimate):
            return
        from scipy.optimize.elementwise import find_root

        effect = np.log(self._estimate) if self._is_ratio else self._estimate

        def overshoot(z: Values, cells: Values) -> Values:
            cells = cells.astype(int)
            return self._margin(z, cells, -np.sign(effect[cells])) - np.abs(effect[cells])

        every = (np.arange(len(effect)),)
        found = find_root(overshoot, (0.0, _LARGEST_Z), args=every, tolerances={"xatol": 1e-9})
        no_root = np.where(found.f_bracket[0] >= 0, 0, _LARGEST_Z)
        z = np.where(found.success & (effect != 0), found.x, no_root)
        p_value[self._cells] = both_tails(z, df[self._cells] if np.ndim(df) else df)

    def _scaled(self, change: Values, estimate: Values) -> Values:
        return change / estimate if self._is_ratio else change

    def _margin(self, z: Values, cells: Int[np.ndarray, " cell"], sign: Any) -> Values:
        """How far above the estimate the limit is or, with a negative `sign`, how far below."""
        margin = z * np.sqrt(self._rest[cells])
        for whole in self._terms:
            few: Any = whole.is_few[cells]
            is_all = len(cells) == len(self._rest) and few.all()
            few = slice(None) if is_all else few
            term = whole if is_all else whole.at(self._rest.shape, cells[few])
            upward = np.broadcast_to(sign, cells.shape)[few] * term.slope > 0
            move = _limit(term, z[few], upward) - term.estimate
            if self._is_ratio:
                with np.errstate(divide="ignore"):
                    move = np.maximum(np.log1p(move / term.estimate), -_LARGEST_LOG)
            margin[few] = np.hypot(margin[few], term.slope * move)
        return margin


class _SharingLimits(ExactLimits):
    """An arm's causes, or states, share one ceiling. Each leaves room for the others' limits."""

    def replace_limits(self, lower: Values, upper: Values, z: Any) -> None:
        super().replace_limits(lower, upper, z)
        *leading, _, time = self._cells
        taken = lower[*leading, :, time].sum(axis=1) - lower[self._cells]
        room = np.maximum(self._terms[0].evidence.ceiling - taken, self._estimate)
        is_possible = self._estimate <= self._terms[0].evidence.ceiling
        upper[self._cells] = np.fmin(upper[self._cells], np.where(is_possible, room, np.inf))


def _limit(term: Term, z: Values, upward: Bool[np.ndarray, " cell"]) -> Values:
    """One of an arm's own two limits."""
    if not len(z):
        return z
    from scipy.special import ndtr

    estimate, se, (events, followed, ceiling, falls), *_ = term
    if np.isinf(ceiling).all():
        limit = _of_hazard(estimate, se, events, followed, ndtr(-z), upward)
    else:
        share, error = (x / np.where(ceiling > 0, ceiling, 1) for x in (estimate, se))
        risk = np.clip(np.where(falls, 1 - share, share), 0, 1)
        limit = _of_risk(risk, error, events, followed, ndtr(-z), upward ^ falls)
        limit = ceiling * np.where(falls, 1 - limit, limit)
        if (crowded := upward & (limit > ceiling - term.taken) & (term.taken > 0)).any():
            own = term.at(limit.shape, crowded)
            others = Term(
                own.taken, own.taken_se, own.evidence._replace(events=np.inf, falls=False)
            )
            room = own.evidence.ceiling - _limit(others, z[crowded], ~upward[crowded])
            limit[crowded] = np.minimum(limit[crowded], room)
    # A doubly robust estimate can be impossible, and its interval is then at least Wald's.
    least = np.where((estimate < 0) | (estimate > ceiling), z * se, 0)
    return np.where(
        upward, np.maximum(limit, estimate + least), np.minimum(limit, estimate - least)
    )


def _of_risk(
    risk: Values, se: Values, events: Values, followed: Values, tail: Values, upward: Values
) -> Values:
    from scipy.special import betainccinv, betaincinv

    with np.errstate(all="ignore"):
        size = np.where((se > 0) & (risk < 1), risk * (1 - risk) / se**2, followed)
        size = np.where(risk > 0, np.minimum(size, np.maximum(events, 1) / risk), followed)
        a, b = size * risk, size * (1 - risk) + 1
        # One more event takes a Beta(1, event_free) share of those left. A beta with the same mean
        # and variance stands for the result. The forms below keep their digits when a << b.
        event_free = followed * (1 - risk)
        left = b / (a + b) * event_free / (event_free + 1)
        spread = a / (b * (a + b + 1)), 1 / (event_free * (event_free + 2))
        taken = (a + b / (event_free + 1)) / (a + b)
        total = taken / (left * (spread[0] + spread[1] + spread[0] * spread[1])) - 1
    limit = upward.astype(float)
    up, down = upward & (event_free > 0), ~upward & (a > 0)
    limit[up] = _once_a_run(betainccinv, (total * taken)[up], (total * left)[up], tail[up])
    limit[down] = _once_a_run(betaincinv, a[down], b[down], tail[down])
    return limit


def _of_hazard(
    hazard: Values, se: Values, events: Values, followed: Values, tail: Values, upward: Values
) -> Values:
    from scipy.special import gammainccinv, gammaincinv

    variance = np.maximum(se**2, hazard**2 / np.maximum(events, 1))
    mean, variance = hazard + upward / followed, variance + upward / followed**2
    limit = np.zeros_like(mean)
    for chosen, quantile in (upward, gammainccinv), (~upward & (mean > 0), gammaincinv):
        unit = variance[chosen] / mean[chosen]
        limit[chosen] = unit * _once_a_run(quantile, mean[chosen] / unit, tail[chosen])
    return limit


def _once_a_run(quantile: Callable[..., Values], *arguments: Values) -> Values:
    """Quantiles are slow, and a curve repeats its values at all the events of other curves."""
    is_new = np.ones(len(arguments[0]), bool)
    is_new[1:] = reduce(np.logical_or, (each[1:] != each[:-1] for each in arguments))
    return quantile(*(each[is_new] for each in arguments))[np.cumsum(is_new) - 1]


def exact_arm_limits(estimate: Values, se: Values, evidence: EventCounts) -> ExactLimits:
    """For estimates by arm, curve and time."""
    return _SharingLimits(estimate, se, [Term(estimate, se, evidence)])


def exact_contrast_limits(
    estimate: Values, se: Values, arms: Term, is_ratio: bool = False, reference: int = 0
) -> ExactLimits:
    """For the contrasts of every other arm with the reference, given by arm, cause and time."""
    shape = arms.estimate.shape
    taken, taken_se = (x.sum(axis=-2, keepdims=True) - x for x in (arms.estimate, arms.se))
    arms = arms._replace(taken=taken, taken_se=taken_se)
    rows = all_but(reference, shape[-3]), slice(reference, reference + 1)
    others, base = (arms.at(shape, np.s_[..., each, :, :]) for each in rows)
    return ExactLimits(estimate, se, [others, base._replace(slope=-1.0)], is_ratio)


def exact_separable_limits(estimate: Values, se: Values, arms: Term, compared: int) -> ExactLimits:
    """For the direct, indirect and total effects, given the incidence by arm, cause and time.

    To first order the direct effect is the total one. The indirect effect is the compared arm's
    incidence of a cause, times what that arm is spared of the others, which bounds its slopes.
    """
    shape, terms = arms.estimate.shape, []
    risk, change = arms.estimate[compared], arms.estimate[compared] - arms.estimate[0]
    for arm, sign in (0, -1.0), (compared, 1.0):
        for cause in range(shape[1]):
            own = (np.arange(shape[1]) == cause)[:, None] * np.ones_like(risk)
            indirect = np.where(own, (change - change.sum(axis=0)) * (sign > 0), -sign * risk)
            slope = np.stack([sign * own, indirect, sign * own])
            terms.append(arms.at(shape, (arm, cause))._replace(slope=slope))
    return ExactLimits(estimate, se, terms)


def excess_weight(
    weight: Float[Any, " row"],
    arm: Int[Any, " row"],
    n_arms: int,
    propensity: Float[Any, "row arm"] | None,
    had_event: Bool[Any, "curve row"],
) -> Float[Any, "arm curve"]:
    """How many times an arm's typical weight the next event of each curve is likely to carry.

    Those most at risk may be the very ones whom an arm seldom has. The events of all arms show who
    they are, and the propensity scores what they would weigh in this one. In NumPy or in JAX.
    """
    xp = namespace(weight)
    if propensity is None:
        return xp.ones((n_arms, len(had_event)))
    own = [weight * (arm == code).astype(float) for code in range(n_arms)]
    typical = xp.stack([xp.einsum("r,r", x, x) / x.sum() for x in own])
    most, size = xp.stack([x.max() for x in own]), _BLOCK if xp is np else len(arm)
    weighed = votes = 0.0
    for rows in (slice(first, first + size) for first in range(0, len(arm), size)):
        scores = xp.maximum(propensity[rows].T, 1e-100)
        tilt: Any = sum(x[rows] * score for x, score in zip(own, scores, strict=True))
        vote: Any = sum(x[rows] * share for x, share in zip(own, 1 / typical, strict=True))
        voters = had_event[:, rows].astype(float) * vote[None]
        weighed += xp.minimum(tilt[None] / scores, most[:, None]) @ voters.T
        votes += voters.sum(axis=1)[None]
    return xp.maximum(weighed / xp.maximum(votes, 1e-300) / typical[:, None], 1)
