"""Synthetic tables shaped like those of a fit and of a study."""

from itertools import product
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

ARMS = ("Control", "Treated")
CAUSES = ("Relapse", "Death")


def incidence(time, arm, cause):
    return (0.5 + 0.1 * (-1) ** cause * arm**0.5) / (1 + cause) * -np.expm1(-time / 4)


def curves(arms=ARMS, causes=CAUSES, size=80, band=False, spread=1.0):
    rng = np.random.default_rng(0)
    time = np.sort(10 * rng.uniform(size=size) ** 1.5)
    parts = []
    for (a, arm), (c, cause) in product(enumerate(arms), enumerate(causes)):
        jumps = np.diff(incidence(time, a, c), prepend=0) * rng.exponential(size=size)
        estimate = np.where(time > 10 - a % 2, np.nan, np.cumsum(jumps))
        se = spread * 0.04 * np.sqrt(estimate)
        factor = np.exp(1.96 * se / (estimate + 0.01))
        part = {"arm": arm, "cause": cause, "time": time, "estimate": estimate, "se": se}
        part |= {"lower": estimate / factor, "upper": estimate * factor}
        if band:
            wide = np.where((time > 0.5) & (time < 8), factor**1.5, np.nan)
            part |= {"band_lower": estimate / wide, "band_upper": estimate * wide}
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


def contrasts(arms=ARMS, ratio=False, **options):
    table = curves(arms, **options)
    base = np.tile(table["estimate"][table["arm"] == arms[0]], len(arms) - 1)
    table = table[table["arm"] != arms[0]].assign(reference=arms[0])
    for column in table.filter(regex="estimate|lower|upper"):
        table[column] = table[column] / base if ratio else table[column] - base
    return table


def at_risk(arms=ARMS, size=400):
    def count(times):
        rows = [
            (arm, time, int((size + 31 * a) * np.exp(-time / 3)))
            for (a, arm), time in product(enumerate(arms), times)
        ]
        return pd.DataFrame(rows, columns=["arm", "time", "at_risk"])

    return count


def balance(arms=ARMS, covariates=("age", "size", "grade", "nodes", "menopause")):
    rng = np.random.default_rng(0)
    rows = [
        (name, arm, arms[0], rng.normal(0, 0.3), rng.normal(0, 0.04))
        for name, arm in product(covariates, arms[1:])
    ]
    return pd.DataFrame(rows, columns=["covariate", "arm", "reference", "smd_before", "smd_after"])


def scores(arms=ARMS, size=2000):
    rng = np.random.default_rng(0)
    score = rng.dirichlet(np.full(len(arms), 3.0), size)
    code = (rng.uniform(size=(size, 1)) > score.cumsum(axis=1)).sum(axis=1)
    arm = pd.Categorical.from_codes(code, list(arms))
    return pd.DataFrame(score, columns=list(arms)), arm, 1 / score[np.arange(size), code]


def summary(arms=(0, 1), causes=(1, 2)):
    rng = np.random.default_rng(0)
    inflation = {"oracle": 1, "naive": 1.1, "corrected": 1, "bootstrap": 1, "weighted-aj": np.nan}
    rows = product(inflation, arms, causes, np.arange(1.0, 9))
    table = pd.DataFrame(rows, columns=["procedure", "arm", "cause", "time"])
    factor = table["procedure"].map(inflation)
    sd = 0.015 * table["time"] ** 0.4 * rng.normal(1, 0.02, len(table))
    return table.assign(
        sd=sd,
        sd_mcse=sd / 45,
        se=0.015 * table["time"] ** 0.4 * factor,
        se_mcse=factor * sd / 200,
        coverage=rng.normal(0.75 + 0.2 * factor, 0.007),
        coverage_mcse=0.007 * factor,
    )


def replicates(arms=(0, 1), causes=(1, 2), count=5):
    rng = np.random.default_rng(0)
    time = np.linspace(0.1, 8, 80)
    truth = pd.concat(
        pd.DataFrame({"arm": arm, "cause": cause, "time": time, "truth": incidence(time, a, c)})
        for (a, arm), (c, cause) in product(enumerate(arms), enumerate(causes))
    )
    jumps = np.diff(truth["truth"].to_numpy().reshape(-1, len(time)), prepend=0)
    draws = rng.poisson(300 * jumps, (count, *jumps.shape)).cumsum(axis=-1) / 300
    table = pd.concat(truth.assign(replicate=r, estimate=draws[r].ravel()) for r in range(count))
    return table.drop(columns="truth"), truth


@pytest.fixture
def make():
    builders = (curves, contrasts, at_risk, balance, scores, summary, replicates)
    return SimpleNamespace(**{builder.__name__: builder for builder in builders})


@pytest.fixture(autouse=True)
def _headless():
    mpl.use("agg")
    yield
    pyplot.close("all")
