"""Simulated cohorts, made with NumPy alone. No two times are equal, which is the slowest case."""

import numpy as np
import pandas as pd

TIMES = np.arange(1.0, 9.0)
STATES = "healthy", "ill", "dead"


def cohort(
    n: int, *, n_covariates: int = 3, informative: bool = False, seed: int = 0
) -> pd.DataFrame:
    """The paper's design: time `t`, status `s` (0 censored, 1, 2), arm `a` and `x1`, `x2`, ...

    Covariates after the third are noise. `informative` makes censoring depend on `x2`.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_covariates, n))
    treated = rng.logistic(size=n) < 0.2 + 0.5 * x[0] - 0.5 * x[1]
    spent = rng.exponential(size=n)
    time = np.where(
        treated,
        5 * np.sqrt(spent * np.exp(-(x[1] + x[2]) / 5)),
        3 * spent * np.exp((x[2] - x[1]) / 3),
    )
    log_odds = np.where(
        treated,
        -0.1 + 0.2 * x[:3].sum(axis=0) + 0.03 * time,
        0.2 * x[0] - 0.1 * x[1] + 0.1 * x[2] + 0.05 * time,
    )
    cause = np.where(rng.logistic(size=n) < log_odds, 1, 2)
    end = rng.exponential(15 * np.exp(-0.4 * x[1])) if informative else rng.uniform(6, 12, n)
    columns = {"t": np.minimum(time, end), "s": cause * (time <= end), "a": treated.astype(int)}
    return pd.DataFrame(columns | {f"x{k + 1}": column for k, column in enumerate(x)})


def covariates_of(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name.startswith("x")]


def illness_death(n: int) -> pd.DataFrame:
    """A row for each stay. The cohort's first cause is illness, after which people may die."""
    rng = np.random.default_rng(1)
    subjects = cohort(n).assign(id=np.arange(n))
    events = np.array(["censored", "ill", "dead"])
    healthy = subjects.assign(start=0.0, stop=subjects.t, state="healthy", event=events[subjects.s])
    ill = subjects[subjects.s == 1]
    death, end = rng.exponential(4 * np.exp(0.3 * ill.a)), rng.uniform(0, 12, len(ill))
    ill = ill.assign(start=ill.t, stop=ill.t + np.minimum(death, end), state="ill")
    stays = pd.concat([healthy, ill.assign(event=events[2 * (death < end)])])
    return stays.drop(columns=["t", "s"]).sort_values(["id", "start"], ignore_index=True)
