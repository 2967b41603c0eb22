"""Coverage of hazard ratios, quantiles and pooled estimates, and the size of their tests."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._replicates import extremes, performance, repeat
from bench.studies._report import COVERAGE, Findings, Table, Target, command

ROLES = {"time": "time", "event": "event", "treatment": "arm"}
KINDS = "cause-specific", "subdistribution"
HORIZON, IMPUTATIONS, RESAMPLES, LARGE = 2.0, 10, 200, 1_000_000
SETTINGS: dict[str, dict[str, Any]] = {
    "ATE": {},
    "ATT": {"estimand": "att"},
    "Overlap, three arms": {"estimand": "overlap", "arms": 3, "n": 900},
    "Sampled clusters": {"clusters": 150, "n": 1200},
    "Bootstrap": {"resamples": RESAMPLES},
}


def draw(
    rng: np.random.Generator,
    n: int = 600,
    arms: int = 2,
    clusters: int = 0,
    effect: float = 1,
    rarity: float = 1,
    randomised: bool = False,
) -> pd.DataFrame:
    """Two confounders. Hazards are proportional given them, and so not in the population."""
    x, shift = rng.normal(size=(n, 2)), rng.exponential(size=(n, 2))
    site = rng.integers(0, clusters or n, n)
    if clusters:  # half of the variance of a confounder and of a frailty is shared
        x[:, 0] = np.sqrt(0.5) * (x[:, 0] + rng.normal(size=clusters)[site])
    frailty = 0.4 * rng.normal(size=clusters or n)[site]
    odds = np.exp(np.outer(0.5 * x[:, 0] - 0.4 * x[:, 1], np.linspace(0, 1, arms)))
    scores = odds / odds.sum(axis=1, keepdims=True)
    chances = np.full((n, arms), 1 / arms) if randomised else scores
    arm = np.sum(rng.random((n, 1)) > chances.cumsum(axis=1)[:, :-1], axis=1)
    predictor = (
        x @ [[0.5, -0.3], [0.3, 0.3]] + frailty[:, None] + effect * np.outer(arm, [-0.4, 0.2])
    )
    latent = shift / ([0.25, 0.12 * rarity] * np.exp(predictor))
    censoring = rng.uniform(1, 6, n)
    time = np.minimum(latent.min(axis=1), censoring)
    return pd.DataFrame(
        {
            "time": time,
            "event": np.where(time == censoring, 0, 1 + latent.argmin(axis=1)),
            "arm": arm,
            "x1": x[:, 0],
            "x2": x[:, 1],
            "site": site,
            "ate": 1.0,
            "att": scores[:, 1],
            "overlap": 1 / np.sum(1 / scores, axis=1),
        }
    )


def trial(estimand: str = "ate", arms: int = 2) -> Any:
    """The truth: a huge randomised trial in the target population, with the same censoring."""
    data = draw(np.random.default_rng(0), LARGE, arms, randomised=True)
    return jaxipw.fit(data, **ROLES, known_weights=estimand)


def hazard_ratios(result: Any, **options: Any) -> pd.DataFrame:
    return pd.concat(result.hazard_ratio(kind, **options).assign(of=kind) for kind in KINDS)


def _analyse(
    rng: np.random.Generator, estimand: str = "ate", resamples: int = 0, **design: Any
) -> pd.DataFrame:
    data, options = draw(rng, **design), {}
    if design.get("clusters"):
        chance = np.where(data["x2"] > 0, 0.9, 0.45)
        data = data.assign(sampling=1 / chance)[rng.random(len(data)) < chance]
        options = {"cluster": "site", "sampling_weights": "sampling"}
    fit = jaxipw.fit(data, **ROLES, covariates=["x1", "x2"], estimand=estimand, **options)
    seed = int(rng.integers(2**31))
    return hazard_ratios(fit.bootstrap(HORIZON, resamples, seed) if resamples else fit)


def _quantiles(result: Any) -> pd.DataFrame:
    of_cause, of_any = result.quantile(0.2).query("cause == 1"), result.quantile(0.4, "survival")
    return pd.concat([of_cause.assign(of="cif"), of_any.assign(of="survival", cause=0)]).assign(
        se=np.nan
    )


def _effects(result: Any) -> pd.DataFrame:
    scales = [result.contrast(HORIZON, scale=x).assign(of=x) for x in ("difference", "ratio")]
    return pd.concat([hazard_ratios(result), *scales, result.cif(HORIZON).assign(of="cif")])


def _imputed(rng: np.random.Generator) -> pd.DataFrame:
    """x1 is missing for about 35%, at random given the other confounder, treatment and outcome.

    It is drawn from a Bayesian linear regression on those, with the time as a cumulative hazard.
    """
    data = draw(rng)
    odds = np.exp(-0.9 + 0.6 * data["x2"] + 0.8 * data["arm"] - 0.7 * (data["event"] == 1))
    missing, x1 = (rng.random(len(data)) < odds / (1 + odds)).to_numpy(), data["x1"].to_numpy()
    terms = [data["ate"], data["x2"], data["event"] == 1, data["event"] == 2, data["time"]]
    design = np.column_stack([*terms, *(term * data["arm"] for term in terms)]).astype(float)
    known = design[~missing]
    mean, (squares,) = np.linalg.lstsq(known, x1[~missing])[:2]
    root, fits = np.linalg.cholesky(np.linalg.inv(known.T @ known)), []
    for _ in range(IMPUTATIONS):
        sigma = np.sqrt(squares / rng.chisquare(len(known) - len(mean)))
        drawn = rng.normal(design @ (mean + sigma * root @ rng.normal(size=len(mean))), sigma)
        filled = data.assign(x1=np.where(missing, drawn, x1))
        fits.append(jaxipw.fit(filled, **ROLES, covariates=["x1", "x2"]))
    return _effects(jaxipw.pool(fits))


def _scored(name: str, rows: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    labels = ["of", "arm", "cause"]
    rows = rows.merge(truth[labels].assign(truth=truth["estimate"]), on=labels)
    return performance(rows.assign(study=name), ["study", *labels])


def _under_null(rng: np.random.Generator, rarity: float) -> pd.DataFrame:
    data = draw(rng, effect=0, rarity=rarity)
    if not (data["event"] == 2).any():
        return pd.DataFrame({"test": KINDS[0], "p_value": [1.0], "events": 0})
    options = {"covariates": ["x1", "x2"], **ROLES}
    groups = jaxipw.fit_subgroups(data.assign(g=data.index % 2), "g", **options)
    tests = {
        "interaction, jackknife": groups.interaction(2 * HORIZON, variance="jackknife"),
        KINDS[0]: jaxipw.fit(data, **options).hazard_ratio(),
        "interaction": groups.interaction(2 * HORIZON),
    }
    rows = pd.concat(x.query("cause == 2").assign(test=name) for name, x in tests.items())
    return rows.assign(events=(data["event"] == 2).sum() / 2)


def study(replicates: int) -> Findings:
    warnings.simplefilter("ignore", jaxipw.JaxipwWarning)
    rows = [
        repeat(partial(_under_null, rarity=x), replicates // 2, f"null {x}").assign(rarity=x)
        for x in (0.02, 0.05, 0.15, 1)
    ]
    sizes = pd.concat(rows).assign(rejected=lambda x: x["p_value"] < 0.05)
    sizes = sizes.groupby(["test", "rarity"], as_index=False)[["events", "rejected"]].mean()
    yield Table("effects-size", sizes)

    cells, usual = [], trial()
    for name, options in SETTINGS.items():
        truth = trial(options.get("estimand", "ate"), options.get("arms", 2))
        rows = repeat(partial(_analyse, **options), replicates, name)
        cells.append(_scored(name, rows, hazard_ratios(truth)))
    ratios = pd.concat(cells)
    pooled = _scored("Pooled", repeat(_imputed, replicates, "pooled"), _effects(usual))

    def quantiles(rng: np.random.Generator) -> pd.DataFrame:
        table = _quantiles(jaxipw.fit(draw(rng), **ROLES, covariates=["x1", "x2"]))
        return table.fillna({"upper": np.inf})

    times = _scored("Quantiles", repeat(quantiles, replicates, "quantiles"), _quantiles(usual))
    table = pd.concat([ratios, pooled, times])
    yield Table("effects-cells", table, printed=False)
    yield Table("effects", extremes(table, ["study"]))
    yield Target("Coverage of hazard ratios", ratios["coverage"], *COVERAGE)
    yield Target("Coverage of pooled estimates", pooled["coverage"], *COVERAGE)
    yield Target("Coverage of quantiles", times["coverage"], *COVERAGE)
    yield Target("Size of the tests", sizes["rejected"], 0, 0.07)


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=2000))
