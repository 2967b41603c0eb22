"""Populations within the study, and weights that are capped."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import (
    ROLES,
    TIMES,
    cohort,
    fit,
    fit_states,
    histories,
    slopes_by_nudging,
    unwarned,
)

DATA = cohort(200).eval("x = 60 + 10 * x")
DIRECTIONS = np.random.default_rng(0).normal(size=(2, len(DATA)))


def over_fifty(propensity, x):
    return propensity[0] ** 2 * (x[1] > 50)


def own_score(result, data):
    return result.propensity_scores.to_numpy()[np.arange(len(data)), data.A]


def test_weights_are_the_tilt_over_the_score():
    data = cohort(200, arms=3)
    matching = fit(data, estimand="matching")
    assert_allclose(
        matching.weights, matching.propensity_scores.min(axis=1) / own_score(matching, data)
    )
    tilted = fit(DATA, estimand=over_fifty)
    tilt = tilted.propensity_scores[0] ** 2 * (DATA.x > 50)
    assert_allclose(tilted.weights, tilt / own_score(tilted, DATA))
    assert_allclose(tilted.theta, fit(DATA).theta)  # a tilt of 0 leaves a subject in the model
    assert "the tilt over_fifty, with x = (Intercept, x, z)" in repr(tilted)


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "matching"},
        {"estimand": over_fifty},
        {"max_weight": 2.5},
        pytest.param(
            {"estimand": over_fifty, "method": "doubly-robust", "outcome": "x"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_influence_is_that_of_nudging_and_refitting(options):
    def result(data):
        return fit(data, sampling_weights="s", **options)

    with unwarned():
        nudged = slopes_by_nudging(lambda data: result(data).cif(TIMES).estimate, DATA, DIRECTIONS)
        influence, table = result(DATA).influence(TIMES), result(DATA).cif(TIMES)
    assert_allclose(DIRECTIONS @ influence, nudged, rtol=1e-4, atol=1e-9)
    assert_allclose(table.se, np.linalg.norm(influence, axis=0))


def test_those_with_no_tilt_are_resampled_but_are_not_at_risk():
    result = fit(DATA, estimand=over_fifty)
    assert result.at_risk([0]).at_risk.sum() == (DATA.x > 50).sum()
    with unwarned():
        influence = result.influence(TIMES, variance="jackknife")
    rows = DATA.index[DATA.x <= 50][:2]
    without = [fit(DATA.drop(row), estimand=over_fifty).cif(TIMES).estimate for row in rows]
    gap = influence.loc[rows[1]] - influence.loc[rows[0]]
    assert_allclose(gap, np.subtract(*without) * np.sqrt(199 / 200), rtol=1e-5)


def test_a_tilt_is_fixed_when_it_is_fitted():
    power = {"of score": 1.0}

    def tilt(propensity, x):
        return propensity[1] ** power["of score"]

    first, power["of score"] = fit(DATA, estimand=tilt), 0.0
    assert_frame_equal(first.cif(TIMES), fit(DATA, estimand="att").cif(TIMES))
    assert_frame_equal(fit(DATA, estimand=tilt).cif(TIMES), fit(DATA).cif(TIMES))
    result = fit(DATA, estimand=over_fifty)
    assert_frame_equal(pickle.loads(pickle.dumps(result)).cif(TIMES), result.cif(TIMES))


@pytest.mark.parametrize(
    ("tilt", "message"),
    [
        (lambda propensity, x: propensity, r"must return one number. It returns an array"),
        (lambda propensity: 1.0, r"called as estimand\(propensity, x\)"),
        (lambda propensity, x: 1.0 if x[1] > 50 else 0.0, "cannot be traced"),
        (lambda propensity, x: x[3], "reads past the end"),
        (lambda propensity, x: x[1] - 50, r"negative, infinite or NaN weight to \d+ subjects"),
        (lambda propensity, x: x[1] > 500, "gives everyone in arm 0 and 1|everyone in arm 0, 1"),
        (lambda propensity, x: jnp.sqrt(x[2] * propensity[0]), "derivative that is NaN"),
    ],
)
def test_a_bad_tilt_is_named(tilt, message):
    with pytest.raises(InputError, match=message):
        fit(DATA, estimand=tilt)


def test_a_tilt_that_reads_a_row_is_refused_where_its_positions_move():
    with pytest.raises(
        InputError, match="reads x by position, but these subjects' design lacks 'z'"
    ):
        jaxipw.fit_subgroups(DATA, "z", **ROLES, covariates="z + x", estimand=over_fifty)


def test_a_tilt_that_reads_a_row_is_refused_where_a_term_is_dropped():
    with pytest.raises(InputError, match="design lacks 'one'"):
        fit(DATA.assign(one=1.0), covariates="one + x + z", estimand=over_fifty)


def test_a_step_in_the_scores_warns_against_the_jackknife():
    result = fit(DATA, estimand=lambda propensity, x: jnp.where(propensity.min() > 0.3, 1, 0))
    assert "Use the bootstrap" in " ".join(repr(result).split())
    with pytest.warns(JaxipwWarning, match="step in the scores"):
        result.cif([2], variance="jackknife", transform="plain")
    assert 'variance="jackknife"' in repr(fit(DATA, estimand=over_fifty))


def test_clusters_with_no_tilt_are_not_counted():
    data = DATA.assign(z=1 * (DATA.site < 6))
    result = fit(data, cluster="site", estimand=lambda propensity, x: x[2])
    assert "With only 6 clusters" in repr(result)
    with unwarned():
        table = result.survival([2], variance="jackknife", transform="plain")
    assert_allclose((table.upper - table.estimate) / table.se, 2.570582, rtol=1e-6)  # t on 5 df


@pytest.mark.slow
def test_doubly_robust_curves_also_move_at_the_events_of_those_with_no_tilt():
    with unwarned():
        table = fit(DATA, estimand=over_fifty, method="doubly-robust", outcome="x").cif(
            variance="naive"
        )
    assert set(table.time) == set(DATA["T"][DATA.E > 0])


def test_a_cap_lowers_balancing_weights_before_sampling_weights_and_raises_none():
    plain, capped = (fit(DATA, sampling_weights="s", **x) for x in ({}, {"max_weight": 2.5}))
    assert_allclose(capped.weights, np.minimum(plain.weights, 2.5 * DATA.s))
    assert f"weights lowered for {(plain.weights > 2.5 * DATA.s).sum()} subjects" in repr(capped)
    known = fit(DATA.eval("s = 1000 * s"), known_weights="s", max_weight=1500)
    assert_allclose(known.weights, np.minimum(1000 * DATA.s, 1500))
    with pytest.warns(JaxipwWarning, match="lowers 100% of the weights in arm 0"):
        jaxipw.fit(DATA, **ROLES, covariates="x + z", max_weight=1)


def test_a_trimmed_fit_is_that_of_those_who_are_left(tmp_path):
    data = DATA.assign(
        g=np.where(DATA.index < 6, "rare", "usual"), A=DATA.A.mask(DATA.index < 6, 0)
    )
    data.loc[10, "x"], data.loc[11, "s"] = np.nan, 0
    options = {"covariates": "x + z + g", "sampling_weights": "s", "missing": "drop"}
    goes = (fit(data, **options).propensity_scores.min(axis=1) < 0.25) & (data.s > 0)
    trimmed, by_hand = fit(data, trim=0.25, **options), fit(data[~goes], **options)
    assert goes[:6].all()
    assert_allclose(
        trimmed.weights, by_hand.weights.reindex(data.index, fill_value=0), equal_nan=True
    )
    with unwarned():
        assert_frame_equal(trimmed.contrast(TIMES), by_hand.contrast(TIMES))
        assert_frame_equal(
            trimmed.baseline(data[["site"]]), by_hand.baseline(data[~goes][["site"]])
        )
        assert_allclose(*(each.bootstrap(TIMES, 16).replicates for each in (trimmed, by_hand)))
        page = trimmed.report(tmp_path / "report.html", [1]).read_text(encoding="utf-8")
    gone = goes.groupby(data.A).sum()
    assert f"left out {gone[0]} of arm 0, {gone[1]} of arm 1" in repr(trimmed)
    assert f"after dropping 1 with missing values, after trimming {goes.sum()}" in " ".join(
        repr(trimmed).split()
    )
    assert f"trimmed ({gone[0]} subjects of arm “0” and {gone[1]} subjects of arm “1”)" in page


def test_states_subgroups_and_imputations_are_trimmed_each_by_their_own_scores():
    stays = histories()
    goes = fit_states(stays).propensity_scores.min(axis=1) < 0.3
    by_hand = fit_states(stays[~stays.id.map(goes)])
    assert_allclose(fit_states(stays, trim=0.3).weights[~goes], by_hand.weights)
    options = {"covariates": "x", "trim": 0.3}
    with unwarned():
        groups = jaxipw.fit_subgroups(DATA, "z", **ROLES, **options)
    assert_allclose(groups.fits[1].weights, fit(DATA[DATA.z == 1], **options).weights)
    fits = [fit(DATA.eval(f"x = x + {k} * z"), **options) for k in (0, 5)]
    assert "trimmed by its own scores" in repr(jaxipw.pool(fits))
    with pytest.raises(InputError, match="they differ in trim"):
        jaxipw.pool([fits[0], fit(DATA, covariates="x")])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.5}, "trim must be a number above 0 and below 0.5"),
        ({"trim": 0.499, "propensity": "constant"}, "trim=0.499 leaves nobody in arm 0"),
        ({"trim": 0.1, "known_weights": "s"}, "trim would have no effect beside known_weights"),
        ({"max_weight": 0}, "max_weight must be a positive number"),
        ({"max_weight": pd.NA}, "max_weight must be a positive number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(DATA, **options)
