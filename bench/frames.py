"""`simulate_frames` beside a bare loop over the same functions, and on two cores against one.

A replicate draws 500 subjects in NumPy, and takes contrasts at two times from two fits.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.harness.report import (
    Findings,
    Table,
    Unavailable,
    at_least,
    at_most,
    check_agreement,
    duration,
)
from bench.harness.timing import race, timed
from bench.studies._competing_risks import COVARIATES, CompetingRisks
from jaxipw._util.host import available_cores

DESIGN, N = CompetingRisks((0.7, 1.0)).frame, 500


def _contrast(data: pd.DataFrame, estimand: str) -> pd.DataFrame:
    roles = {"time": "time", "event": "event", "treatment": "arm"}
    return jaxipw.fit(data, **roles, covariates=COVARIATES, estimand=estimand).contrast([2, 4])


ANALYSES = {name: partial(_contrast, estimand=name) for name in ("ate", "overlap")}


def _lab(replicates: int, executor: Any = None) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        options = {"n": N, "replicates": replicates, "executor": executor, "progress": False}
        return jaxipw.simulate_frames(DESIGN, ANALYSES, **options).estimates()


def _loop(replicates: int) -> pd.DataFrame:
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in ANALYSES}
    with warnings.catch_warnings(action="ignore"):
        for rng in np.random.default_rng(0).spawn(replicates):
            data = DESIGN(rng, N)
            for name, analyse in ANALYSES.items():
                tables[name].append(analyse(data))
    return pd.concat([table for each in tables.values() for table in each], ignore_index=True)


def overhead(quick: bool) -> Findings:
    """The run is short enough to stay in this process."""
    count = 5 if quick else 200
    _loop(count if quick else 1500)  # after which no program is compiled again
    check_agreement("Estimates", _lab(count)["estimate"], _loop(count)["estimate"], 1e-12)
    lab, loop = race(partial(_lab, count), partial(_loop, count), quick=quick)
    yield Table([{"A replicate": duration(lab / count), "In a bare loop": duration(loop / count)}])
    yield at_most("The lab against the loop", lab / loop, 1.1)


def cores(quick: bool) -> Findings:
    if available_cores() < 2:
        raise Unavailable("it needs two cores.")
    count = 5 if quick else 15_000
    _lab(2)
    spread, found = timed(partial(_lab, count))
    with ThreadPoolExecutor(1) as pool:
        alone, expected = timed(partial(_lab, count, pool))
    check_agreement("Estimates", found["estimate"], expected["estimate"], 1e-9)
    yield Table(
        [{"Replicates": count, "By default": duration(spread), "One process": duration(alone)}]
    )
    yield at_least("All cores against one process, with starting them", alone / spread, 1.6)


PARTS = (overhead, cores)
