"""Size and power of `Fit.test`, and coverage of simultaneous bands, under confounding."""

from functools import partial

import numpy as np
import pandas as pd

from bench.studies._competing_risks import CompetingRisks
from bench.studies._replicates import repeat
from bench.studies._report import COVERAGE, Findings, Table, Target, command

N = 800
SIZE = 0.04, 0.065
TIMES = np.linspace(0.375, 6, 16)
NO_EFFECT, EFFECT = CompetingRisks(), CompetingRisks(hazard_ratios=(0.7, 1.0))


def rejections(design: CompetingRisks, rng: np.random.Generator) -> pd.DataFrame:
    fit = design.fit(rng, N)
    tables = [
        fit.test(of, variance=variance).assign(of=of, variance=variance)
        for variance in ("corrected", "naive")
        for of in ("hazard", "cif")
    ]
    return pd.concat(tables).assign(rejected=lambda table: table["p_value"] < 0.05)


def curve_bands(rng: np.random.Generator) -> pd.DataFrame:
    table = NO_EFFECT.fit(rng, N).cif(TIMES, band=True, seed=int(rng.integers(2**31)))
    return _covered(table, NO_EFFECT.truth(TIMES))


def difference_bands(rng: np.random.Generator) -> pd.DataFrame:
    table = EFFECT.fit(rng, N).contrast(TIMES, band=True, seed=int(rng.integers(2**31)))
    return _covered(table, np.diff(EFFECT.truth(TIMES), axis=0))


def _covered(table: pd.DataFrame, truth: np.ndarray) -> pd.DataFrame:
    """Whether each band, and each row of pointwise intervals, holds the truth at every time."""
    table = table.assign(truth=truth.ravel())
    inside = table.assign(
        band=table["truth"].between(table["band_lower"], table["band_upper"]),
        pointwise=table["truth"].between(table["lower"], table["upper"]),
    )
    return inside.groupby(["arm", "cause"], as_index=False)[["band", "pointwise"]].all()


def study(replicates: int) -> Findings:
    half = -(-replicates // 2)
    for label, design, count in [
        ("size", NO_EFFECT, 2 * replicates),
        ("power", EFFECT, half),
    ]:
        rows = repeat(partial(rejections, design), count, label)
        rates = rows.groupby(["variance", "of", "cause"], as_index=False)["rejected"].mean()
        yield Table(label, rates.assign(replicates=count))
        if design is NO_EFFECT:
            yield Target("Size", rates.query("variance == 'corrected'")["rejected"], *SIZE)

    for label, analyse, count in [
        ("bands-of-curves", curve_bands, replicates),
        ("bands-of-differences", difference_bands, half),
    ]:
        rates = repeat(analyse, count, label).groupby(["arm", "cause"], as_index=False).mean()
        yield Table(label, rates.assign(replicates=count))
        yield Target(f"Coverage of {label.replace('-', ' ')}", rates["band"], *COVERAGE)


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=2000))
