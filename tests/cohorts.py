"""Data for the tests, and errors found the slow way."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import jaxipw

ROLES = {"time": "T", "event": "E", "treatment": "A"}
STAYS = {"id": "id", "start": "start", "stop": "stop", "state": "state", "event": "to"}
VISITS = {
    "id": "patient",
    "start": "start",
    "stop": "stop",
    "event": "event",
    "censored": "none",
    "treatment": "treated",
    "covariates": "marker + age",
    "censoring": "marker",
    "strategies": {"never": 0, "early": jaxipw.start_within(3, 1)},
}
TIMES = [0.4, 1.0, 2.0]


def cohort(n=120, seed=0, arms=2, causes=2):
    """Confounded competing risks, with ties and with a column for every design option."""
    random = np.random.default_rng(seed)
    x, z = random.normal(size=n), random.integers(0, 2, n)
    arm = np.argmax(
        np.outer(0.6 * x - 0.4 * z, range(arms)) / (arms - 1) + random.gumbel(size=(n, arms)), 1
    )
    failure = random.exponential(3, n) * np.exp(-0.3 * x + 0.2 * arm)
    censoring = random.exponential(8, n) * np.exp(0.3 * x)
    time = np.minimum(failure, censoring).round(2) + 0.01
    return pd.DataFrame(
        {
            "T": time,
            "E": np.where(failure < censoring, random.integers(1, causes + 1, n), 0),
            "A": arm,
            "x": x,
            "z": z,
            "s": random.uniform(0.5, 2, n),
            "site": random.integers(0, 25, n),
            "entry": np.floor(time * random.uniform(0, 90, n) * (random.random(n) < 0.4)) / 100,
        }
    )


def histories(n=100, seed=0, graph=None):
    """Stays on whole days, along a graph of states. By default, illness-death."""
    graph = graph or {"well": ["ill", "dead"], "ill": ["dead"]}
    random, rows = np.random.default_rng(seed), []
    for subject, row in cohort(n, seed).iterrows():
        state, now, end = next(iter(graph)), 0, random.integers(10, 60)
        while state in graph and now < end:
            stop = min(now + 1 + int(random.exponential(8 * np.exp(-0.3 * row.x))), end)
            to = "censored" if stop == end else random.choice(graph[state])
            rows.append((subject, now, stop, state, str(to), int(row.A), row.x, row.z, row.s))
            state, now = to, stop
    return pd.DataFrame(rows, columns=[*STAYS.values(), "A", "x", "z", "s"])


@contextmanager
def unwarned():
    """For tests of something else, on data so small that they earn a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxipw.JaxipwWarning)
        yield


def fit(data, **options):
    with unwarned():
        return jaxipw.fit(data, **ROLES | {"covariates": ["x", "z"]} | options)


def fit_states(data, **options):
    defaults = {"treatment": "A", "covariates": ["x", "z"], "censored": "censored"}
    with unwarned():
        return jaxipw.fit_multistate(data, **STAYS | defaults | options)


def fit_strategies(rows, **options):
    with unwarned():
        return jaxipw.fit_strategies(rows, **VISITS | options)


def small_study():
    """The example on the command line's page, so that all who need a study share its program."""
    return jaxipw.simulate(n=200, replicates=20, times=[2, 4], procedures="corrected")


def slopes_by_nudging(estimates, data, directions, step=1e-4):
    """Nudge the sampling weights `s` along each direction and refit. A row for each direction."""

    def at(nudge):
        return np.asarray(estimates(data.assign(s=data.s * (1 + nudge))))

    return np.array([(at(step * each) - at(-step * each)) / (2 * step) for each in directions])


def se_by_nudging(estimates, data, unit=None):
    """Nudge each unit's sampling weight `s`, refit, and add up the squared derivatives."""
    units = data.index if unit is None else data[unit]
    directions = [np.asarray(units == each) for each in pd.unique(units)]
    return np.linalg.norm(slopes_by_nudging(estimates, data, directions), axis=0)
