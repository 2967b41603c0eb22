"""Warnings of where the Nelson-Aalen form falls materially short of the Aalen-Johansen one.

It loses probability at every large jump of the hazard: at heavy ties, and among the last few at
risk. docs/methods.md gives the thresholds.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Quantity, Timeline
from jaxipw.pipeline import Jumps, Spells, Times, sum_at_risk

_MATERIAL_GAP = 0.02
_NOTICEABLE_GAP = 0.002


def ties_may_matter(timeline: Timeline, weight: Float[np.ndarray, " subject"]) -> bool:
    """A quick bound, which spares sorting again: a jump loses at most its square."""
    exit, had_event = (np.asarray(x)[: len(weight)] for x in (timeline.exit, timeline.status > 0))
    tied = 1 + np.flatnonzero(np.bincount(exit * had_event)[1:] > 1)
    if not len(tied) or timeline.entry is not None:
        return bool(len(tied))
    leaving = np.bincount(exit, weight, len(timeline.time))
    later = np.append(np.cumsum(leaving[::-1])[::-1], 0)
    ends = np.searchsorted(timeline.stratum, timeline.stratum[tied], side="right")
    at_risk = later[tied] - later[ends] - 1e-9 * later[0]  # less what rounding may have added
    return bool(np.any(at_risk <= 0) or np.sum((leaving[tied] / at_risk) ** 2) > _NOTICEABLE_GAP)


def tie_warnings(spells: Spells, arms: Sequence[Any]) -> Iterator[str]:
    for arm, label in enumerate(arms):
        own = spells.where(spells.arm == arm)
        jumps = Jumps.of(own)
        lost = np.append(1, jumps.survival)[:-1] * jumps.hazard * -np.expm1(-jumps.hazard)
        # Any steps leave a gap. Ties are to blame only for what single events would not have left.
        gap, by_ties = np.sum(lost[jumps.n_events > 1]), lost @ (1 - 1 / jumps.n_events)
        typical_se = 0.5 * np.sqrt(np.sum(own.weight**2)) / own.weight.sum()
        if by_ties > np.clip(typical_se / 2, _NOTICEABLE_GAP, _MATERIAL_GAP):
            yield (
                f"Tied event times bias the Nelson-Aalen curves downward: in arm {label!r} they "
                f'lose about {gap:.2g} over all causes. Use method="aalen-johansen", which is '
                "exact with ties."
            )
            return


def loss_warnings(fitted: Fitted, quantity: Quantity, times: Times) -> Iterator[str]:
    """For the times that a user has named."""
    if fitted.data.analysis.method != "nelson-aalen" or quantity.scale not in (
        "probability",
        "time",
    ):
        return
    for arm, (label, jumps) in enumerate(zip(fitted.subjects.arms, fitted.jumps, strict=True)):
        known = np.unique(times[times <= fitted.calendar.known_until[arm, 0]])
        gap = _gap(jumps, quantity, known)
        known, gap = known[gap > _NOTICEABLE_GAP], gap[gap > _NOTICEABLE_GAP]
        if not len(known):
            continue
        own = fitted.spells.where(fitted.spells.arm == arm)
        material = gap > _survival_error(own, jumps, known) / 2
        if material.any():
            yield (
                f"By time {known[material][0]:g}, ties or the few left at risk have biased the "
                f"Nelson-Aalen curves of arm {label!r} by about {gap[material][0]:.2g} over all "
                'causes. Use method="aalen-johansen", which has no such bias, or earlier times.'
            )
            return


def final_shortfall(fitted: Fitted, quantity: Quantity) -> Float[np.ndarray, "arm curve"]:
    """By how much more each risk ends up in the Aalen-Johansen form, if the fit has the other."""
    n_curves = len(fitted.labels["cause"]) if quantity.axis else 1
    shortfall = np.zeros((fitted.data.n_arms, n_curves))
    if fitted.data.analysis.method != "nelson-aalen":
        return shortfall
    for arm, jumps in enumerate(fitted.jumps):
        if quantity.falls:
            shortfall[arm] = _gap(jumps, quantity, np.array([np.inf]))
            continue
        lost = np.append(1, jumps.survival)[:-1] - np.exp(-jumps.hazard.cumsum())
        events = fitted.spells.where((fitted.spells.arm == arm) & (fitted.spells.status > 0))
        by_event = events.weight * (lost / jumps.at_risk)[np.searchsorted(jumps.time, events.exit)]
        shortfall[arm] = np.bincount(events.status - 1, by_event, n_curves)
    return shortfall


def _gap(jumps: Jumps, quantity: Quantity, times: Times) -> Times:
    """Between the two forms, as a probability. For time lost, its mean up to each time."""
    survival, slot = np.exp(-jumps.hazard.cumsum()), np.searchsorted(jumps.time, times, "right")
    if quantity.falls:
        return np.append(0, survival - jumps.survival)[slot]
    gap = np.append(0, 1 - jumps.survival - np.cumsum(survival * jumps.hazard))
    if quantity.is_step:
        return gap[slot]
    start = np.append(0, jumps.time)
    area = np.append(0, np.cumsum(gap[:-1] * np.diff(start)))
    return (area[slot] + gap[slot] * (times - start[slot])) / np.where(times > 0, times, 1)


def _survival_error(spells: Spells, jumps: Jumps, times: Times) -> Times:
    """Greenwood's standard error, on the effective numbers at risk."""
    per_subject = sum_at_risk(spells, jumps.time, 2) / jumps.at_risk**2
    event_free = 1 - jumps.hazard
    steps = per_subject * jumps.hazard / np.where(event_free > 0, event_free, np.inf)
    error = jumps.survival * np.sqrt(np.maximum(steps, 0).cumsum())
    return np.append(0, error)[np.searchsorted(jumps.time, times, "right")]
