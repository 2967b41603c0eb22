"""How the table at every event time grows with the number of covariates."""

from functools import partial

from bench.harness import jobs
from bench.harness.data import cohort
from bench.harness.processes import footprint
from bench.harness.report import Findings, Table, at_most, duration
from bench.harness.timing import race, timed


def growth(quick: bool) -> Findings:
    n, widths = (1_000, (3, 6)) if quick else (100_000, (3, 10, 25, 50))
    analyses = [partial(jobs.full_table, cohort(n, n_covariates=width)) for width in widths]
    first_calls = []
    for analysis in analyses:
        seconds, table = timed(analysis)
        jobs.require_finite(table)
        first_calls.append(seconds)
    warm_calls = race(*analyses, quick=quick)
    yield Table(
        [
            {
                "n": n,
                "Covariates": width,
                "First call": duration(first),
                "Warm": duration(warm),
                f"Ratio to {widths[0]} covariates": warm / warm_calls[0],
            }
            for width, first, warm in zip(widths, first_calls, warm_calls, strict=True)
        ]
    )


def memory(quick: bool) -> Findings:
    n, width = (1_000, 6) if quick else (100_000, 50)
    used = footprint(jobs.analyse_new_cohort, n, width)
    yield Table([{"n": n, "Covariates": width} | used.row()])
    yield at_most(f"Memory with {width} covariates", used.gigabytes, 2, "GB")


PARTS = (growth, memory)
