"""Small inputs that are easy to get wrong, with their answers in exact fractions."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import EstimationError, InputError, JaxipwWarning
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, cohort, fit_states, histories, unwarned

AJ = {**ROLES, "method": "aalen-johansen"}
D = {"T": [1, 2, 3, 4], "E": [1, 2, 0, 1], "w": [2, 1, 1, 4]}
P = pd.DataFrame(
    {
        "x": [0, 0, 0, 0, 1, 1, 1, 1],
        "A": [1, 0, 0, 0, 1, 1, 1, 0],
        "T": [1, 2, 5, 5, 3, 5, 5, 4],
        "E": [1, 1, 0, 0, 2, 0, 0, 1],
    }
)


def twice(columns):
    """The same rows in both arms."""
    arm = pd.DataFrame({"w": 1.0} | columns)
    return pd.concat([arm.assign(A=0), arm.assign(A=1)], ignore_index=True)


def one_arm(columns, **options):
    return jaxipw.fit(twice(columns), **AJ | {"known_weights": "w"} | options)


def fit_p(data=P, **options):
    return jaxipw.fit(data, **AJ | {"covariates": ["x"]} | options)


def curve(fit, times, cause=1, column="estimate", **options):
    table = fit.cif(times, **options)
    return table.loc[(table.arm == 1) & (table.cause == cause), column].to_numpy()


def exactly(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-14, equal_nan=isinstance(expected, list))


def test_weighted_curves():
    fit = one_arm(D)
    exactly(curve(fit, [1, 4]), [1 / 4, 7 / 8])
    exactly(curve(fit, [2], cause=2), [1 / 8])


@pytest.mark.parametrize(
    ("variance", "arms", "difference"),
    [("naive", [1 / 18, 1 / 12], 5 / 36), ("corrected", [7 / 216, 1 / 32], 91 / 864)],
)
def test_variances(variance, arms, difference):
    with unwarned():
        fit = fit_p()
        table, contrast = (
            f([4.5], variance=variance).query("cause == 1") for f in (fit.cif, fit.contrast)
        )
    exactly(table.estimate, [2 / 3, 1 / 2])
    exactly(table.se**2, arms)
    exactly([contrast.estimate[0], contrast.se[0] ** 2], [-1 / 6, difference])


@pytest.mark.parametrize(("estimand", "arms"), [("att", [5 / 6, 1 / 4]), ("atc", [1 / 2, 3 / 4])])
def test_estimands(estimand, arms):
    exactly(fit_p(estimand=estimand).cif([4.5]).query("cause == 1").estimate, arms)


@pytest.mark.parametrize("scale", [1, 1000, 1e-200, 1e200])
def test_weights_are_not_counts(scale):
    fit = one_arm(D | {"w": scale * np.array(D["w"])})
    exactly(curve(fit, [1, 4]), [1 / 4, 7 / 8])
    exactly(curve(fit, [1], column="se") ** 2, [27 / 512])
    exactly(fit.weights[:4] / scale, D["w"])


def test_a_ratio_to_zero_is_nan_with_a_warning():
    with pytest.warns(JaxipwWarning, match="ratio is NaN for cause 2"):
        defined, undefined = fit_p().contrast([4.5], scale="ratio").itertuples()
    assert np.isnan([undefined.estimate, undefined.se, undefined.upper, undefined.p_value]).all()
    exactly(defined.estimate, 3 / 4)
    assert 0 < defined.lower < defined.estimate < defined.upper


def test_times_come_back_in_the_order_asked():
    exactly(curve(one_arm(D), [3.5, 0.5, 2, 3.5]), [1 / 4, 0, 1 / 4, 1 / 4])


@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_event_at_time_zero(zero):
    exactly(curve(one_arm({"T": [zero, 1, 2, 3], "E": [1, 1, 0, 0]}), [0]), [1 / 4])


def test_end_of_follow_up():
    with pytest.warns(JaxipwWarning, match="Follow-up ends at time 10 in arm 0 and 10 in arm 1"):
        exactly(
            curve(one_arm({"T": [1, 2, 10], "E": [1, 1, 0]}), [9, 10, 11]), [2 / 3, 2 / 3, np.nan]
        )
    exactly(curve(one_arm(D), [9]), [7 / 8])


def test_follow_up_ends_in_each_arm_apart():
    data = pd.DataFrame({"T": [1, 5, 1, 10], "E": [1, 0, 1, 0], "A": [0, 0, 1, 1], "w": 1})
    fit = jaxipw.fit(data, **AJ, known_weights="w")
    with pytest.warns(JaxipwWarning, match="5 in arm 0, so"):
        curves, contrast = fit.cif([7]), fit.contrast([7])
    exactly(curves.estimate, [np.nan, 1 / 2])
    assert contrast[["estimate", "se", "lower", "p_value"]].isna().all(axis=None)


def test_censoring_code_is_not_guessed():
    with pytest.warns(JaxipwWarning, match="0"):
        fit = one_arm({"T": [1, 2, 3], "E": [1, 2, 2]})
    exactly(curve(fit, [3]), [1 / 3])
    with pytest.raises(InputError, match=r"'alive'.*'dead'"):
        one_arm({"T": [1, 2, 3], "E": ["dead", "alive", "dead"]})


def test_a_cause_missing_in_one_arm_has_a_zero_curve_and_finite_gradients():
    fit = fit_p()
    row = fit.cif([4.5]).query("arm == 0 and cause == 2")
    # The cause's one event would weigh 4 in this arm, whose whole weight is 8.
    exactly(row[["estimate", "se", "lower", "upper"]], [[0, 0, 0, 1 - 0.025 ** (1 / 2)]])
    with jax.enable_x64(True):
        assert np.isfinite(jax.jacrev(jaxipw.core.cif)(fit.theta, fit.cohort, [4.5])).all()


def test_a_row_of_weight_zero_has_no_effect():
    extra = {name: [*D[name], value] for name, value in {"T": 9, "E": 1, "w": 0}.items()}
    assert_frame_equal(one_arm(extra).cif(), one_arm(D).cif())
    assert_frame_equal(one_arm(extra).at_risk([2]), one_arm(D).at_risk([2]))


def test_nobody_has_an_event():
    with pytest.raises(InputError, match=r"(?i)no(body| row| subject).*event"):
        one_arm({"T": [1, 2, 3], "E": [0, 0, 0]})
    with unwarned():
        resampled = one_arm({"T": [1, 2, 3], "E": [1, 0, 0]}).bootstrap([2], 100)
    kept = resampled.replicates[~resampled.failed]
    assert np.isfinite(kept).all()
    assert (kept == 0).all(axis=(1, 2, 3)).any()


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 3, 1, 0], [1, 2, 0, 3]])
def test_ties_in_any_order(order):
    rows = {"T": np.take([1, 1, 1, 2], order), "E": np.take([1, 2, 0, 1], order)}
    exactly(curve(one_arm(rows), [2]), [3 / 4])


def test_heavy_ties():
    rows = {"T": [1, 1, 1, 1, 2], "E": [1] * 5}
    table = one_arm(rows, censored=None).cif([2])
    exactly(table[["estimate", "se", "lower", "upper"]], [[1, 0, 0.025 ** (1 / 5), 1]] * 2)
    with pytest.warns(JaxipwWarning, match="aalen-johansen"):
        fit = one_arm(rows, censored=None, method="nelson-aalen")
    with pytest.warns(JaxipwWarning, match="aalen-johansen"):
        exactly(curve(fit, [2]), [0.8 * np.exp(-0.8) + np.exp(-1.8)])


def test_named_times_that_reach_the_nelson_aalen_forms_loss_are_warned_of():
    fit = one_arm({"T": np.arange(1, 21), "E": 1}, censored=None, method="nelson-aalen")
    resampled = fit.bootstrap([20], 10, weights="bayesian")
    for table in (fit.contrast, fit.survival, lambda _: resampled.cif(), fit.cif):
        with pytest.warns(JaxipwWarning, match='By time 20, .* method="aalen-johansen"'):
            last = table([2, 20]).iloc[-1]
    assert_allclose(last[["estimate", "lower", "upper"]], [0.892, 0.856, 0.923], atol=6e-4)
    assert len(fit.cif([2, 5])) + len(fit.cif()) + len(fit.cumulative_hazard([20])) == 4 + 40 + 2


def test_those_who_enter_at_zero_are_at_risk_at_zero():
    fit = one_arm({"entry": [0, 0, 2], "T": [1, 3, 4], "E": [1, 0, 0]}, entry="entry")
    assert fit.at_risk([0, 2, 2.5]).query("arm == 1").at_risk.tolist() == [2, 1, 2]
    counts = fit_states(histories(30)).at_risk([0]).groupby("state").at_risk.sum()
    assert counts.to_dict() == {"well": 30, "ill": 0}


def test_the_figures_risk_table_counts_an_event_at_zero():
    plt.switch_backend("agg")
    ax = one_arm({"T": [0, 1, 2, 3], "E": [1, 1, 0, 0]}).plot()[0]
    at_zero = [text.get_text() for text in ax.texts if text.xy[0] == 0]
    plt.close("all")
    assert [text for text in at_zero if text in ("3", "4")] == ["4", "4"]


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_censoring_on_the_day_of_a_transition(clock):
    stays = histories(60)
    stays = stays[~((stays.state == "ill") & (stays.id < 20))]
    fell_ill = stays[(stays.to == "ill") & (stays.id < 20)]
    empty = fell_ill.assign(start=fell_ill.stop, state="ill", to="censored")
    assert len(empty) > 3
    ours, without = (fit_states(d, clock=clock) for d in (pd.concat([empty, stays]), stays))
    for column in ("estimate", "se"):
        exactly(ours.occupation([5, 15])[column], without.occupation([5, 15])[column])
    exactly(ours.at_risk(fell_ill.stop).at_risk, without.at_risk(fell_ill.stop).at_risk)


@pytest.mark.parametrize(
    "options", [{"covariates": ["x", "twin"]}, {"covariates": ["gap"], "missing": "drop"}]
)
def test_a_warning_points_at_the_callers_line(options):
    data = cohort().assign(twin=lambda d: d.x, gap=lambda d: d.x.mask(d.index == 3))
    with pytest.warns(JaxipwWarning, match="Dropped") as caught:
        jaxipw.fit(data, **ROLES, **options)
    assert {warning.filename for warning in caught} == {__file__}


def test_light_ties_earn_no_warning():
    assert jaxipw.fit(cohort(900), **ROLES, covariates=["x", "z"]).causes == (1, 2)


def test_times_that_32_bits_cannot_tell_apart():
    assert not jax.enable_x64.value
    fit = one_arm({"T": [16777217, 16777216, 2e7], "E": [1, 0, 0]})
    exactly(curve(fit, [16777216, 16777217]), [0, 1 / 2])
    lost = fit.time_lost([16777219])
    exactly(lost[["estimate", "se"]], [[1, np.sqrt(1 / 2)]] * 2)


def test_a_huge_weight_cancels_nothing():
    fit = one_arm({"T": [1, 2, 3], "E": [0, 1, 0], "w": [1e17, 1, 1]})
    exactly([curve(fit, [2]), curve(fit, [2], column="se") ** 2], [[1 / 2], [1 / 8]])


def test_a_huge_weight_that_enters_late_cancels_nothing():
    rows = {"entry": [0, 0, 2.5], "T": [2, 3, 4], "E": [1, 0, 0], "w": [1, 1, 1e17]}
    fit = one_arm(rows, entry="entry")
    exactly([curve(fit, [2, 4]), curve(fit, [2, 4], column="se") ** 2], [[1 / 2] * 2, [1 / 8] * 2])


def test_delayed_entry():
    rows = {"entry": [0, 0, 2], "T": [1, 3, 4], "E": [1, 0, 0]}
    exactly(curve(one_arm(rows, entry="entry"), [1]), [1 / 2])
    exactly(curve(one_arm(rows | {"entry": [0, 0, 1]}, entry="entry"), [1]), [1 / 2])
    with pytest.raises(InputError, match="entry"):
        one_arm(rows | {"entry": [0, 3, 2]}, entry="entry")


def test_a_risk_set_that_empties_before_others_enter():
    with pytest.warns(JaxipwWarning, match="Nobody is left at risk in arm . at time 1"):
        fit = one_arm({"entry": [0, 2, 2], "T": [1, 3, 4], "E": [1, 1, 0]}, entry="entry")
    exactly([curve(fit, [3]), curve(fit, [3], column="se")], [[1], [0]])


@pytest.mark.parametrize("index", [[5, 2, 7, 0, 1, 3, 4, 6], [0] * 8, list("hgfedcba")])
def test_any_index(index):
    fit = fit_p(P.set_axis(index))
    assert_frame_equal(fit.cif([4.5]), fit_p().cif([4.5]))
    assert list(fit.weights.index) == list(fit.propensity_scores.index) == index
    exactly(fit.weights, [4, 4 / 3, 4 / 3, 4 / 3, 4 / 3, 4 / 3, 4 / 3, 4])


@pytest.mark.parametrize(
    ("column", "value", "options"),
    [
        ("T", -1, {}),
        ("T", np.inf, {}),
        *((column, np.nan, {}) for column in "TEAx"),
        ("v", -1, {"known_weights": "v"}),
        ("v", -1, {"sampling_weights": "v"}),
        ("v", 0, {"known_propensity": "v"}),
        ("v", 1, {"known_propensity": "v"}),
    ],
)
def test_invalid_values_are_named(column, value, options):
    data = P.assign(v=0.5).astype(float)
    data.loc[6, column] = value
    with pytest.raises(InputError, match=rf"(?s)'{column}'.*row 6"):
        fit_p(data, **options)


def test_one_arm_only():
    with pytest.raises(InputError, match="'A'"):
        fit_p(P.assign(A=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known_weights": "v", "propensity": "probit"}, "propensity would have no effect"),
        ({"known_propensity": "v", "propensity": "constant"}, "propensity would have no effect"),
        ({"known_weights": "v", "estimand": "overlap"}, "estimand would have no effect"),
        ({"known_weights": "v", "truncate": 0.1}, "truncate would have no effect"),
        ({"known_weights": "v", "known_propensity": "u"}, "known_"),
        ({"covariates": None}, "no covariates"),
        ({"covariates": []}, "no covariates"),
        ({"treatment": "text", "estimand": "att"}, "reference='drug' or reference='none'"),
        ({"outcome": ["x"]}, "only by"),
        ({"method": "doubly-robust"}, "needs outcome="),
        ({"censoring": ["x"], "entry": "v"}, "entry= is not supported with censoring="),
        ({"method": "doubly-robust", "outcome": ["x"], "known_weights": "v"}, "known_weights"),
        ({"propensity": jaxipw.propensity.CovariateBalancing("att")}, "clashes"),
        ({"propensity": jaxipw.propensity.Logistic}, "instance"),
        ({"method": "aalen_johansen"}, "Did you mean 'aalen-johansen'"),
        ({"truncate": 0.5}, "below 0.5"),
    ],
)
def test_options_that_clash(options, message):
    data = P.assign(v=0.5, u=0.5, text=np.where(P.A, "drug", "none"))
    with pytest.raises(InputError, match=message):
        fit_p(data, **options)


@pytest.mark.parametrize("propensity", ["logistic", "probit", "cbps"])
@pytest.mark.parametrize("x", [[1, 2, 3, 4], [1, 2, 2.001, 400], [0, 0, 1, 1]])
def test_complete_separation(propensity, x):
    data = pd.DataFrame({"x": x, "A": [0, 0, 1, 1], "T": [1, 2, 3, 4], "E": [1, 0, 1, 0]})
    with pytest.raises(EstimationError, match=r"separation.*Ridge"):
        fit_p(data, propensity=propensity)


@pytest.mark.parametrize("propensity", ["logistic", "probit"])
def test_a_rare_level_in_one_arm_is_fitted_at_the_limit(propensity):
    data = cohort(300)
    data["rare"] = np.isin(data.index, data.index[data.A == 1][:2])
    options = {**ROLES, "propensity": propensity}
    with pytest.warns(JaxipwWarning, match="2 subjects, picked out by 'rare"):
        fit = jaxipw.fit(data, covariates=["x", "rare"], **options)
    rest = jaxipw.fit(data[~data.rare], covariates=["x"], **options)
    assert_allclose(fit.weights, rest.weights.reindex(data.index, fill_value=1), rtol=1e-7)
    ours, near = fit.cif([1, 2]), rest.cif([1, 2])
    assert_allclose(ours.se, near.se, rtol=0.03)


def test_resamples_that_lose_a_rare_level_are_kept_and_counted():
    data = cohort(300)
    data["rare"] = np.isin(data.index, [*data.index[data.A == 1][:2], data.index[data.A == 0][0]])
    fit = jaxipw.fit(data, covariates=["x", "rare"], **ROLES)
    with pytest.warns(JaxipwWarning, match="They are kept"):
        resampled = fit.bootstrap([2], 300)
    assert resampled.n_failed == 0
    assert np.isfinite(resampled.replicates).all()
    # Either arm's share of the level is missed with probability 1/e or 1/e**2.
    assert 0.35 < resampled.n_at_limit / 300 < 0.55


@pytest.mark.parametrize("x", [1e6 * P.x, 1e-9 * P.x, P.x + 2000, P.x + 1e9])
def test_badly_scaled_covariates(x):
    assert_frame_equal(fit_p(P.assign(x=x)).cif([4.5]), fit_p().cif([4.5]), rtol=1e-9)


def test_collinear_covariates():
    with pytest.warns(JaxipwWarning, match="Dropped 'y'"):
        fit = fit_p(P.assign(y=1 - P.x), covariates=["x", "y"])
    assert_frame_equal(fit.cif([4.5]), fit_p().cif([4.5]))


def test_risk_table_keeps_its_numbers_apart():
    row = one_arm(D).at_risk([2]).iloc[0]
    exactly(row[["at_risk", "weighted", "effective"]], [3, 6, 2])
    exactly(row[["events_1", "events_2", "censored"]], [1, 1, 0])
