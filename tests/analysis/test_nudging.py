"""Corrected errors against their definition: nudge the case weights, and refit everything."""

import numpy as np
import pandas as pd
import pytest

from jaxipw.propensity import NeuralNetwork, Ridge
from tests.checks import assert_allclose
from tests.cohorts import (
    TIMES,
    cohort,
    fit,
    fit_states,
    histories,
    se_by_nudging,
    slopes_by_nudging,
    unwarned,
)
from tests.user_models import Brier, Cauchit, Instrumented, NamedLogit

CASES = {
    "logistic": {},
    "probit, att, truncated": {"propensity": "probit", "estimand": "att", "truncate": 0.3},
    "cbps, atc, late entry": {"propensity": "cbps", "estimand": "atc", "entry": "entry"},
    "ridge": {"propensity": Ridge(0.05)},
    "censoring": {"censoring": ["x", "z"]},
}
SLOW_MODELS = [
    NeuralNetwork(hidden=2, weight_decay=0.003),
    Cauchit(),
    NamedLogit(),
    Brier(),
    Instrumented(),
]
EVERY_CASE = [pytest.param(options, id=name) for name, options in CASES.items()] + [
    pytest.param({"propensity": x}, id=type(x).__name__, marks=pytest.mark.slow)
    for x in SLOW_MODELS
]


def assert_nudging_agrees(table, data, unit=None):
    with unwarned():
        nudged = se_by_nudging(lambda moved: table(moved).estimate, data, unit)
        assert nudged.min() > 0
        assert_allclose(table(data).se, nudged, rtol=2e-6)


def curves_and_contrasts(result):
    """With plain limits, since exact ones take longer than the fit, and are not what is checked."""
    contrasts = (
        result.contrast(TIMES, scale=x, transform="plain") for x in ("difference", "ratio")
    )
    return pd.concat([result.cif(TIMES, transform="plain"), *contrasts])


def influence_on_curves_and_contrasts(result):
    control, treated = np.split(result.cif(TIMES).estimate.to_numpy(), 2)
    on_control, on_treated = np.split(result.influence(TIMES).to_numpy(), 2, axis=1)
    on_ratio = (on_treated - treated / control * on_control) / control
    return np.hstack([on_control, on_treated, on_treated - on_control, on_ratio])


@pytest.mark.parametrize("options", EVERY_CASE)
def test_each_model(options):
    """An error in any subject's influence shows in its sum along a random direction."""

    def fit_to(data):
        return fit(data, sampling_weights="s", **options)

    data, directions = cohort(80, seed=1), np.random.default_rng(0).uniform(-1, 1, (4, 80))
    with unwarned():
        result = fit_to(data)
        se, influence = curves_and_contrasts(result).se, influence_on_curves_and_contrasts(result)
        slopes = slopes_by_nudging(
            lambda moved: curves_and_contrasts(fit_to(moved)).estimate, data, directions
        )
    assert se.min() > 0
    assert_allclose(directions @ influence, slopes, rtol=2e-6)
    assert_allclose(se, np.linalg.norm(influence, axis=0), rtol=1e-9)


@pytest.mark.parametrize("times", [TIMES[1:], np.linspace(1, 2, 9)], ids=["by cell", "by cluster"])
def test_three_arms_in_clusters_with_every_option(times):
    options = {
        "estimand": "overlap",
        "method": "aalen-johansen",
        "entry": "entry",
        "cluster": "site",
    }

    def table(data):
        return fit(data, sampling_weights="s", **options).contrast(
            times, "time_lost", transform="plain"
        )

    assert_nudging_agrees(table, cohort(200, arms=3), unit="site")


def test_separable_effects():
    def table(data):
        return fit(data, sampling_weights="s").separable_effects(TIMES[1:], transform="plain")

    assert_nudging_agrees(table, cohort(80, seed=1))


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_state_occupation(clock):
    def table(data):
        return fit_states(data, sampling_weights="s", clock=clock).contrast([12], transform="plain")

    assert_nudging_agrees(table, histories(50), unit="id")
