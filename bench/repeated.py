"""Small data, many times over: in a simulation, and in a user's own loop of fits."""

from functools import partial

import jaxipw
from bench.harness import jobs
from bench.harness.data import cohort
from bench.harness.report import Findings, Table, check_agreement, duration
from bench.harness.timing import race, timed

N = 500


def simulated_data_set(quick: bool) -> Findings:
    """Of the paper's design, with corrected errors at eight times, on all cores."""
    count = 200 if quick else 4_000
    study = partial(jaxipw.simulate, n=N, replicates=count, procedures="corrected", progress=False)
    first, summary = timed(lambda: study().summary())
    check_agreement("Biases", summary.bias, 0 * summary.bias, summary.se / 2)
    (warm,) = race(study, quick=quick)
    yield Table([{"n": N, "First call": duration(first), "One data set": duration(warm / count)}])


def small_fit(quick: bool) -> Findings:
    """A fit and its table at every event time, on the second call and after a thousand."""
    job = partial(jobs.full_table, cohort(N))
    first = jobs.curves(job().dropna())
    (early,) = race(job, quick=True)
    spent, _ = timed(lambda: [len(job()) for _ in range(10 if quick else 1_000)])
    check_agreement("The first and last tables", jobs.curves(job().dropna()), first, 1e-12)
    (late,) = race(job, quick=quick)
    seconds = {"At first": early, "A thousand calls": spent, "After those": late}
    yield Table([{"n": N} | {name: duration(each) for name, each in seconds.items()}])


PARTS = (simulated_data_set, small_fit)
