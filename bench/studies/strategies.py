"""Strategies where treatment changes a confounder: sustained, with grace, rules and trials."""

from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._extremes import extremes
from bench.studies._report import COVERAGE, Findings, Table, Target, command
from jaxipw.datasets._visits import MONTHS, Rule, draw_visits

N, TIMES, TRUTH_SUBJECTS = 2000, (6, 12, 24), 1_000_000
TRIALS = 4  # the visits at which the untreated are eligible
ROLES = {"event": "event", "censored": "none"}
MODELS = {"treatment": "treated", "covariates": ["marker", "age"], "censoring": ["marker"]}
OPTIONS = ROLES | MODELS | {"id": "patient", "start": "start", "stop": "stop"}

# Each strategy as it is estimated, and as it is imposed to find its truth.
STRATEGIES: dict[str, tuple[Any, Rule]] = {
    "never": (0, lambda visit, marker, had, usual: usual & False),
    "always": (1, lambda visit, marker, had, usual: usual | True),
    "within 3 months": (
        jaxipw.start_within(MONTHS, 1),
        lambda visit, marker, had, usual: had | usual | (visit >= 1),
    ),
    "if low": (
        lambda rows: np.where(rows["marker"] < -1, 1, np.nan),
        lambda visit, marker, had, usual: usual | (marker < -1),
    ),
}


def study(replicates: int) -> Findings:
    usual, trials = _truth(STRATEGIES, 1), _truth(["never", "always"], TRIALS)
    analyses = {"one trial": _one_trial, "trials": _trials, "baseline only": _baseline_only}
    truth = pd.concat((trials if k == "trials" else usual).assign(analysis=k) for k in analyses)
    study = jaxipw.simulate_frames(_draw, analyses, truth=truth, n=N, replicates=replicates)
    cells = study.summary()
    yield Table("strategies-cells", cells, printed=False)
    yield Table("strategies", worst := extremes(cells, ["analysis", "of", "arm"]))
    for name, own in cells.query("analysis != 'baseline only'").groupby("analysis", sort=False):
        yield Target(f"Coverage ({name})", own["coverage"], *COVERAGE)
        in_errors = (own["bias"] / own["bias_mcse"]).abs()
        yield Target(f"Bias in Monte Carlo errors ({name})", in_errors, 0, 4)
    bias = worst.query("analysis == 'baseline only'")["max_bias_in_sd"].max()
    yield Target("Largest bias in SDs (baseline only)", bias, 1, np.inf)


def _is_eligible(rows: pd.DataFrame, trials: int) -> pd.Series:
    had = rows.groupby("patient")["treated"].shift(fill_value=0)
    return (rows["start"] < trials * MONTHS) & (had == 0)


def _truth(names: Any, trials: int) -> pd.DataFrame:
    """From cohorts that are left alone until a trial opens, and then follow a strategy unlost."""
    parts = []
    for arm in names:
        for first in range(trials):

            def rule(visit: int, *state: Any, arm: str = arm, first: int = first) -> np.ndarray:
                return state[-1] if visit < first else STRATEGIES[arm][1](visit, *state)

            rows = draw_visits(np.random.RandomState(first), TRUTH_SUBJECTS // trials, rule, first)
            entered = rows["patient"][
                _is_eligible(rows, trials) & (rows["start"] == first * MONTHS)
            ]
            ends = rows.drop_duplicates("patient", keep="last").set_index("patient").loc[entered]
            parts.append(ends.assign(time=ends["stop"] - first * MONTHS, arm=arm))
    options = {"treatment": "arm", "reference": "never", "method": "aalen-johansen"}
    fit = jaxipw.fit(pd.concat(parts), time="time", **ROLES, **options, propensity="constant")
    return _tables(fit)


def _tables(fit: Any) -> pd.DataFrame:
    return pd.concat(
        [
            fit.cif(TIMES).assign(of="risk"),
            fit.contrast(TIMES).assign(of="difference"),
            fit.contrast(TIMES, transform="plain").assign(of="difference, plain"),
        ]
    )


def _draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return draw_visits(np.random.RandomState(rng.integers(2**32)), n)


def _one_trial(rows: pd.DataFrame) -> pd.DataFrame:
    strategies = {name: strategy for name, (strategy, _) in STRATEGIES.items()}
    return _tables(jaxipw.fit_strategies(rows, **OPTIONS, strategies=strategies))


def _trials(rows: pd.DataFrame) -> pd.DataFrame:
    rows["eligible"], strategies = _is_eligible(rows, TRIALS), {"never": 0, "always": 1}
    return _tables(
        jaxipw.fit_strategies(rows, **OPTIONS, strategies=strategies, eligible="eligible")
    )


def _baseline_only(rows: pd.DataFrame) -> pd.DataFrame:
    first, last = (rows.drop_duplicates("patient", keep=end) for end in ("first", "last"))
    arm = np.where(first["treated"], "always", "never")
    subjects = first.assign(stop=last["stop"].to_numpy(), event=last["event"].to_numpy(), arm=arm)
    options = {"treatment": "arm", "reference": "never", "covariates": MODELS["covariates"]}
    return _tables(jaxipw.fit(subjects, time="stop", **ROLES, **options))


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=1000))
