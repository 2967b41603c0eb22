"""The table of hazard ratios, and what to say of those that rest on few events or on ties."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxipw._util.options import one_of
from jaxipw._util.tidy import tidy
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.results._contrasts import pair_axes
from jaxipw.analysis.results._evidence import SCARCE_EVENTS, count_events
from jaxipw.analysis.results._limits import VarianceMethod
from jaxipw.analysis.results._tables import Tables, which_imputations
from jaxipw.core import HAZARD_RATIOS, TIES, Quantity, hazard_ratio_against, supported
from jaxipw.inference import TRANSFORMS, Linearised, all_but
from jaxipw.inputs import count, find_arm, show
from jaxipw.pipeline import Jumps

# Ties matter if they move a limit by this much of a standard error, and by this much of itself.
_NOTICED_ERRORS, _NOTICED_CHANGE = 0.25, 0.01


def hazard_ratio_named(
    kind: str, fitted: Fitted, reference: Any, ties: str
) -> tuple[Quantity, int]:
    """The logarithms of the ratios, and the number of the arm that they are against."""
    usual = HAZARD_RATIOS[one_of("kind", kind, HAZARD_RATIOS)]
    supported(usual, fitted.data, f"A {usual.name}")
    base = find_arm(reference, fitted.subjects.arms)
    return hazard_ratio_against(kind, base, one_of("ties", ties, TIES)), base


def hazard_ratio_table(tables: Tables, kind: str, reference: Any, ties: str) -> pd.DataFrame:
    fitted, log = tables.fitted, TRANSFORMS["log"]
    quantity, base = hazard_ratio_named(kind, fitted, reference, ties)

    def find(errors: VarianceMethod) -> Linearised:
        estimate, variance, _ = errors.moments(quantity)
        se = np.sqrt(np.where(np.isfinite(estimate), variance, np.nan))
        return Linearised(np.exp(estimate), np.exp(estimate) * se, 1.0, 0.0)

    if (draws := tables.draws) is not None:
        tables = replace(tables, draws=lambda quantity: np.exp(draws(quantity)))
    result, rows = tables.found(find, log), all_but(base, fitted.data.n_arms)
    columns = tables.columns(result, tables.limits(quantity, result, log, rows), null=1.0)
    estimate = columns["estimate"]
    unbounded = np.isin(estimate, (0, np.inf)) | (np.isnan(columns["lower"]) & ~np.isnan(estimate))
    columns["lower"][unbounded], columns["upper"][unbounded] = 0, np.inf
    events = np.stack([count_events(x.fitted, [np.inf])[..., 0] for x in tables.errors], axis=-1)
    for warning in _warnings(result.estimate[..., 0], result.se[..., 0], events, fitted, base):
        tables.report(warning)
    if ties == "breslow":
        with np.errstate(all="ignore"):
            on_log_scale = np.log(result.estimate), result.se / result.estimate
        for warning in breslow_warnings(fitted, kind, *(x[rows] for x in on_log_scale)):
            tables.report(warning)
    return tidy(pair_axes(fitted.subjects.arms, base) | fitted.labels, columns)


def _warnings(
    ratio: Float[np.ndarray, "arm cause"],
    se: Float[np.ndarray, "arm cause"],
    events: Int[np.ndarray, "arm cause imputation"],
    fitted: Fitted,
    base: int,
) -> Iterator[str]:
    arms, causes = fitted.subjects.arms, fitted.labels["cause"]
    for arm, cause in np.ndindex(ratio.shape):
        if arm == base:
            continue
        value, poorer = ratio[arm, cause], min((arm, base), key=lambda k: events[k, cause].min())
        fewest = int(events[poorer, cause].min())
        where = which_imputations(events[poorer, cause] == fewest)
        pair = f"arm {show(arms[arm])} to {show(arms[base])}"
        subject = f"For cause {show(causes[cause])}, the hazard ratio of {pair}"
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
    log_ratio: Float[np.ndarray, "arm cause 1"],
    se: Float[np.ndarray, "arm cause 1"],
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
