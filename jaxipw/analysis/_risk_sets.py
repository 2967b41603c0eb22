"""Who is at risk when: the risk table, the end of follow-up, and trouble in the risk sets."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxipw._tidy import tidy
from jaxipw.analysis._fitted import Fitted, Spells, TimeAxis
from jaxipw.core._timeline import Timeline

Times = Float[np.ndarray, " time"]

_MATERIAL_GAP = 0.02
_NOTICEABLE_GAP = 0.002
_SWEEP_RANGE = 1e8  # of squared weights: beyond it a sweep would keep under half of its digits


def at_risk_table(fitted: Fitted, times: Times) -> pd.DataFrame:
    spells, states = fitted.spells, fitted.labels.get("state")
    axes: dict[str, Any] = {"arm": fitted.subjects.arms}
    groups = [spells.arm == arm for arm in range(len(axes["arm"]))]
    if states and spells.state is not None:
        sources = np.unique(spells.state)
        axes["state"] = [states[state] for state in sources]
        groups = [in_arm & (spells.state == state) for in_arm in groups for state in sources]
    grid, place = np.unique(times, return_inverse=True)
    ends = states or fitted.labels["cause"]
    rows = [_risk_columns(spells.where(group), grid, ends) for group in groups]
    columns = {name: np.stack([row[name][place] for row in rows]) for name in rows[0]}
    columns["weighted"] *= fitted.weighting.weight_unit
    return tidy(axes | {"time": times}, columns)


def _risk_columns(spells: Spells, times: Times, ends: Sequence[Any]) -> dict[str, np.ndarray]:
    number, weighted, squares = (_sum_at_risk(spells, times, power) for power in range(3))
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


def _sum_at_risk(spells: Spells, times: Times, power: int) -> Times:
    values = spells.weight**power
    staying = _sum_from(spells.exit, values, times)
    return staying if spells.entry is None else staying - _sum_from(spells.entry, values, times)


def _sum_from(when: np.ndarray, values: np.ndarray, times: Times) -> Times:
    """For each of some sorted times, the sum of the values at or after it."""
    binned = np.bincount(np.searchsorted(times, when, side="right"), values, len(times) + 1)
    return binned[:0:-1].cumsum(dtype=float)[::-1]


def time_axis(spells: Spells, n_arms: int, absorbed: Bool[np.ndarray, " spell"]) -> TimeAxis:
    """Curves are known to the end of an arm's follow-up, or for ever if all were then absorbed."""
    ends = np.empty((n_arms, 1))
    for arm in range(n_arms):
        in_arm = spells.arm == arm
        last = (spells.exit * in_arm).max()
        left = absorbed[in_arm & (spells.exit == last)]
        ends[arm] = np.inf if left.size and left.all() else last
    return TimeAxis(np.unique(spells.exit[spells.status > 0]), ends)


class _Jumps(NamedTuple):
    time: Times
    n_events: Times
    events: Times
    at_risk: Times

    @classmethod
    def of(cls, spells: Spells) -> "_Jumps":
        failed = spells.status > 0
        time, place, number = np.unique(
            spells.exit[failed], return_inverse=True, return_counts=True
        )
        events = np.bincount(place, spells.weight[failed], len(time))
        return cls(time, number, events, np.maximum(_sum_at_risk(spells, time, 1), events))


def has_tied_events(timeline: Timeline) -> bool:
    return bool(np.bincount(timeline.exit * (timeline.status > 0))[1:].max(initial=0) > 1)


def tie_doubts(spells: Spells, arms: Sequence[Any]) -> Iterator[str]:
    """Warn if tied times take the Nelson-Aalen form materially below the Aalen-Johansen one."""
    for arm, label in enumerate(arms):
        own = spells.where(spells.arm == arm)
        jumps = _Jumps.of(own)
        hazard = jumps.events / jumps.at_risk
        before = np.append(1, np.cumprod(1 - hazard))[:-1]
        tied = jumps.n_events > 1
        gap = np.sum((before * hazard * -np.expm1(-hazard))[tied])
        # Any steps leave a gap. Ties are to blame only for what single events would not have left.
        by_ties = np.sum((before * hazard * -np.expm1(-hazard) * (1 - 1 / jumps.n_events))[tied])
        typical_se = 0.5 * np.sqrt(np.sum(own.weight**2)) / own.weight.sum()
        if by_ties > np.clip(typical_se / 2, _NOTICEABLE_GAP, _MATERIAL_GAP):
            yield (
                f"Tied event times bias the Nelson-Aalen curves downward: in arm {label!r} they "
                f'lose about {gap:.2g} over all causes. Use method="aalen-johansen", which is '
                "exact with ties."
            )
            return


def entry_doubts(spells: Spells, arms: Sequence[Any]) -> Iterator[str]:
    for arm, label in enumerate(arms):
        own = spells.where(spells.arm == arm)
        assert own.entry is not None
        order = np.argsort(own.entry)
        entry, covered = own.entry[order], np.maximum.accumulate(own.exit[order])
        empty = covered[:-1][entry[1:] > covered[:-1]]
        if own.state is None:  # whoever enters just as everyone fails comes too late
            jumps = _Jumps.of(own)
            all_failed = jumps.time[_sum_at_risk(own, jumps.time, 0) == jumps.n_events]
            empty = np.append(empty, all_failed[all_failed <= entry[-1]])
        if len(empty):
            yield (
                f"Nobody is left at risk in arm {label!r} at time {empty.min():g}, though "
                "others enter later, so its curves are unreliable from then on. Start the analysis "
                "at a later time, when enough subjects have entered."
            )


def sweeps_precisely(spells: Spells, n_arms: int) -> bool:
    """Whether running sums of squares keep their digits when late entrants are taken from them."""
    for arm in range(n_arms):
        own = spells.where(spells.arm == arm)
        assert own.entry is not None
        jumps = _Jumps.of(own)
        anyone_left = _sum_at_risk(own, jumps.time, 0) > jumps.n_events
        smallest = np.where(anyone_left, jumps.at_risk - jumps.events, jumps.events)
        if np.any(_sum_from(own.entry, own.weight**2, jumps.time) > _SWEEP_RANGE * smallest**2):
            return False
    return True
