"""Censoring weights when many are censored at once."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import ROLES, TIMES, cohort, fit, slopes_by_nudging

CONSTANT = {"covariates": None, "propensity": "constant"}


def with_dropout(chances, visits, n=40_000):
    """No effect of treatment. In arm 1, dropout at each visit has a chance that depends on x."""
    random = np.random.default_rng(0)
    x, arm = random.integers(0, 2, (2, n))
    failure = random.exponential(1 / np.where(x, 0.3, 0.03))
    visit = random.geometric(np.take(chances, x))
    end = np.where((arm == 1) & (visit <= visits), visit, 6)
    return pd.DataFrame({"T": np.minimum(failure, end), "E": 1 * (failure < end), "A": arm, "x": x})


def stratified_risk(data, time):
    """In each level of x the share that is free of events, by the product limit."""
    free = []
    for _, own in data.groupby("x"):
        ends = np.sort(own["T"][(own.E == 1) & (own["T"] <= time)])
        at_risk = len(own) - np.searchsorted(np.sort(own["T"]), ends)
        free.append(len(own) * np.prod(1 - 1 / at_risk))
    return 1 - sum(free) / len(data)


def test_one_large_jump_gives_the_product_limit_in_each_level():
    data = with_dropout([0.2, 0.8], visits=1)
    result = fit(data, **CONSTANT, censoring=["x"], method="aalen-johansen")
    expected = [stratified_risk(own, 5) for _, own in data.groupby("A")]
    assert_allclose(result.cif(5).estimate, expected, rtol=1e-9)
    assert abs(result.contrast(5).estimate[0]) < 0.01


def test_dropout_at_every_visit_leaves_no_bias():
    result = fit(with_dropout([0.1, 0.4], visits=4), **CONSTANT, censoring=["x"])
    assert abs(result.contrast(5).estimate[0]) < 0.01


def test_a_table_of_counts_equals_its_rows():
    data = with_dropout([0.1, 0.4], visits=4, n=500).assign(T=lambda d: np.ceil(2 * d["T"]) / 2)
    counts = data.value_counts().reset_index()
    rows, table = (
        fit(each, **CONSTANT, censoring=["x"], sampling_weights=weights, method="aalen-johansen")
        .cif(5)
        .estimate
        for each, weights in [(data, None), (counts, "count")]
    )
    assert_allclose(table, rows, rtol=1e-9)


def at_visits():
    """Most of those who are censored leave at a whole time, and the others as they will."""
    data = cohort(200)
    return data.assign(T=data["T"].where((data.E > 0) | (data.site < 5), np.ceil(data["T"] / 2)))


def fit_in_sites(data, **options):
    return fit(data, censoring=["x"], sampling_weights="s", cluster="site", **options)


@pytest.mark.parametrize("more", [{}, {"method": "doubly-robust", "outcome": ["x"]}])
def test_corrected_errors_are_those_of_nudging(more):
    def table(data):
        return fit_in_sites(data, **more).cif(TIMES)

    data, directions = at_visits(), np.random.default_rng(0).uniform(-1, 1, (3, 200))
    assert fit_in_sites(data).cohort.at_large_jump.sum() > 20
    influence = fit_in_sites(data, **more).influence(TIMES)
    slopes = slopes_by_nudging(lambda data: table(data).estimate, data, directions)
    assert_allclose(directions @ influence, slopes, rtol=1e-6)
    by_site = influence.groupby(data.site).sum()
    assert_allclose(table(data).se, np.linalg.norm(by_site, axis=0), rtol=1e-9)


def test_the_core_finds_the_same_jumps_under_jit():
    data = at_visits()

    @jax.jit
    def incidence(time, status, arm, x, weight):
        options = {"n_causes": 2, "censoring": x, "case_weight": weight}
        subjects = jaxipw.Cohort.from_arrays(time, status, arm, x, **options)
        return jaxipw.core.cif(jaxipw.core.fit_propensity(subjects).theta, subjects, TIMES)

    with jax.enable_x64(True):
        found = incidence(*(data[name].to_numpy() for name in ["T", "E", "A", "x", "s"]))
    expected = fit_in_sites(data, covariates=["x"]).cif(TIMES)
    assert_allclose(np.ravel(found), expected.estimate, rtol=1e-8)


def test_a_kind_of_subject_that_never_stays_is_warned_of():
    data = with_dropout([0.2, 1], visits=1, n=500)
    with pytest.warns(jaxipw.JaxipwWarning) as caught:
        jaxipw.fit(data, **ROLES, **CONSTANT, censoring=["x"], method="aalen-johansen")
    assert any("Hardly anyone like them is left" in str(each.message) for each in caught)
