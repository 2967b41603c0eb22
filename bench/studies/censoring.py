"""Censoring that depends on the covariates: the plain, weighted and doubly robust estimators."""

from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._competing_risks import CompetingRisks
from bench.studies._replicates import extremes
from bench.studies._report import COVERAGE, Findings, Table, Target, command

N = 1000
RESAMPLES = 50
TIMES = 1, 2, 4
DESIGN = CompetingRisks(hazard_ratios=(0.7, 1.0), dropout=0.15)
NEGLIGIBLE, MATERIAL = 0.1, 0.5  # bias, in standard deviations

RIGHT, WRONG = [0, 1], [1]  # a wrong model leaves out the first covariate
ROBUST = {"method": "doubly-robust", "covariates": RIGHT, "censoring": RIGHT, "outcome": RIGHT}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "plain": {},
    "weighted": {"censoring": RIGHT},
    "robust": ROBUST,
    "robust, wrong weights": ROBUST | {"covariates": WRONG, "censoring": WRONG},
    "robust, wrong hazards": ROBUST | {"outcome": WRONG},
    "robust, all wrong": ROBUST | {"covariates": WRONG, "censoring": WRONG, "outcome": WRONG},
}


def simulate(name: str, replicates: int, bootstrap: int = 0) -> pd.DataFrame:
    """Each arm and their difference. Every estimator sees the same data sets."""
    result = jaxipw.simulate(
        DESIGN,
        n=N,
        replicates=replicates,
        times=TIMES,
        truth=DESIGN.truth,
        procedures="bootstrap" if bootstrap else "corrected",
        bootstrap=bootstrap,
        **ESTIMATORS[name],
    )
    cells = pd.concat([result.summary(), result.contrast().assign(arm="difference")])
    columns = ["arm", "cause", "time", "truth", "bias", "sd", "se", "coverage", "replicates"]
    return cells[columns].assign(estimator=name)


def study(replicates: int) -> Findings:
    results = {name: simulate(name, replicates) for name in ESTIMATORS}
    cells = pd.concat(results.values())
    yield Table("censoring-cells", cells, printed=False)
    yield Table("censoring", worst := extremes(cells, ["estimator"]))
    gain = results["weighted"]["sd"] ** 2 / results["robust"]["sd"] ** 2
    yield Table("efficiency", results["robust"][["arm", "cause", "time"]].assign(efficiency=gain))
    resampled = simulate("robust, wrong weights", -(-replicates // 8), bootstrap=RESAMPLES)
    yield Table("bootstrapped", extremes(resampled, ["estimator"]))

    bias = worst.set_index("estimator")["max_bias_in_sd"]
    for name in ("plain", "robust, all wrong"):
        yield Target(f"Largest bias in SDs ({name})", bias[name], MATERIAL, np.inf)
    for name in ("robust, wrong weights", "robust, wrong hazards"):
        yield Target(f"Largest bias in SDs ({name})", bias[name], 0, NEGLIGIBLE)
    for name in ("weighted", "robust"):
        yield Target(f"Coverage ({name})", results[name]["coverage"], *COVERAGE)


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=4000))
