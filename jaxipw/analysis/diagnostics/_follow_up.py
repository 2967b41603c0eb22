"""Who is at risk when, trouble in the risk sets, and what the Nelson-Aalen form loses by them.

It loses probability at every large jump of the hazard: at heavy ties, and among the last few at
risk. docs/methods.md gives the thresholds.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.display import tidy
from jaxipw._util.limits import MAX_TABLE_ROWS, at_most
from jaxipw._util.text import count, show
from jaxipw.analysis.diagnostics._strategies import people_at_risk
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.core import Quantity, Timeline, Transitions
from jaxipw.inputs import Subjects
from jaxipw.pipeline import Jumps, Spells, Times, sum_at_risk

_MATERIAL_GAP = 0.02
_NOTICEABLE_GAP = 0.002


def at_risk_table(fitted: Fitted, grid: Grid) -> pd.DataFrame:
    spells, states = fitted.spells, fitted.labels.get("state")
    axes: dict[str, Any] = {"arm": fitted.subjects.arms}
    groups = [spells.arm == arm for arm in range(len(axes["arm"]))]
    if states and spells.state is not None:
        sources = np.unique(spells.state)
        axes["state"] = [states[state] for state in sources]
        groups = [in_arm & (spells.state == state) for in_arm in groups for state in sources]
    times, place = np.unique(grid.at, return_inverse=True)
    ends = states or fitted.labels["cause"]
    cells = len(groups) * len(place) * len(ends)
    at_most(MAX_TABLE_ROWS, cells, "The counts in the risk table", "Ask for fewer times.")
    if fitted.subjects.protocol is None:
        rows = [_risk_columns(spells.where(group), times, ends) for group in groups]
    else:
        rows = [people_at_risk(fitted, arm, times) for arm in range(len(groups))]
    columns = {name: np.stack([row[name][place] for row in rows]) for name in rows[0]}
    columns["weighted"] *= fitted.weighting.weight_unit
    return tidy(axes | {"time": grid.shown}, columns)


def _risk_columns(spells: Spells, times: Times, ends: Sequence[Any]) -> dict[str, np.ndarray]:
    number, weighted, squares = (sum_at_risk(spells, times, power) for power in range(3))
    weighted[number == 0] = 0
    columns = {
        "at_risk": number.astype(int),
        "weighted": weighted,
        "effective": weighted**2 / np.where(squares > 0, squares, 1),
    }
    first = np.searchsorted(times, spells.exit)
    for status, name in enumerate(["censored", *(f"events_{label}" for label in ends)]):
        columns[name] = np.bincount(
            first[spells.status == status], minlength=len(times) + 1
        ).cumsum()[:-1]
    return columns | {"censored": columns.pop("censored")}


def entry_warnings(spells: Spells, arms: Sequence[Any]) -> Iterator[str]:
    for arm, label in enumerate(arms):
        own = spells.where(spells.arm == arm)
        assert own.entry is not None
        order = np.argsort(own.entry)
        entry, covered = own.entry[order], np.maximum.accumulate(own.exit[order])
        empty = covered[:-1][entry[1:] > covered[:-1]]
        if own.state is None:  # whoever enters just as everyone fails comes too late
            jumps = Jumps.of(own)
            all_failed = jumps.time[sum_at_risk(own, jumps.time, 0) == jumps.n_events]
            empty = np.append(empty, all_failed[all_failed <= entry[-1]])
        if len(empty):
            yield (
                f"Nobody is left at risk in arm {label!r} at time {empty.min():g}, though "
                "others enter later, so its curves are unreliable from then on. Start the analysis "
                "at a later time, when enough subjects have entered."
            )


def split_warnings(spells: Spells, subjects: Subjects) -> Iterator[str]:
    """One subject's rows follow on from each other. Those of several mostly overlap."""
    if subjects.cluster is None or spells.state is not None or not subjects.estimates_propensity:
        return
    assert spells.entry is not None
    cluster = subjects.cluster[spells.subject]
    order = np.lexsort((spells.entry, cluster))
    cluster, gap = cluster[order], spells.entry[order][1:] - spells.exit[order][:-1]
    together = cluster[1:] == cluster[:-1]
    abut, overlap = together & (gap == 0), together & (gap < 0)
    if abut.sum() > overlap.sum():
        yield (
            f"In {count(len(np.unique(cluster[1:][abut])), 'cluster')} of "
            f"{show(subjects.columns['cluster'])}, one row starts where another ends, as when a "
            "subject has several rows. Rows are taken as subjects, so whoever has more of them "
            "counts more in the propensity model, which can bias every estimate. Give one row for "
            "each subject. If treatment changes over time, use fit_strategies."
        )


def dead_end_warnings(
    spells: Spells, transitions: Transitions, states: Sequence[Any], arms: Sequence[Any]
) -> Iterator[str]:
    """A state that one arm enters but is never followed in looks absorbing there."""
    for arm, label in enumerate(arms):
        own = spells.where(spells.arm == arm)
        assert own.state is not None
        followed = own.state[own.exit != own.entry]
        for state in sorted({source for source, _ in transitions}):
            if np.any(own.status == state + 1) and state not in followed:
                yield (
                    f"Nobody in arm {label!r} is followed in state {states[state]!r}, so the "
                    "curves keep everyone who enters it there. Add those stays to the data."
                )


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
    """Between the two forms, as a probability. For an area, its mean up to each time."""
    survival, slot = np.exp(-jumps.hazard.cumsum()), np.searchsorted(jumps.time, times, "right")
    whole = survival if quantity.falls else 1 - np.cumsum(survival * jumps.hazard)
    gap = np.append(0, whole - jumps.survival)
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
