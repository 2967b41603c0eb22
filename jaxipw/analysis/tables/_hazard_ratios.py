"""Hazard ratios, over all of follow-up or in each period, and when to doubt them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, one_of
from jaxipw._util.limits import bounded
from jaxipw._util.text import count, listing, show
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables._contrasts import pair_axes
from jaxipw.analysis.tables._evidence import count_events
from jaxipw.analysis.tables._tables import SCARCE_EVENTS, Tables, which_imputations
from jaxipw.analysis.variance import VarianceMethod
from jaxipw.core import (
    HAZARD_RATIOS,
    TIES,
    Quantity,
    hazard_ratio_against,
    supported,
)
from jaxipw.inference import (
    TRANSFORMS,
    Linearised,
    all_but,
)
from jaxipw.inputs import find_arm
from jaxipw.pipeline import Jumps, Times, from_logarithms

_MOST_CUTS = 50
# Ties matter if they move a limit by this much of a standard error, and by this much of itself.
_NOTICED_ERRORS, _NOTICED_CHANGE = 0.25, 0.01


def hazard_ratio_named(
    kind: str, fitted: Fitted, reference: Any, ties: str, cuts: tuple[float, ...] = ()
) -> tuple[Quantity, int]:
    """The logarithms of the ratios, and the number of the arm that they are against."""
    usual = HAZARD_RATIOS[one_of("kind", kind, HAZARD_RATIOS)]
    supported(usual, fitted.data, f"A {usual.name}")
    base = find_arm(reference, fitted.subjects.arms)
    return hazard_ratio_against(kind, base, one_of("ties", ties, TIES), cuts), base


def hazard_ratio_table(
    tables: Tables, kind: str, reference: Any, ties: str, periods: Any = None
) -> pd.DataFrame:
    fitted, log = tables.fitted, TRANSFORMS["log"]
    shown, cuts = _cuts(fitted, periods)
    quantity, base = hazard_ratio_named(kind, fitted, reference, ties, tuple(cuts.tolist()))

    def find(errors: VarianceMethod) -> Linearised:
        return from_logarithms(*errors.moments(quantity)[:2])

    if (draws := tables.draws) is not None:
        tables = replace(tables, draws=lambda quantity: np.exp(draws(quantity)))
    result, rows = tables.found(find, log), all_but(base, fitted.data.n_arms)
    columns = tables.columns(result, tables.limits(quantity, result, log, rows), null=1.0)
    estimate = columns["estimate"]
    unbounded = np.isin(estimate, (0, np.inf)) | (np.isnan(columns["lower"]) & ~np.isnan(estimate))
    columns["lower"][unbounded], columns["upper"][unbounded] = 0, np.inf
    events = np.stack([_events(x.fitted, cuts) for x in tables.errors], axis=-1)
    start, stop = np.append(0.0, shown), np.append(shown, np.inf)
    spans = (
        [f" from {a:g} to {b:g}" for a, b in zip(start, stop, strict=True)] if len(cuts) else [""]
    )
    names = [f"cause {show(cause)}{span}" for cause, span in product(fitted.labels["cause"], spans)]
    found = result.estimate[..., 0], result.se[..., 0], events
    for warning in _warnings(*found, fitted.subjects.arms, names, base):
        tables.report(warning)
    if ties == "breslow":
        with np.errstate(all="ignore"):
            on_log_scale = np.log(result.estimate), result.se / result.estimate
        by_period = (x[rows].reshape(len(estimate), -1, len(spans)) for x in on_log_scale)
        for warning in breslow_warnings(fitted, kind, *by_period):
            tables.report(warning)
    axes = pair_axes(fitted.subjects.arms, base) | fitted.labels
    if periods is None:
        return tidy(axes, columns)
    return tidy(axes | {"start": start}, {"stop": np.resize(stop, estimate.size)} | columns)


def _cuts(fitted: Fitted, periods: Any) -> tuple[Times, Times]:
    """As they were given, and with any near tie to a time of the data made exact."""
    if periods is None:
        return np.zeros(0), np.zeros(0)
    shown, at, _ = fitted.grid(bounded("periods", periods, _MOST_CUTS), option="periods")
    if not np.all(np.diff(at, prepend=0) > 0):
        raise InputError(
            "periods must be the times between the periods, above 0 and in increasing order, as in "
            f"[1, 5] for three of them, not [{listing(shown.tolist(), 10)}]."
        )
    return shown, at


def _events(fitted: Fitted, cuts: Times) -> Int[np.ndarray, "arm curve"]:
    if not len(cuts):
        return count_events(fitted, [np.inf])[..., 0]
    spells, data = fitted.spells, fitted.data
    counts = np.zeros((data.n_arms, data.n_ends + 1, len(cuts) + 1), int)
    cells = np.stack([spells.arm, spells.status, np.searchsorted(cuts, spells.exit)])
    if (protocol := fitted.subjects.protocol) is not None and protocol.has_trials:
        # A person has only one event, however many trials they are in.
        by_person = np.vstack([cells, protocol.person[spells.subject]])
        cells = np.unique(by_person[:, spells.status > 0], axis=1)[:-1]
    np.add.at(counts, tuple(cells), 1)
    return counts[:, 1:].reshape(data.n_arms, -1)


def _warnings(
    ratio: Float[np.ndarray, "arm curve"],
    se: Float[np.ndarray, "arm curve"],
    events: Int[np.ndarray, "arm curve imputation"],
    arms: tuple[Any, ...],
    names: list[str],
    base: int,
) -> Iterator[str]:
    for arm, cause in np.ndindex(ratio.shape):
        if arm == base:
            continue
        value, poorer = ratio[arm, cause], min((arm, base), key=lambda k: events[k, cause].min())
        fewest = int(events[poorer, cause].min())
        where = which_imputations(events[poorer, cause] == fewest)
        pair = f"arm {show(arms[arm])} to {show(arms[base])}"
        subject = f"For {names[cause]}, the hazard ratio of {pair}"
        if not se[arm, cause] > 0:
            size = "infinite" if value == np.inf else "NaN" if np.isnan(value) else f"{value:.3g}"
            reason = "the data do not bound it, as when the arms are not at risk together"
            if not fewest:
                reason = f"arm {show(arms[poorer])} has no such events{where}"
            elif 0 < value < np.inf:
                reason = "it is 0 or infinite without a few of the subjects"
            yield f"{subject} is {size}, with no usable error: {reason}. Compare the risks instead."
        elif fewest < SCARCE_EVENTS:
            yield (
                f"{subject} rests on {count(fewest, 'event')} in arm {show(arms[poorer])}{where}, "
                "so its interval is only a rough one. Contrasts of the risks have exact limits."
            )


def breslow_warnings(
    fitted: Fitted,
    kind: str,
    log_ratio: Float[np.ndarray, "arm cause period"],
    se: Float[np.ndarray, "arm cause period"],
) -> Iterator[str]:
    """Breslow's method shrinks a log ratio, and its error, by about half the share that fails."""
    spells = fitted.spells
    if len(fitted.calendar.event_times) == np.count_nonzero(spells.status):
        return
    every = Jumps.of(spells)
    surviving = np.append(1, every.survival[:-1])
    for cause, label in enumerate(fitted.labels["cause"]):
        failed = spells.status == cause + 1
        place = np.searchsorted(every.time, spells.exit[failed])
        number, events = (
            np.bincount(place, x, len(surviving)) for x in (None, spells.weight[failed])
        )
        hazard = events / every.at_risk
        if kind == "subdistribution":
            gain = surviving * hazard
            hazard = gain / np.maximum(1 - np.cumsum(gain) + gain, 1e-300)
        shrinkage = events @ (hazard * (1 - 1 / np.maximum(number, 1))) / (2 * events.sum() or 1)
        size, error = np.abs(log_ratio[:, cause]), se[:, cause]
        with np.errstate(invalid="ignore"):
            moved = shrinkage * (size + 2 * error)
        if np.any(moved > np.maximum(_NOTICED_ERRORS * error, _NOTICED_CHANGE)):
            yield (
                f"For cause {show(label)}, {number.sum():,} events fall at "
                f"{count(int(np.count_nonzero(number)), 'time')}. With so many ties, Breslow's "
                'method pulls the hazard ratio and its limits toward 1. Use ties="efron", which '
                'does so far less, or compare the risks that method="aalen-johansen" gives.'
            )
