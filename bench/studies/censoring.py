"""Censoring that depends on the covariates: the plain, weighted and doubly robust estimators."""

from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._competing_risks import CompetingRisks
from bench.studies._extremes import extremes
from bench.studies._report import COVERAGE, Findings, Table, Target, command

N = 1000
TIMES = 1, 2, 4
DESIGN = CompetingRisks(hazard_ratios=(0.7, 1.0), dropout=0.15)
AT_VISITS = CompetingRisks(hazard_ratios=(0.7, 1.0), dropout=0.25, at_visits=True)
NEGLIGIBLE, MATERIAL = 0.1, 0.5  # bias, in standard deviations

RIGHT, WRONG = [0, 1], [1]  # a wrong model leaves out the first covariate
ROBUST = {"method": "doubly-robust", "covariates": RIGHT, "censoring": RIGHT, "outcome": RIGHT}
BOTH = ["naive", "corrected"]
ESTIMATORS: dict[str, dict[str, Any]] = {
    "plain": {},
    "weighted": {"censoring": RIGHT},
    "robust": ROBUST,
    "robust, wrong weights": ROBUST | {"covariates": WRONG, "censoring": WRONG, "procedures": BOTH},
    "robust, wrong hazards": ROBUST | {"outcome": WRONG},
    "robust, all wrong": ROBUST
    | {"covariates": WRONG, "censoring": WRONG, "outcome": WRONG, "procedures": "naive"},
}


def study(replicates: int) -> Findings:
    options = {"n": N, "times": TIMES, "truth": DESIGN.truth, "procedures": "corrected"}
    grid = jaxipw.simulate(DESIGN, replicates=replicates, analyses=ESTIMATORS, **options)
    cells = pd.concat([grid.summary(), grid.contrast().assign(arm="difference")])
    yield Table("censoring-cells", cells, printed=False)
    yield Table("censoring", worst := extremes(cells, ["analysis", "procedure"]))

    bias = worst.groupby("analysis")["max_bias_in_sd"].max()
    for name in ("plain", "robust, all wrong"):
        yield Target(f"Largest bias in SDs ({name})", bias[name], MATERIAL, np.inf)
    for name in ("robust, wrong weights", "robust, wrong hazards"):
        yield Target(f"Largest bias in SDs ({name})", bias[name], 0, NEGLIGIBLE)
    for name, rows in cells.query("procedure == 'corrected'").groupby("analysis", sort=False):
        if name != "plain":
            yield Target(f"Coverage ({name})", rows["coverage"], *COVERAGE)

    analyses = {name: ESTIMATORS[name] for name in ("plain", "weighted", "robust, wrong hazards")}
    options |= {"n": 2 * N, "times": (2, 3, 4)}  # nobody drops out before the first visit
    grid = jaxipw.simulate(AT_VISITS, replicates=replicates, analyses=analyses, **options)
    cells = pd.concat([grid.summary(), grid.contrast().assign(arm="difference")])
    yield Table("visits-cells", cells, printed=False)
    yield Table("visits", extremes(cells, ["analysis", "procedure"]))
    for name, rows in cells.query("analysis != 'plain'").groupby("analysis", sort=False):
        in_errors = (rows["bias"] / rows["bias_mcse"]).abs()
        yield Target(f"Bias in Monte Carlo errors, at visits ({name})", in_errors, 0, 3)
        yield Target(f"Coverage, at visits ({name})", rows["coverage"], 0.93, 0.97)


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=1000))
