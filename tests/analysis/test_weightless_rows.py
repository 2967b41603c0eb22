"""Rows of weight 0 count nowhere, whatever they hold."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import jaxipw
from jaxipw import InputError, JaxipwWarning
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, TIMES, cohort, fit, fit_states, histories, unwarned

DATA = cohort(150)
SPOILT = {
    "T": [np.nan, -1, np.inf, 1e15],
    "E": [np.nan, 7],
    "A": [np.nan],
    "x": [np.nan, 1e9, np.inf],
    "z": [np.nan, 5],
    "site": [np.nan, 999],
    "entry": [np.nan, 1e3],
}
spoils = st.lists(
    st.sampled_from([(k, v) for k, values in SPOILT.items() for v in values]), max_size=3
)


def tables(result):
    with unwarned():
        return result.cif(TIMES), result.contrast(TIMES), result.at_risk(TIMES)


def assert_same(ours, expected):
    for pair in zip(tables(ours), tables(expected), strict=True):
        assert_frame_equal(*pair, rtol=1e-8)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    spoils,
    st.sampled_from(["sampling_weights", "known_weights"]),
    st.sampled_from([["x", "z"], "bs(x, df=3) + C(z)", "I(x > x.mean()) + z"]),
)
def test_adding_rows_without_weight_changes_nothing(spoils, role, covariates):
    extra = cohort(30, seed=1).assign(s=0.0).set_axis(range(1000, 1030)).astype(float)
    for row, (column, value) in enumerate(spoils):
        extra.loc[1000 + row, column] = value
    options = {role: "s", "covariates": covariates, "cluster": "site", "entry": "entry"}
    ours, expected = fit(pd.concat([extra, DATA]), **options), fit(DATA, **options)
    assert_same(ours, expected)
    assert_allclose(ours.weights, expected.weights.reindex(ours.weights.index, fill_value=0))
    assert "180, of whom 30 have weight 0" in repr(ours)
    assert "over 25 clusters" in repr(ours)


def test_matched_data_need_no_pair_for_the_unmatched_who_still_count_before_matching():
    matched = DATA.index < 100
    data = DATA.assign(w=1 * matched, pair=np.where(matched, DATA.index // 2, np.nan))
    options = {**ROLES, "covariates": ["x"], "known_weights": "w", "cluster": "pair"}
    ours, alone = jaxipw.fit(data, **options), jaxipw.fit(data[matched], **options)
    assert_same(ours, alone)
    assert_allclose(ours.bootstrap([1], 5).replicates, alone.bootstrap([1], 5).replicates)
    assert_allclose(ours.balance().smd_before, fit(DATA, covariates=["x"]).balance().smd_before)


@pytest.mark.parametrize("role", ["sampling_weights", "known_weights"])
def test_clusters_without_weight_do_not_hide_that_there_are_few(role):
    data = cohort(300).assign(site=lambda d: np.where(d.index < 150, d.index % 4, d.index))
    data["s"] = 1.0 * (data.index < 150)
    with pytest.warns(JaxipwWarning, match="only 4 clusters"):
        jaxipw.fit(data, **ROLES, covariates=["x"], cluster="site", **{role: "s"})


def test_a_known_weight_of_zero_keeps_a_row_out_of_the_censoring_model():
    data = DATA.assign(w=1 * (DATA.index % 3 > 0))
    options = {"known_weights": "w", "censoring": ["x", "z"]}
    assert_same(fit(data, **options), fit(data[data.w > 0], **options))


def test_rows_that_are_set_aside_keep_their_place():
    data = DATA.assign(s=DATA.s * (DATA.index > 1), x=DATA.x.mask(DATA.index == 0))
    result = fit(data, sampling_weights="s")
    assert result.propensity_scores[1][:3].notna().tolist() == [False, True, True]
    influence = result.influence([1])
    assert influence.index.equals(data.index)
    assert (influence[:2] == 0).all(axis=None)


def test_a_missing_value_in_a_row_with_weight_is_still_refused():
    data = DATA.assign(s=DATA.s * (DATA.index > 0), x=DATA.x.mask(DATA.index < 2))
    with pytest.raises(InputError, match="1 missing value, in row 1"):
        fit(data, sampling_weights="s")


def test_an_arm_without_weight_is_left_out_with_a_warning():
    data = cohort(200, arms=3).assign(s=lambda d: d.s * (d.A < 2))
    with pytest.warns(JaxipwWarning, match="arm 2 of column 'A' has a weight of 0"):
        assert jaxipw.fit(data, **ROLES, covariates=["x"], sampling_weights="s").arms == (0, 1)


def test_stays_without_weight_may_be_broken_or_lack_an_id():
    data = histories(60)
    extra = histories(10, seed=1).assign(s=0.0, id=lambda d: (d.id + 100).mask(d.id == 2), stop=1)
    ours, expected = (fit_states(d, sampling_weights="s") for d in (pd.concat([extra, data]), data))
    assert_frame_equal(ours.occupation([5, 15]), expected.occupation([5, 15]))


@pytest.mark.parametrize("value", [9999, -1e9])
def test_a_wild_covariate_without_weight_leaves_the_cox_models_alone(value):
    options = {"sampling_weights": "s", "method": "doubly-robust"}
    options |= {"outcome": ["x", "z"], "censoring": ["x", "z"]}
    extra = cohort(4, seed=1).assign(s=0.0, x=value).set_axis(range(1000, 1004))
    assert_same(fit(pd.concat([extra, DATA]), **options), fit(DATA, **options))
