"""Coverage of hazard ratios, quantiles and pooled estimates, and the size of their tests."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._extremes import extremes
from bench.studies._report import COVERAGE, Findings, Table, Target, command

ROLES = {"time": "time", "event": "event", "treatment": "arm"}
KINDS = "cause-specific", "subdistribution"
IN_THE_PAPER = 0.935, 0.965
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


def _sampled(rng: np.random.Generator, n: int, **design: Any) -> pd.DataFrame:
    data = draw(rng, n, **design)
    if not design.get("clusters"):
        return data
    chance = np.where(data["x2"] > 0, 0.9, 0.45)
    return data.assign(sampling=1 / chance)[rng.random(len(data)) < chance]


def _fit(data: pd.DataFrame, **options: Any) -> Any:
    if "sampling" in data:
        options |= {"cluster": "site", "sampling_weights": "sampling"}
    return jaxipw.fit(data, **ROLES, covariates=["x1", "x2"], **options)


def _ratios(
    name: str,
    replicates: int,
    estimand: str = "ate",
    resamples: int = 0,
    n: int = 600,
    **design: Any,
) -> pd.DataFrame:
    def analyse(data: pd.DataFrame) -> pd.DataFrame:
        fit = _fit(data, estimand=estimand)
        return hazard_ratios(fit.bootstrap(HORIZON, resamples, _seed(data)) if resamples else fit)

    truth = hazard_ratios(trial(estimand, design.get("arms", 2)))
    options = {"truth": truth, "n": n, "replicates": replicates}
    return jaxipw.simulate_frames(partial(_sampled, **design), {name: analyse}, **options).summary()


def _seed(data: pd.DataFrame) -> int:
    return int(1e9 * data["time"].iloc[0])


def _quantiles(result: Any) -> pd.DataFrame:
    of_cause, of_any = result.quantile(0.2).query("cause == 1"), result.quantile(0.4, "survival")
    return pd.concat([of_cause.assign(of="cif"), of_any.assign(of="survival")]).fillna(
        {"upper": np.inf}
    )


def _effects(result: Any) -> pd.DataFrame:
    scales = [result.contrast(HORIZON, scale=x).assign(of=x) for x in ("difference", "ratio")]
    return pd.concat([hazard_ratios(result), *scales, result.cif(HORIZON).assign(of="cif")])


def _imputed(data: pd.DataFrame) -> pd.DataFrame:
    """x1 is missing for about 35%, at random given the other confounder, treatment and outcome.

    It is drawn from a Bayesian linear regression on those, with the time as a cumulative hazard.
    """
    rng = np.random.default_rng(_seed(data))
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
        fits.append(_fit(filled))
    return _effects(jaxipw.pool(fits))


def _under_null(data: pd.DataFrame) -> pd.DataFrame:
    """The estimate is the number of events in an arm."""
    events, names = (
        (data["event"] == 2).sum() / 2,
        [KINDS[0], "interaction", "interaction, jackknife"],
    )
    p_values = [1.0] * 3
    if events:
        options = {"covariates": ["x1", "x2"], **ROLES}
        groups = jaxipw.fit_subgroups(data.assign(g=data.index % 2), "g", **options)
        tests = [groups.interaction(2 * HORIZON, variance=x) for x in ("corrected", "jackknife")]
        p_values = [
            x.query("cause == 2")["p_value"].item() for x in (_fit(data).hazard_ratio(), *tests)
        ]
    return pd.DataFrame(
        {"test": names, "estimate": events, "p_value": np.nan_to_num(p_values, nan=1)}
    )


def study(replicates: int) -> Findings:
    tables = (
        jaxipw.simulate(of=kind, replicates=replicates).summary().assign(of=kind) for kind in KINDS
    )
    paper = pd.concat(tables)
    yield Table(
        "effects-paper",
        paper[["of", "procedure", "cause", "truth", "bias", "sd", "se", "coverage"]],
    )
    corrected = paper.query("procedure == 'corrected'")["coverage"]
    yield Target("Coverage of hazard ratios in the paper's design", corrected, *IN_THE_PAPER)

    scenarios = {"effect": 0, "rarity": [0.02, 0.05, 0.15, 1]}
    options = {"scenarios": scenarios, "n": 600, "replicates": replicates // 2, "truth": 0}
    sizes = jaxipw.simulate_frames(draw, {"null": _under_null}, **options).summary()
    sizes = sizes.rename(columns={"bias": "events", "power": "rejected"})
    yield Table("effects-size", sizes[["test", "rarity", "events", "rejected"]])

    ratios = pd.concat(_ratios(name, replicates, **options) for name, options in SETTINGS.items())
    usual, lab = trial(), partial(jaxipw.simulate_frames, draw, n=600, replicates=replicates)
    pooled = lab({"Pooled": _imputed}, truth=_effects(usual)).summary()
    times = lab({"Quantiles": lambda x: _quantiles(_fit(x))}, truth=_quantiles(usual)).summary()
    table = pd.concat([ratios, pooled, times])
    yield Table("effects-cells", table, printed=False)
    yield Table("effects", extremes(table, ["analysis"]))
    yield Target("Coverage of hazard ratios", ratios["coverage"], *COVERAGE)
    yield Target("Coverage of pooled estimates", pooled["coverage"], *COVERAGE)
    yield Target("Coverage of quantiles", times["coverage"], *COVERAGE)
    yield Target("Size of the tests", sizes["rejected"], 0, 0.07)


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=2000))
