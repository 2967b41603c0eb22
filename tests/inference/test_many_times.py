"""The linear-time routes, against a reverse pass for each estimate or a sum written out."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import core
from jaxipw.core.estimators._curves import CIF
from jaxipw.inference import Variance, arm_covariance
from jaxipw.pipeline import fit_models
from tests.checks import assert_allclose, spy
from tests.cohorts import TIMES, cohort, fit, unwarned

GRID = np.append(np.linspace(9, 0, 25), [2.0, 2.0, 60.0])


def assert_as_by_passes(monkeypatch, tables):
    chained = spy(monkeypatch, "jaxipw.analysis.variance._delta_method.chained_moments")
    with unwarned():
        quick = tables()
        assert len(chained) == len(quick)
        monkeypatch.setattr("jaxipw.pipeline._moments.can_chain", lambda *_: False)
        for ours, theirs in zip(quick, tables(), strict=True):
            assert theirs.se.max() > 1e-3
            assert_allclose(
                ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-8, atol=1e-11
            )
    assert len(chained) == len(quick)


def recurrent_illness(n=150):
    """With recovery, late entry, a state that is often empty, and clusters that span the arms."""
    random, rows = np.random.default_rng(0), []
    for subject in range(n):
        x, time = random.normal(), (subject % 7 == 0) * random.random()
        arm, state = int(random.logistic() < x), "ill" if subject % 11 == 0 else "well"
        while state in ("well", "ill"):
            stop = time + np.ceil(20 * random.exponential(2 if state == "well" else 0.1)) / 20
            other = "ill" if state == "well" else "well"
            event = random.choice([other, "dead", "censored"], p=[0.7, 0.2, 0.1])
            rows.append((subject, time, stop, state, event, arm, x, subject % 40))
            time, state = stop, event
    return pd.DataFrame(rows, columns=["id", "start", "stop", "state", "event", "A", "x", "site"])


@pytest.mark.parametrize("method", ["nelson-aalen", "aalen-johansen"])
def test_clusters_at_many_times(method, monkeypatch):
    data = cohort(300, arms=3).assign(site=np.arange(300) ** 2 % 97)
    data.loc[data["T"] > 6, "E"] = 1  # so that the last at risk all fail
    data.loc[:3, "s"] = 0
    result = fit(data, cluster="site", sampling_weights="s", entry="entry", method=method)
    names = ["cif", "time_lost"] if method == "nelson-aalen" else ["survival", "cumulative_hazard"]
    assert_as_by_passes(
        monkeypatch,
        lambda: (
            [result.contrast(GRID, of) for of in names]
            + [getattr(result, names[0])(GRID, variance="naive")]
        ),
    )


@pytest.mark.parametrize("method", ["nelson-aalen", "aalen-johansen"])
def test_separable_effects_at_many_times(method, monkeypatch):
    data = cohort(200)
    data.loc[data["T"] > 5, ["T", "E"]] = 6, 1
    data.loc[(data["T"] == 6) & (data.A == 0), "E"] = 2  # the mixed hazards then sum to 2
    result = fit(data, method=method)
    assert_as_by_passes(monkeypatch, lambda: [result.separable_effects(GRID)])


@pytest.mark.parametrize(
    ("cluster", "of"),
    [(None, "occupation"), ("site", "time_in_state"), (None, "cumulative_hazard")],
)
def test_states_at_many_times(cluster, of, monkeypatch):
    roles = {name: name for name in ("id", "start", "stop", "state", "event", "censored")}
    with unwarned():
        result = jaxipw.fit_multistate(
            recurrent_illness(), **roles, treatment="A", covariates="x", cluster=cluster
        )
    assert_as_by_passes(monkeypatch, lambda: [result.contrast(GRID, of), getattr(result, of)(GRID)])


def test_areas_keep_their_digits_far_from_the_origin_of_time():
    data = cohort(300).assign(site=np.arange(300) % 60)
    data["T"] = np.round(64 * data["T"]) / 64
    with unwarned():
        near = fit(data, cluster="site").time_lost(GRID)
        far = fit(data.assign(T=data["T"] + 2**20), cluster="site").time_lost(GRID + 2**20)
    assert_allclose(far.se, near.se, rtol=1e-7, atol=1e-12, equal_nan=True)


def test_one_reverse_pass_serves_all_arms(monkeypatch):
    fitted = fit(cohort(200, arms=3), censoring="x")._fitted
    points = core.locate(fitted.data, np.array(TIMES, float))
    plain = spy(monkeypatch, "jaxipw.inference._influence._pullback")
    covariances = []
    for quantity in CIF, replace(CIF, is_within_arm=False, function=partial(CIF.function)):
        assert not plain
        response = fitted.response(quantity, points, Variance.CORRECTED)
        covariances.append(fitted.run(arm_covariance, response, 8, passes=1)[1])
    assert plain
    assert_allclose(*covariances, rtol=1e-10, atol=1e-18)


@pytest.mark.parametrize("strength", [0.3, 4.0])
def test_the_series_of_censoring_weights_is_their_sum(strength):
    random, n = np.random.default_rng(1), 400
    x, arm = random.normal(size=n), random.integers(3, size=n)
    end, event = random.exponential(np.exp(strength * x)), random.exponential(2, n)
    time, status = np.ceil(50 * np.minimum(end, event)) / 50, (event < end).astype(int)
    with jax.enable_x64(True):
        sample = core.Cohort.from_arrays(time, status, arm, known_weights=np.ones(n), censoring=x)
        sample = jax.jit(lambda x: core.with_hazards(fit_models(core.cox_models(x))[0], x))(sample)
        # A model that is far off gives weights up to e**200.
        cox = sample.cox["censoring"]
        cox = cox._replace(baseline=cox.baseline * (1 if strength < 1 else 25))
        sample = replace(sample, cox={"censoring": cox})
        hazard = np.asarray(core.cumulative_hazard(None, sample, [1.5]))[:, 0, 0]
    timeline, expected, largest = jax.device_get(sample.timeline), np.zeros(3), 0
    features = np.asarray(sample.censoring[0])
    for k in range(3):
        own, risk = timeline.stratum == k, np.exp(float(cox.coefficients[0, k, 0]) * features)
        for t in np.unique(time[(arm == k) & (status == 1) & (time <= 1.5)]):
            here = (arm == k) & (time >= t)
            exponent = np.asarray(cox.baseline)[0, own & (timeline.time < t)].sum() * risk[here]
            expected[k] += (
                np.exp(exponent) @ ((time == t) & (status == 1))[here] / np.exp(exponent).sum()
            )
            largest = max(largest, exponent.max())
    assert (30 < largest < 200) == (strength > 1)
    assert_allclose(hazard, expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "site"}])
def test_a_band_from_the_covariance_is_the_band_from_passes(options, monkeypatch):
    result = fit(cohort(600).assign(site=np.arange(600) % 80), **options)
    monkeypatch.setattr("jaxipw.analysis.variance._method.BAND_DRAWS", 20_000)

    def widths():
        table = result.contrast([3, 1, 2, 4, 2], band=True, transform="plain")
        return (table.band_upper - table.estimate) / table.se

    passes = spy(monkeypatch, "jaxipw.analysis.variance._delta_method.from_passes")
    quick = widths()
    assert not passes
    monkeypatch.setattr("jaxipw.analysis.variance._delta_method.MOST_COVARYING", 0)
    assert quick.min() > 2.2
    assert_allclose(quick, widths(), atol=0.05)  # three Monte Carlo errors
    assert passes
