"""The table at every event time, on large cohorts."""

from concurrent.futures.process import BrokenProcessPool
from functools import partial

from bench.harness import jobs
from bench.harness.data import cohort
from bench.harness.processes import footprint
from bench.harness.report import Findings, Table, at_least, at_most, duration
from bench.harness.timing import race


def tenfold_rows(quick: bool) -> Findings:
    sizes = (100, 1_000) if quick else (100_000, 1_000_000)
    analyses = [partial(jobs.full_table, cohort(n)) for n in sizes]
    for analysis in analyses:
        jobs.require_finite(analysis())
    small, large = seconds = race(*analyses, quick=quick)
    yield Table([{"n": n, "Warm": duration(x)} for n, x in zip(sizes, seconds, strict=True)])
    yield at_most(f"Time of {sizes[1]:,} rows against {sizes[0]:,}", large / small, 12)


def memory(quick: bool) -> Findings:
    n = 1_000 if quick else 1_000_000
    used = footprint(jobs.analyse_new_cohort, n)
    yield Table([{"n": n} | used.row()])
    yield at_most(f"Memory of {n:,} rows", used.gigabytes, 1.1, "GB")


def largest(quick: bool) -> Findings:
    n, finished = 10_000 if quick else 10_000_000, 1
    try:
        yield Table([{"n": n} | footprint(jobs.analyse_new_cohort, n).row()])
    except (BrokenProcessPool, MemoryError):  # the system ends a process that it cannot hold
        finished = 0
    yield at_least(f"Analysis of {n:,} rows", finished, 1, "completed")


PARTS = (tenfold_rows, memory, largest)
