"""The table of hazard ratios, and what to say of those that rest on few events or none."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxipw._options import one_of
from jaxipw._tidy import tidy
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.results._contrasts import pair_axes
from jaxipw.analysis.results._evidence import SCARCE_EVENTS, count_events
from jaxipw.analysis.results._limits import Errors
from jaxipw.analysis.results._tables import Tables, which_imputations
from jaxipw.core import HAZARD_RATIOS, Quantity, hazard_ratio_against, supported
from jaxipw.inference import TRANSFORMS, Linearised, all_but
from jaxipw.inputs import count, find_arm, show


def hazard_ratio_named(kind: str, fitted: Fitted, reference: Any) -> tuple[Quantity, int]:
    """The logarithms of the ratios, and the number of the arm that they are against."""
    usual = HAZARD_RATIOS[one_of("kind", kind, HAZARD_RATIOS)]
    supported(usual, fitted.data, f"A {usual.name}")
    base = find_arm(reference, fitted.subjects.arms)
    return hazard_ratio_against(kind, base), base


def hazard_ratio_table(tables: Tables, kind: str, reference: Any) -> pd.DataFrame:
    fitted, log = tables.fitted, TRANSFORMS["log"]
    quantity, base = hazard_ratio_named(kind, fitted, reference)

    def find(errors: Errors) -> Linearised:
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
    for doubt in _doubts(result.estimate[..., 0], result.se[..., 0], events, fitted, base):
        tables.report(doubt)
    return tidy(pair_axes(fitted.subjects.arms, base) | fitted.labels, columns)


def _doubts(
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
