"""Where the time of the main job goes, by `cProfile`, as a mean over warm calls.

JAX computes in the background, so a wait is only the part of its work that the host did not cover
with its own. The last rows time the two compiled programs alone.
"""

import cProfile
import pstats
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from bench.harness import jobs
from bench.harness.data import TIMES, cohort
from bench.harness.report import Findings, Table, duration
from bench.harness.timing import race
from jaxipw._util.display import label_columns, with_values
from jaxipw.analysis.fitting import _competing_risks, _weighting
from jaxipw.analysis.tables._curves import curve_table
from jaxipw.analysis.tables._tables import Tables
from jaxipw.analysis.variance._delta_method import DeltaMethod
from jaxipw.analysis.variance._method import Distinct
from jaxipw.core.estimators._curves import CIF
from jaxipw.inputs import read_subjects

CALLS = 30


def profile(quick: bool) -> Findings:
    frame = cohort(500 if quick else 100_000)
    jobs.full_table(frame)
    with cProfile.Profile() as profiler:
        for _ in range(CALLS):
            jobs.full_table(frame)
    records = pstats.Stats(profiler).stats  # type: ignore[attr-defined]

    def spent(*functions: Callable[..., Any]) -> float:
        codes = (function.__code__ for function in functions)
        return sum(records[c.co_filename, c.co_firstlineno, c.co_name][3] for c in codes) / CALLS

    pending, whole = _weighting.PendingWeighting, spent(jobs.full_table)
    beside = spent(DeltaMethod.start_curves, label_columns)
    limits, table = spent(Tables.pointwise), spent(Distinct.spread, with_values)
    stages = {
        "Check and scale the data": spent(read_subjects, pending.__init__),
        "Sort, beside the propensity fit": spent(
            _competing_risks._cohort, _competing_risks.time_axis
        ),
        "Wait for the propensity fit": spent(pending.result),
        "Lay out the rows, beside the sweep": beside,
        "Wait for the sweep": spent(curve_table) - beside - limits - table,
        "Interval limits": limits,
        "Fill the table": table,
    }
    stages["Everything else"] = whole - sum(stages.values())
    stages |= {"In all": whole, **_programs_alone(jobs.fit(frame), quick)}
    yield Table(
        [
            {"Stage": name, "Time": duration(seconds), "Share": f"{seconds / whole:.0%}"}
            for name, seconds in stages.items()
        ]
    )


def _programs_alone(fit: Any, quick: bool) -> dict[str, float]:
    def solve() -> None:
        jax.block_until_ready(_weighting._start(fit._fitted.data, with_influence=False))

    sweep = partial(DeltaMethod(fit._fitted, fit._fitted.grid(TIMES)).moments, CIF)
    names = "The propensity fit alone", "The sweep alone"
    return dict(zip(names, race(solve, sweep, quick=quick), strict=True))


PARTS = (profile,)
