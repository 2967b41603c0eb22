"""Who is at risk when: the risk table, and trouble in the risk sets."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.limits import MAX_TABLE_ROWS, at_most
from jaxipw._util.tidy import tidy
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.core import Transitions
from jaxipw.inputs import Subjects, count, show
from jaxipw.pipeline import Jumps, Spells, Times, sum_at_risk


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
    rows = [_risk_columns(spells.where(group), times, ends) for group in groups]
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
            "each subject, or make the weights yourself and give them as known_weights."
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
