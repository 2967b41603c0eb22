"""The paper's whole simulation study: four settings, every procedure, the bootstrap nested.

Each setting is timed once, after a first call of two replicates that compiles it. R's time is
extrapolated from the resamples of one data set, by `glm` and `survfit(se.fit = FALSE)` on one core.
It leaves out drawing the data and the other procedures, so R would take longer.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.harness import r
from bench.harness.data import TIMES, cohort
from bench.harness.report import Findings, Table, at_most, check_agreement, duration
from bench.harness.timing import timed

SETTINGS = (500, "logistic"), (2_000, "logistic"), (500, "constant"), (500, "probit")


def whole_study(quick: bool) -> Findings:
    replicates, resamples = (8, 24) if quick else (1_000, 200)
    settings = SETTINGS[:1] if quick else SETTINGS
    seconds = {
        f"n = {n:,}, {model}": _time_setting(n, model, replicates, resamples)
        for n, model in settings
    }
    total = seconds[f"All, {replicates:,} x {resamples}"] = np.sum([*seconds.values()], axis=0)
    yield Table([_row(setting, *each) for setting, each in seconds.items()])
    for bound in (180, 60):
        yield at_most("The whole study, compiled (set for two cores)", total[1], bound, "s")


def _time_setting(n: int, model: str, replicates: int, resamples: int) -> np.ndarray:
    """The seconds of the first call, of the study, and of R, which are NaN without R."""
    simulate = partial(
        jaxipw.simulate, n=n, times=TIMES, propensity=model, bootstrap=resamples, progress=False
    )
    first, _ = timed(lambda: simulate(replicates=2))
    warm, summary = timed(lambda: simulate(replicates=replicates).summary())
    if "survival" not in r.versions():
        return np.array([first, warm, np.nan])
    with r.session(cohort(n)) as call:
        call("bootstrap", TIMES, 2, model)
        sample, draws = timed(partial(call, "bootstrap", TIMES, resamples, model))
    _check(summary[summary.procedure == "bootstrap"], draws.reshape(resamples, -1))
    return np.array([first, warm, sample * replicates])


def _check(summary: pd.DataFrame, draws: np.ndarray) -> None:
    """R's data set should look like one more replicate of the study."""
    se = summary.se.to_numpy()
    check_agreement("Estimates", summary.truth + summary.bias, draws.mean(axis=0), 4 * se)
    check_agreement("Mean bootstrap errors", se.mean(), draws.std(axis=0).mean(), 0.2 * se.mean())


def _row(setting: str, first: float, warm: float, in_r: float) -> dict[str, Any]:
    row = {"Setting": setting, "First call": duration(first), "jaxipw": duration(warm)}
    if np.isnan(in_r):
        return row | {"R": "skipped: it needs R with survival"}
    return row | {"R, extrapolated": duration(in_r), "Times faster, extrapolated": in_r / warm}


PARTS = (whole_study,)
