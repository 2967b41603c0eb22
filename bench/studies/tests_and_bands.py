"""Size and power of `Fit.test`, and coverage of simultaneous bands, under confounding."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._competing_risks import CompetingRisks
from bench.studies._report import COVERAGE, Findings, Table, Target, command

N = 800
SIZE = 0.04, 0.065
TIMES = np.linspace(0.375, 6, 16)
FIRST_EVENTS = 48
EFFECT = CompetingRisks(hazard_ratios=(0.7, 1.0))


def _bands(design: CompetingRisks, data: pd.DataFrame) -> pd.DataFrame:
    """Over even times, and with each of the first event times as well."""
    fit, seed = design.fit(data), int(1e8 * data["time"][0])
    first = np.unique(fit.cohort.time[fit.cohort.timeline.status > 0])[:FIRST_EVENTS]
    tables = []
    for span, times in ("even times", TIMES), ("from the first event", np.append(first, TIMES)):
        truth = design.truth(times)
        each = _covered(fit.cif(times, band=True, seed=seed), truth)
        apart = _covered(fit.contrast(times, band=True, seed=seed), np.diff(truth, axis=0))
        tables += [each.assign(span=span), apart.assign(span=span, arm="difference")]
    return pd.concat(tables).melt(["span", "arm", "cause"], var_name="of", value_name="estimate")


def _covered(table: pd.DataFrame, truth: np.ndarray) -> pd.DataFrame:
    """Whether each band, and each row of pointwise intervals, holds the truth at every time."""
    table = table.assign(truth=truth.ravel())
    inside = table.assign(
        band=table["truth"].between(table["band_lower"], table["band_upper"]),
        pointwise=table["truth"].between(table["lower"], table["upper"]),
    )
    return inside.groupby(["arm", "cause"], as_index=False)[["band", "pointwise"]].all()


def study(replicates: int, band_replicates: int) -> Findings:
    def design(key: Any, n: int, ratio: float) -> Any:
        return CompetingRisks(hazard_ratios=(float(ratio), 1.0))(key, n)

    def truth(times: Any, ratio: float) -> Any:
        return CompetingRisks(hazard_ratios=(ratio, 1.0)).truth(times)

    options = {"n": N, "times": 4, "procedures": ["naive", "corrected"], "truth": truth}
    grid = jaxipw.simulate(design, scenarios={"ratio": [1, 0.7]}, replicates=replicates, **options)
    rates = pd.concat(grid.test(of).assign(of=of) for of in ("hazard", "cif"))
    yield Table("tests", rates)
    yield Target("Size", rates.query("ratio == 1 and procedure == 'corrected'")["power"], *SIZE)

    analyses = {"covered": partial(_bands, EFFECT)}
    rows = jaxipw.simulate_frames(
        EFFECT.frame, analyses, n=N, replicates=band_replicates
    ).estimates()
    rates = rows.pivot_table("estimate", ["span", "arm", "cause"], "of", sort=False).reset_index()
    yield Table("bands", rates)
    yield Target("Coverage of bands", rates["band"], COVERAGE[0], 1)


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=5000, band_replicates=650))
