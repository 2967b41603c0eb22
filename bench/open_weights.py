"""Other weights beside the logistic model's, from a data frame to corrected errors."""

from functools import partial
from typing import Any

import pandas as pd

from bench.harness import jobs
from bench.harness.data import cohort, covariates_of
from bench.harness.report import Findings, Table, at_most, check_agreement, duration
from bench.harness.timing import race, timed


def _table(frame: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
    return jobs.fit(frame, **options).cif()


def beside_logistic(quick: bool) -> Findings:
    """At every event time. The target is a tenth of the subjects' own rows."""
    frame = cohort(1_000 if quick else 100_000)
    target = frame[covariates_of(frame)][::10]
    choices: dict[str, dict[str, Any]] = {
        "Logistic": {},
        "Entropy balancing": {"propensity": "entropy"},
        "Matching weights": {"estimand": "matching"},
        "Capped": {"max_weight": 4},
        "Trimmed": {"trim": 0.2},
        "A target's rows": {"target": target},
        "A target's means": {"propensity": "entropy", "target": target.mean()},
    }
    analyses = {name: partial(_table, frame, options) for name, options in choices.items()}
    first = {name: timed(analysis) for name, analysis in analyses.items()}
    for _, table in first.values():
        jobs.require_finite(table)
    left = jobs.fit(frame, propensity="entropy").balance().smd_after
    check_agreement("The arms' means after entropy balancing", left, 0 * left, 1e-8)
    warm = dict(zip(analyses, race(*analyses.values(), quick=quick), strict=True))
    yield Table(
        [
            {
                "n": len(frame),
                "Weights": name,
                "First call": duration(first[name][0]),
                "Warm": duration(seconds),
                "Ratio to logistic": seconds / warm["Logistic"],
            }
            for name, seconds in warm.items()
        ]
    )
    yield at_most(
        "Entropy balancing against logistic", warm["Entropy balancing"] / warm["Logistic"], 2
    )


PARTS = (beside_logistic,)
