"""How time and memory grow with ten times the rows, for every estimator, fit included.

Memory is the peak of the whole process. The doubly robust estimator is quadratic by its nature.
"""

import warnings
from collections.abc import Callable
from functools import partial

import pandas as pd

import jaxipw
from bench.harness import jobs
from bench.harness.data import TIMES, cohort, illness_death
from bench.harness.processes import in_fresh_process, peak_bytes
from bench.harness.report import Findings, Table, at_most, duration
from bench.harness.timing import race

X = ["x1", "x2", "x3"]
STAYS = {name: name for name in ("id", "start", "stop", "state", "event", "censored")}


def _states(stays: pd.DataFrame, **options: str) -> "jaxipw.MultistateFit":
    return jaxipw.fit_multistate(stays, **STAYS, treatment="a", covariates=X, **options)


# Those without times are at every event time.
PATHS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "Aalen-Johansen": lambda data: jobs.fit(data, method="aalen-johansen").cif(),
    "Time lost": lambda data: jobs.fit(data).time_lost(),
    "Log-rank test": lambda data: jobs.fit(data).test(),
    "Band, 8 times": lambda data: jobs.fit(data).cif(TIMES, band=True),
    "Clusters of 10": lambda data: jobs.fit(data, cluster="site").cif(),
    "Separable effects": lambda data: jobs.fit(data).separable_effects(),
    "Censoring weights, 8 times": lambda data: jobs.fit(data, censoring=X).cif(TIMES),
    "Censoring weights, quantiles": lambda data: jobs.fit(data, censoring=X).quantile(0.25),
    "States, forward clock": lambda stays: _states(stays).occupation(),
    "States, reset clock, 8 times": lambda stays: _states(stays, clock="reset").occupation(TIMES),
    "Doubly robust, 8 times": lambda data: jobs.fit(
        data, method="doubly-robust", outcome=X, censoring=X
    ).cif(TIMES, variance="naive"),
}


def tenfold_rows(quick: bool) -> Findings:
    rows = []
    for name in PATHS:
        is_quadratic = name.startswith("Doubly")
        sizes = (100, 1_000) if quick else (2_000, 20_000) if is_quadratic else (20_000, 200_000)
        (small, less), (large, more) = (_measure(name, n, quick) for n in sizes)
        row = {"Path": name, "n": sizes[1], "Warm": duration(large), "Memory (GB)": more}
        rows.append(row | {"Time / a tenth's": large / small, "Memory / a tenth's": more / less})
        if not is_quadratic:
            yield at_most(f"Growth of time and memory, {name}", max(large / small, more / less), 15)
    yield Table(rows)


def _measure(name: str, n: int, quick: bool) -> tuple[float, float]:
    seconds, peak = in_fresh_process(_warm_and_peak, name, n, quick)
    return seconds, peak / 1e9


def _warm_and_peak(name: str, n: int, quick: bool) -> tuple[float, int]:
    warnings.simplefilter("ignore", jaxipw.JaxipwWarning)
    data = illness_death(n) if name.startswith("States") else cohort(n, informative=True)
    job = partial(PATHS[name], data.assign(site=data.index // 10))
    peak = peak_bytes(job)
    return min(race(job, quick=True)[0] for _ in range(1 if quick else 2)), peak


PARTS = (tenfold_rows,)
