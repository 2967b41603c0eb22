"""Who follows each strategy and when, with what weights, and how like those who left they are."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError
from jaxipw._util.text import listing, show
from jaxipw.analysis.diagnostics._balance import weighted_moments
from jaxipw.analysis.fitting import Fitted, limit_warnings
from jaxipw.inputs import Protocol, as_length
from jaxipw.pipeline import Spells, Times, sum_from

_FEW, _STANDS_FOR = 50, 20  # an effective size, and the mean weight, from which to warn


def protocol_of(fitted: Fitted) -> Protocol:
    assert fitted.subjects.protocol is not None
    return fitted.subjects.protocol


class _Adherence(NamedTuple):
    time: Times
    columns: dict[str, Float[np.ndarray, "arm time"]]


def _adherence(fitted: Fitted, weight: Float[np.ndarray, " row"]) -> _Adherence:
    protocol, n_arms = protocol_of(fitted), fitted.data.n_arms
    rows, left = protocol.rows, protocol.leaving
    place, time = pd.factorize(np.append(rows.entry, left.entry), sort=True)
    size = n_arms * len(time)
    cell, leaving = np.split(np.append(rows.arm, left.arm) * len(time) + place, [len(rows.arm)])
    following, largest = np.bincount(cell, minlength=size), np.zeros(size)
    np.maximum.at(largest, cell, weight)
    if protocol.has_trials:  # a person's trials are not independent, so their weights are added
        n_people = len(protocol.periods.people.arm)
        pair, pairs = pd.factorize(cell * n_people + protocol.person)
        cell, weight = pairs // n_people, np.bincount(pair, weight)
    total, squares = (np.bincount(cell, x, size) for x in (weight, weight**2))
    is_empty = np.where(following > 0, 1, np.nan)
    columns = {
        "following": following,
        "leaving": np.bincount(leaving, minlength=size),
        "subjects": np.bincount(cell, minlength=size),
        "mean_weight": total / (following * is_empty),
        "max_weight": largest * is_empty,
        "effective": total**2 / np.where(squares > 0, squares, 1),
    }
    return _Adherence(time, {name: x.reshape(n_arms, -1) for name, x in columns.items()})


def adherence_table(fitted: Fitted) -> pd.DataFrame:
    time, columns = _adherence(fitted, fitted.weighting.weight)
    for name in ("mean_weight", "max_weight"):
        columns[name] *= fitted.weighting.weight_unit
    return tidy({"arm": fitted.subjects.arms, "time": time}, columns)


def strategy_warnings(fitted: Fitted) -> Iterator[str]:
    protocol, arms = protocol_of(fitted), fitted.subjects.arms
    solutions: Any = fitted.weighting.solution.at_boundary
    yield from limit_warnings(protocol, solutions)
    time, found = _adherence(fitted, fitted.weighting.factor[: len(protocol.rows.arm)])
    effective, people = found["effective"], found["subjects"]
    stood_for = np.nan_to_num(found["mean_weight"]) * people
    is_few = (effective < people / 10) | (effective < np.minimum(_FEW, stood_for / _STANDS_FOR))
    for arm in np.flatnonzero(is_few.any(axis=1)):
        cell = arm, is_few[arm].argmax()
        yield (
            f"Few stand for many under the strategy {show(arms[arm])}: at time {time[cell[1]]:g}, "
            f"its {people[cell]:,} subjects count as {effective[cell]:,.0f}, and stand for "
            f"{stood_for[cell]:,.0f}. From then on its intervals may be too narrow. Report earlier "
            "times, choose a strategy that more people follow, or consider max_weight=."
        )
    if "censoring" in protocol.periods.designs and all(
        each.model != "censoring" for each in protocol.decisions.values()
    ):
        yield "Nobody is lost before the last decision time, so censoring= changes no weight."


def people_at_risk(fitted: Fitted, arm: int, times: Times) -> dict[str, np.ndarray]:
    """The columns of a risk table. A person counts once, however many trials they are in."""
    spells = fitted.spells.where(fitted.spells.arm == arm)
    person = protocol_of(fitted).person[spells.subject]
    by_row = pd.DataFrame({"exit": spells.exit, "status": spells.status}).groupby(person)
    end, status = by_row["exit"].max().to_numpy(), by_row["status"].max().to_numpy()
    event = pd.Series(np.where(spells.status > 0, spells.exit, np.inf)).groupby(person).min()
    number = sum_from(end, np.ones(len(end)), times).astype(int)
    weighted, squares = (np.where(number > 0, x, 0) for x in _sums_by_person(spells, person, times))
    columns: dict[str, Any] = {
        "at_risk": number,
        "weighted": weighted,
        "effective": weighted**2 / np.where(squares > 0, squares, 1),
    }
    for code, label in enumerate(fitted.labels["cause"], 1):
        columns[f"events_{label}"] = np.searchsorted(np.sort(event[status == code]), times, "right")
    columns["censored"] = np.searchsorted(np.sort(end[status == 0]), times, "right")
    return columns


def _sums_by_person(
    spells: Spells, person: Int[np.ndarray, " row"], times: Times
) -> tuple[Times, Times]:
    """Of each person's weight at risk, and of its square. Time is followed backward."""
    entry = np.zeros(len(person)) if spells.entry is None else spells.entry
    late = entry > 0
    when, who = np.append(spells.exit, entry[late]), np.append(person, person[late])
    order = np.lexsort((-when, who))
    when, change = when[order], np.append(spells.weight, -spells.weight[late])[order]
    held = pd.Series(change).groupby(who[order]).cumsum().to_numpy()
    return sum_from(when, change, times), sum_from(when, change * (2 * held - change), times)


