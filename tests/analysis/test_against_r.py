"""Parity with values stored from R. `tests/from_r/make.R` made them."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import unwarned

TIMES = [365, 1825, 3650]


def stored(name):
    return pd.read_csv(Path(__file__).parents[1] / "from_r" / f"{name}.csv")


def rotterdam():
    data = jaxipw.datasets.rotterdam().eval("s = 1 + grade / 4 + meno")
    number = np.arange(1, len(data) + 1)
    return data.assign(entry=np.floor(data.time * (number % 4) / 5), site=number % 60)


def fit(data=None, **options):
    roles = {"time": "time", "event": "event", "treatment": "hormon", "censored": "censored"}
    with unwarned():
        return jaxipw.fit(rotterdam() if data is None else data, **roles | options)


@pytest.fixture(scope="module")
def weighted():
    return fit(covariates=["age", "nodes", "size"], method="aalen-johansen")


def test_aalen_johansen_and_its_naive_errors_are_those_of_survfit(weighted):
    ours = weighted.cif(TIMES, variance="naive")
    theirs = stored("survfit").sort_values(["arm", "label", "time"])
    assert list(ours.cause) == list(theirs.label)
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-8)


def test_coefficients_are_those_of_glm_in_the_users_units(weighted):
    ours = weighted.coefficients()
    assert list(ours.term[:3]) == ["Intercept", "age", "nodes"]
    assert_allclose(ours[["estimate", "se"]][1:3], stored("glm")[1:3], rtol=1e-6)


def test_log_rank_numerator_with_unit_weights_is_that_of_survdiff():
    data = jaxipw.datasets.rotterdam()
    status = data.event.map({"censored": 0, "death": 1, "recurrence": 2})
    with jax.enable_x64(True):
        cohort = jaxipw.Cohort.from_arrays(
            data.time, status, data.hormon, known_weights=np.ones(len(data))
        )
        assert_allclose(jaxipw.core.log_rank(None, cohort), stored("survdiff"), rtol=1e-10)


def test_cox_models_are_those_of_coxph():
    terms = ["age", "nodes"]
    both = fit(
        propensity="constant",
        method="doubly-robust",
        censoring=terms,
        outcome=terms,
        sampling_weights="s",
    )
    ours = pd.concat(
        [both.coefficients("outcome"), both.coefficients("censoring").assign(cause="censored")]
    )
    ours = ours.sort_values(["cause", "arm", "term"])
    theirs = stored("coxph").sort_values(["label", "arm", "term"])
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-7)


def assert_ratios_agree(ours, case, rtol=1e-8, se_rtol=1e-8, name="hazard_ratios"):
    ours, theirs = ours.sort_values("cause", kind="stable"), stored(name)
    theirs = theirs[theirs.case == case]
    assert list(ours.cause) == list(theirs.label)
    assert_allclose(ours.estimate, theirs.estimate, rtol=rtol)
    assert_allclose(ours.se / ours.estimate, theirs.log_se, rtol=se_rtol)


def test_cause_specific_hazard_ratios_are_those_of_coxph(weighted):
    assert_ratios_agree(weighted.hazard_ratio(variance="naive"), "weighted")
    options = {"known_weights": "s", "entry": "entry", "cluster": "site", "reference": "<=20"}
    assert_ratios_agree(fit(treatment="size", **options).hazard_ratio(), "three arms")


def in_years():
    data = rotterdam()
    return data.assign(time=np.ceil(data.time / 365), entry=np.floor(data.entry / 365))


def test_efrons_ties_are_those_of_coxph():
    weighted = fit(in_years(), covariates=["age", "nodes", "size"])
    ours = weighted.hazard_ratio(ties="efron", variance="naive")
    assert_ratios_agree(ours, "weighted", name="efron")
    options = {"known_weights": "s", "entry": "entry", "cluster": "site", "reference": "<=20"}
    ours = fit(in_years(), treatment="size", **options).hazard_ratio(ties="efron")
    assert_ratios_agree(ours, "three arms", name="efron")


def test_the_model_of_yearly_dropout_is_that_of_glm():
    data = in_years().query("time >= 5")
    data = data.assign(
        time=data.time.clip(upper=10), event=data.event.where(data.time <= 10, "censored")
    )
    both = fit(data, propensity="constant", censoring=["age", "nodes"], sampling_weights="s")
    assert_allclose(both.coefficients("censoring").estimate, stored("dropout").estimate, rtol=1e-6)


def test_subdistribution_hazard_ratios_are_near_those_of_crr():
    """It treats ties with censorings otherwise, and derives its errors from martingales."""
    unweighted = fit(rotterdam().assign(one=1), known_weights="one")
    assert_ratios_agree(unweighted.hazard_ratio("subdistribution"), "crr", 1e-4, 2e-3)


@pytest.mark.parametrize(("of", "transform"), [("survival", "cloglog"), ("cif", "log")])
def test_quantiles_and_their_limits_are_those_of_survfit(weighted, of, transform):
    theirs = stored("quantiles").query("of == @of")
    ours = weighted.quantile(theirs.probability.unique(), of, variance="naive", transform=transform)
    ours = ours[ours.cause == "recurrence"] if of == "cif" else ours
    columns = ["arm", "probability", "estimate", "lower", "upper"]
    assert_allclose(ours[columns], theirs[columns], rtol=0, equal_nan=True)


def test_pooling_is_that_of_mitools():
    data = rotterdam()
    imputed = (
        data.assign(nodes=np.where(np.arange(len(data)) % 2, np.roll(data.nodes, -k), data.nodes))
        for k in range(1, 6)
    )
    options = {"covariates": ["age", "nodes"], "method": "aalen-johansen"}
    pooled = jaxipw.pool(fit(each, **options) for each in imputed)
    tables = [
        pooled.hazard_ratio(variance="naive"),
        pooled.cif(1825, variance="naive"),
        *(pooled.contrast(1825, scale=x, variance="naive") for x in ("difference", "ratio")),
    ]
    ours, theirs = pd.concat(tables).query("cause == 'recurrence'"), stored("mitools")
    back = {"log": np.exp, "cloglog": lambda x: 1 - np.exp(-np.exp(x)), "plain": float}
    for column in ("estimate", "lower", "upper"):
        theirs[column] = [back[s](x) for s, x in zip(theirs.scale, theirs[column], strict=True)]
    assert_allclose(ours[theirs.columns[1:]], theirs[theirs.columns[1:]], rtol=1e-6)


def test_rates_are_those_of_pyears_with_the_errors_of_an_exponential_model(weighted):
    ours, theirs = weighted.rates(variance="naive"), stored("rates").sort_values(["arm", "label"])
    columns = ["events", "person_time", "estimate"]
    assert_allclose(ours[columns], theirs[columns], rtol=1e-8)
    assert_allclose(ours.crude, 1000 * theirs.events / theirs.person_time)
    assert_allclose(np.log(ours.upper / ours.estimate), 1.959964 * theirs.log_se, rtol=1e-6)


def test_restricted_means_are_those_of_survfit(weighted):
    ours, columns = weighted.restricted_mean(TIMES, variance="naive"), ["estimate", "se"]
    assert_allclose(ours[columns], stored("restricted_means")[columns], rtol=1e-8)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_hazard_ratios_by_period_are_those_of_coxph_on_split_rows(ties):
    years = fit(rotterdam().eval("time = ceil(time / 365)"), covariates=["age", "nodes", "size"])
    with unwarned():
        ours = years.hazard_ratio(periods=[2, 5], ties=ties, variance="naive")
    theirs = stored("periods").query("case == @ties")
    assert ours[["start", "stop"]].to_numpy().tolist() == [[0, 2], [2, 5], [5, np.inf]] * 2
    assert_allclose(ours.estimate, theirs.estimate, rtol=1e-7)
    assert_allclose(ours.se / ours.estimate, theirs.log_se, rtol=1e-6)
