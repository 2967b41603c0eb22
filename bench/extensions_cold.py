"""A bootstrap, a jackknife, censoring weights and a doubly robust table, on 1,400 rows.

They are made in a new process with an empty cache, imports and compiling included.
"""

from functools import partial

from bench.harness.processes import python
from bench.harness.report import Findings, Table, duration
from bench.harness.timing import timed

ANALYSIS = """
from bench.harness import jobs
from bench.harness.data import TIMES, cohort, covariates_of

data = cohort({}, informative=True)
plain, names = jobs.fit(data), covariates_of(data)
for table in (
    plain.bootstrap(TIMES, 500, progress=False).cif(),
    plain.cif(TIMES, variance="jackknife"),
    jobs.fit(data, censoring=names).cif(TIMES),
    jobs.fit(data, censoring=names, outcome=names, method="doubly-robust").cif(TIMES),
):
    jobs.require_finite(table)
"""


def from_cold(quick: bool) -> Findings:
    n = 500 if quick else 1_400
    seconds, _ = timed(partial(python, "-c", ANALYSIS.format(n)))
    yield Table([{"n": n, "In all": duration(seconds)}])


PARTS = (from_cold,)