def balance_at(fitted: Fitted, time: Any = 0) -> pd.DataFrame:
    """Those who go on, against all who had followed the strategy until then.

    The strategies themselves may rightly differ by then, since treatment moves the covariates.
    """
    protocol, weight = protocol_of(fitted), fitted.weighting.weight
    periods, rows, left = protocol.periods, protocol.rows, protocol.leaving
    names, columns = periods.designs["covariates"].balance_columns()
    if not names:
        raise InputError("There are no covariates to balance. Give covariates= to fit.")
    asked = as_length(time, fitted.time_unit, "time", may_be_zero=True)
    at = fitted.calendar.ties.snap(np.array([asked]))[0]
    if not (np.any(rows.entry == at) or np.any(left.entry == at)):
        known = listing([float(f"{x:g}") for x in np.unique(rows.entry)], 12)
        raise InputError(f"time must be a decision time, and not {asked:g}. Those are {known}.")
    sampled, staying = (
        np.asarray(fitted.data.case_weight)[len(weight) :],
        fitted.decision_scores["censoring"],
    )
    found = np.full((4, len(names), fitted.data.n_arms), np.nan)
    for arm in range(fitted.data.n_arms):
        stays, goes = (np.flatnonzero((x.arm == arm) & (x.entry == at)) for x in (rows, left))
        period = np.append(rows.period[stays], left.period[goes])
        before = np.append(rows.before[stays], left.before[goes])
        arrived = (
            weight[before] / staying[period - 1, 0] if at else sampled[periods.subject[period]]
        )
        values, group = columns[:, period], np.zeros(len(period), int)
        mean, variance = weighted_moments(values, group, 1, arrived)
        for stage, own in enumerate([arrived[: len(stays)], weight[stays]]):
            moments = weighted_moments(values[:, : len(stays)], group[: len(stays)], 1, own)
            gap = moments[0] - mean
            with np.errstate(divide="ignore", invalid="ignore"):
                found[stage, :, arm] = np.where(gap == 0, 0, gap / np.sqrt(variance))[:, 0]
                found[2 + stage, :, arm] = (moments[1] / variance)[:, 0]
    headings = (f"{x}_{when}" for x in ("smd", "variance_ratio") for when in ("before", "after"))
    axes = {"covariate": names, "arm": fitted.subjects.arms, "reference": ["all"]}
    return tidy(axes, dict(zip(headings, found, strict=True)))


def at_first_decision(fitted: Fitted) -> Fitted:
    """The first rows of the clones, as a fit at baseline has its subjects."""
    if (protocol := fitted.subjects.protocol) is None:
        return fitted
    periods, first = protocol.periods, np.flatnonzero(protocol.rows.before < 0)
    source, subjects = periods.source[protocol.rows.period[first]], fitted.subjects
    index = periods.input_index[source]
    subjects = replace(
        subjects,
        index=index,
        input_index=index,
        kept=None,
        arm=subjects.arm[first],
        design=periods.designs["covariates"].take(protocol.rows.period[first]),
        case_weight=None if subjects.case_weight is None else subjects.case_weight[first],
        within=(periods.input_index, source),
        protocol=None,
    )
    spells = fitted.spells.where(protocol.rows.before < 0)._replace(subject=np.arange(len(first)))
    weighting = fitted.weighting._replace(weight=fitted.weighting.weight[first])
    data = replace(fitted.data, case_weight=fitted.data.case_weight[first])
    return replace(fitted, subjects=subjects, spells=spells, weighting=weighting, data=data)


def strategy_rows(fitted: Fitted) -> list[list[str]]:
    """For a summary, with a column for each strategy."""
    protocol, unit = protocol_of(fitted), fitted.weighting.weight_unit
    causes, (_, found) = fitted.labels["cause"], _adherence(fitted, fitted.weighting.weight)
    rows: dict[str, list[str]] = {}
    for arm, label in enumerate(fitted.subjects.arms):
        own = fitted.spells.where(fitted.spells.arm == arm)
        person = protocol.person[own.subject]
        counts = {"Subjects": found["subjects"][arm, 0]}
        if protocol.has_trials:
            counts["Entries to trials"] = found["following"][arm, 0]
        counts["Left it later"] = found["leaving"][arm, 1:].sum()
        for code, cause in enumerate(causes, 1):
            counts[f"Events: {cause}"] = len(np.unique(person[own.status == code]))
        cells = {"Strategy": str(label)} | {name: f"{x:,}" for name, x in counts.items()}
        cells["Follow-up ends"] = f"{own.exit.max():g}"
        for name, summary in ("Mean", np.mean), ("Largest", np.max):
            cells[f"{name} weight"] = f"{unit * summary(own.weight):.3g}"
        effective = found["effective"][arm][found["following"][arm] > 0]
        cells["Effective size, first and last"] = f"{effective[0]:,.0f}; {effective[-1]:,.0f}"
        for name, cell in cells.items():
            rows.setdefault(name, []).append(cell)
    return [[name, *cells] for name, cells in rows.items()]
