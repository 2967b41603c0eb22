"""Warns when one heavily weighted subject gives most of the variance of an estimate.

The subjects' influence is dear, so it is found only if someone has an outsized weight, and only at
times at which a bound on what they can do leaves the question open.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxipw._util.errors import warn
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.results._delta_method import DeltaMethod
from jaxipw.analysis.results._limits import VarianceMethod
from jaxipw.core import Quantity
from jaxipw.inference import Linearised, Moments, against_reference, all_but
from jaxipw.inputs import show
from jaxipw.pipeline import Times

_MOST_TIMES = 16
_NO_BOUND = 1e100  # finite, since it is multiplied by slopes of 0
_NUMBERS_AT_ONCE = 2**24


def watched(
    errors: VarianceMethod, quantity: Quantity, result: Linearised, rows: Any = slice(None)
) -> Linearised:
    """The result, after a warning for each subject who decides an estimate in those rows of it."""
    fitted, grid = errors.fitted, errors.grid
    if not grid.is_named or not len(fitted.outsized):
        return result
    worst: dict[int, tuple[float, int, int]] = {}
    for subject, found in _deciders(errors, quantity, result, rows):
        worst[subject] = max(worst.get(subject, found), found)
    for subject, (share, curve, time) in worst.items():
        where = f"at time {grid.shown[time]:g}"
        if quantity.axis:
            where = f"for {quantity.axis} {show(fitted.labels[quantity.axis][curve])} {where}"
        warn(_message(fitted, subject, f"{share:.0%} of a variance {where}"))
    return result


def watch_contrasts(
    errors: VarianceMethod, quantity: Quantity, moments: Moments, scale: str, reference: int
) -> None:
    """For a test, which rests on the contrasts of all other arms with the reference."""
    result = against_reference(moments, scale, reference)
    watched(errors, quantity, result, all_but(reference, len(moments.estimate)))


def _deciders(
    errors: VarianceMethod, quantity: Quantity, result: Linearised, rows: Any
) -> Iterator[tuple[int, tuple[float, int, int]]]:
    """Each such subject with their share of the variance, and the curve and time at which."""
    fitted, grid = errors.fitted, errors.grid
    own, base, _ = result.standardised()
    reach = _reach(fitted, quantity, grid.at)
    # The bound is of the first order, so it is held to half of an error and not to 0.71.
    is_open = (result.se > 0) & (reach * np.maximum(np.abs(own), np.abs(base)) > 0.5)
    times = np.flatnonzero(is_open[rows].any(axis=(0, 1)))
    times = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).astype(int)]
    is_naive = isinstance(errors, DeltaMethod) and errors.variance != "corrected"
    size = max(_NUMBERS_AT_ONCE // (own[..., 0].size * len(fitted.subjects.arm)), 1)
    for chunk in (times[first : first + size] for first in range(0, len(times), size)):
        few = Grid(grid.shown[chunk], grid.at[chunk])
        influence = DeltaMethod(fitted, few, "naive" if is_naive else "corrected").influence(
            quantity
        )
        for row in np.arange(len(own))[rows]:
            for curve, k in np.argwhere(is_open[row][:, chunk]):
                cell = row, curve, chunk[k]
                on_cell = own[cell] * influence[row, :, curve, k]
                on_cell += base[cell] * influence[result.reference, :, curve, k]
                subject, share = _largest_share(fitted, on_cell)
                if share > 0.5:
                    yield subject, (share, curve, chunk[k])


def _reach(fitted: Fitted, quantity: Quantity, times: Times) -> Times:
    """How far an outsized subject, or those of one cluster together, can move a curve.

    That is the largest share that they have had of a risk set. A probability moves by that share
    of what was left of it.
    """
    if quantity.scale == "real" or fitted.spells.state is not None:
        return np.full(len(times), _NO_BOUND)
    heavy = fitted.spells.where(np.isin(fitted.spells.subject, fitted.outsized))
    weight = heavy.weight
    if fitted.censoring_weight is not None:
        weight = weight * fitted.censoring_weight[heavy.subject]
    unit = _units(fitted, heavy.subject)
    weight, reach = np.bincount(unit, weight)[unit], np.zeros(len(times))
    for arm in np.unique(heavy.arm):
        jumps, own = fitted.jumps[arm], heavy.arm == arm
        left = 1 if quantity.scale == "hazard" else np.append(1, jumps.survival)[:-1]
        per_weight = np.append(0, np.maximum.accumulate(left / jumps.at_risk))
        by_time, by_exit = (
            per_weight[np.searchsorted(jumps.time, x, "right")] for x in (times, heavy.exit[own])
        )
        bound = np.minimum(weight[own].max() * by_time, np.max(weight[own] * by_exit))
        reach = np.maximum(reach, bound)
    return reach * times if quantity.scale == "time" else reach


def _units(fitted: Fitted, subjects: Int[np.ndarray, " subject"]) -> Int[np.ndarray, " subject"]:
    return subjects if fitted.subjects.cluster is None else fitted.subjects.cluster[subjects]


def _largest_share(fitted: Fitted, influence: Float[np.ndarray, " subject"]) -> tuple[int, float]:
    """A cluster has its share through its outsized members only if they alone would give half."""
    heavy, unit = fitted.outsized, _units(fitted, np.arange(len(influence)))
    squares = np.bincount(unit, influence) ** 2
    alone = np.bincount(unit[heavy], influence[heavy], len(squares)) ** 2
    largest = np.argmax(np.minimum(alone, squares))
    if not alone[largest] > squares.sum() / 2 > 0:
        return 0, 0.0
    members = heavy[unit[heavy] == largest]
    return members[np.abs(influence[members]).argmax()], squares[largest] / squares.sum()


def _message(fitted: Fitted, subject: int, share: str) -> str:
    subjects, weight = fitted.subjects, fitted.weighting.weight
    arm = subjects.arm[subject]
    ratio = weight[subject] / weight[(subjects.arm == arm) & (weight > 0)].mean()
    noun, gives = "Row" if subjects.stays is None else "Subject", "gives"
    if subjects.cluster is not None:
        gives = f"its cluster, {show(subjects.cluster_labels[subjects.cluster[subject]])}, gives"
    return (
        f"{noun} {show(subjects.index[subject])} has {ratio:,.0f} times the mean weight in arm "
        f"{show(subjects.arms[arm])}, and {gives} {share}. That estimate and its interval rest "
        "largely on one subject. Check their data, and see what changes without them."
    )
