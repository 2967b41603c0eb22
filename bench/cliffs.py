"""Options that are one keyword away from the default table. Compare commits with `--against`."""

from functools import partial

import jaxipw
from bench.harness import jobs
from bench.harness.data import TIMES, cohort, covariates_of
from bench.harness.report import Findings, Table, Unavailable, duration
from bench.harness.timing import race, timed


def options(quick: bool) -> Findings:
    sizes = (600, 600, 300) if quick else (100_000, 50_000, 5_000)
    large, censored, small = cohort(sizes[0]), cohort(sizes[1], informative=True), cohort(sizes[2])
    cases = {
        "A band at 8 times": lambda: jobs.fit(large).cif(TIMES, band=True),
        "Censoring weights": lambda: jobs.fit(censored, censoring=covariates_of(small)).cif(TIMES),
        "Separable effects at every time": lambda: jobs.fit(small).separable_effects(),
    }
    rows = []
    for (name, job), n in zip(cases.items(), sizes, strict=True):
        first, table = timed(job)
        jobs.require_finite(table)
        (warm,) = race(job, quick=quick or first > 10)
        rows.append({"Job": name, "n": n, "First call": duration(first), "Warm": duration(warm)})
    yield Table(rows)


def quantiles(quick: bool) -> Findings:
    if not hasattr(jaxipw.Fit, "quantile"):
        raise Unavailable("this commit has no quantiles")
    frame = cohort(400 if quick else 2_000, informative=True)
    names, rows = covariates_of(frame), []
    robust = {"method": "doubly-robust", "outcome": names}
    for name, more in {"Censoring weights": {}, "Doubly robust": robust}.items():
        job = partial(jobs.fit(frame, censoring=names, **more).quantile, 0.25)
        first, table = timed(job)
        if not ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all():
            raise RuntimeError("Some quantiles are not within their limits.")
        (warm,) = race(job, quick=quick or first > 20)
        row = {"Quantiles": name, "n": len(frame), "First call": duration(first)}
        rows.append(row | {"Warm": duration(warm)})
    yield Table(rows)


PARTS = (options, quantiles)
