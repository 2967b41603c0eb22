"""Limits and p-values where an arm has few events, or none."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxipw.inference._tests import UnderNull, _larger, of_time_lost
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import cohort, fit, fit_states, unwarned

LIMITS = ["lower", "upper"]
NONE_IN_20 = 1 - 0.025 ** (1 / 20)


def trial(*arms):
    """Each arm is its size, and its number of events, one a day. The rest are censored at 60."""
    frames = [
        pd.DataFrame({"T": np.arange(1, n + 1), "A": arm}).assign(
            E=lambda d, k=k: 1 * (d["T"] <= k)
        )
        for arm, (n, k) in enumerate(arms)
    ]
    data = pd.concat(frames, ignore_index=True)
    return data.assign(T=data["T"].where(data.E > 0, 60))


def unadjusted(data, **options):
    return fit(data, covariates=None, propensity="constant", method="aalen-johansen", **options)


def p_values(result):
    tables = result.test(), result.test("cif"), result.contrast([55])
    return np.array([table.p_value[0] for table in tables])


@pytest.fixture(scope="module")
def safety():
    return unadjusted(trial((1000, 50), (20, 0)))


@pytest.fixture(scope="module")
def confounded():
    return fit(cohort(150), method="aalen-johansen")


def test_no_events_in_a_small_arm_prove_nothing(safety):
    assert p_values(safety).min() > 0.3
    assert safety.test().p_value[0] == pytest.approx(0.31, abs=0.005)
    assert_allclose(safety.cif([55]).loc[1, ["estimate", "se", *LIMITS]], [0, 0, 0, NONE_IN_20])


def test_no_events_in_a_large_arm_show_a_real_effect():
    assert p_values(unadjusted(trial((200, 50), (200, 0)))).max() < 0.001


def test_every_quantity_allows_for_an_event_that_was_not_seen(safety):
    assert_allclose(safety.survival([55]).loc[1, LIMITS], [1 - NONE_IN_20, 1])
    assert_allclose(safety.time_lost([55]).loc[1, LIMITS], [0, 55 * NONE_IN_20])
    assert_allclose(safety.cumulative_hazard([55]).loc[1, LIMITS], [0, -np.log(0.025) / 20])
    band = safety.cif([10, 30, 55], band=True).query("arm == 1")
    assert (band.band_upper >= band.upper).all()
    assert safety.contrast([10, 30, 55], band=True).band_upper.min() > 0.1


@pytest.mark.parametrize("interval", ["normal", "percentile"])
def test_the_bootstrap_does_too(safety, interval):
    resampled = safety.bootstrap([55], 40)
    assert_allclose(resampled.cif(interval=interval).loc[1, LIMITS], [0, NONE_IN_20])
    assert resampled.contrast(interval=interval).p_value[0] > 0.3


def test_states_do_too():
    stays = trial((1000, 50), (20, 0)).reset_index(names="id")
    stays = stays.assign(start=0, stop=stays["T"], state="well", to=np.where(stays.E, "ill", "no"))
    result = fit_states(stays, covariates=None, propensity="constant", censored="no")
    treated = result.occupation([55]).query("arm == 1")
    assert_allclose(treated[LIMITS], [[1 - NONE_IN_20, 1], [0, NONE_IN_20]])
    assert result.contrast([55]).p_value.min() > 0.3
    assert_allclose(result.cumulative_hazard([55]).upper[1], -np.log(0.025) / 20)


def test_plain_keeps_the_textbook_interval(safety):
    assert_allclose(safety.cif([55], transform="plain").loc[1, LIMITS], [0, 0])
    assert safety.contrast([55], transform="plain").p_value[0] < 1e-12


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_equal_weights_give_the_exact_binomial_limits_below_20_events(level):
    table = unadjusted(trial((45, 30), (20, 0))).cif(np.arange(1, 21), level=level)[:20]
    exact = [stats.binomtest(k, 45).proportion_ci(level) for k in range(1, 20)]
    assert_allclose(table[LIMITS][:19], exact, rtol=1e-9)
    cloglog = np.log(-np.log1p(-table.iloc[19][["estimate", *LIMITS]]))
    assert_allclose(cloglog.lower + cloglog.upper, 2 * cloglog.estimate)


def test_the_censored_are_not_followed_but_those_with_another_cause_are():
    data = trial((1000, 50), (40, 0))
    treated = data.index[data.A == 1]
    data.loc[treated[:20], "T"] = 5
    data.loc[treated[20:30], ["T", "E"]] = 9, 2
    upper = unadjusted(data).cif([4, 55]).query("arm == 1 and cause == 1").upper
    assert_allclose(upper, [1 - 0.025 ** (1 / 40), NONE_IN_20])


def test_unequal_weights_count_by_their_effective_size():
    data = trial((1000, 50), (20, 0)).assign(w=lambda d: 1 + d.index % 4)
    weight = data.w[data.A == 1]
    upper = fit(data, covariates=None, known_weights="w").cif([55]).upper[1]
    assert_allclose(upper, 1 - 0.025 ** (weight @ weight / weight.sum() ** 2))


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_p_values_agree_with_the_intervals(scale, null):
    result = unadjusted(trial((300, 50), (200, 9), (50, 19)))
    for row in result.contrast([25], scale=scale).itertuples():
        touching = result.contrast([25], scale=scale, level=1 - row.p_value).iloc[row.Index]
        assert min(abs(touching.lower - null), abs(touching.upper - null)) < 1e-7


def test_a_difference_adds_the_arms_margins_in_squares():
    result = unadjusted(trial((100, 8), (50, 2)))
    control, treated = result.cif([55]).itertuples()
    below = np.hypot(treated.estimate - treated.lower, control.upper - control.estimate)
    above = np.hypot(treated.upper - treated.estimate, control.estimate - control.lower)
    assert_allclose(result.contrast([55]).loc[0, LIMITS], [-0.04 - below, -0.04 + above])


def test_separable_effects_widen_as_the_contrast_does(confounded):
    effects, contrast = confounded.separable_effects([0.3, 1]), confounded.contrast([0.3, 1])
    columns = [*LIMITS, "p_value"]
    assert_allclose(effects.query("effect == 'total'")[columns], contrast[columns], rtol=1e-6)
    data = trial((1000, 50), (20, 0))
    data.loc[data.index[data.E == 0][::2], ["T", "E"]] = 52, 2
    assert unadjusted(data).separable_effects([55]).p_value.min() > 0.3


def test_estimates_and_errors_do_not_change_nor_limits_of_many_events(confounded):
    with unwarned():
        ours, plain = (confounded.contrast(transform=name) for name in (None, "plain"))
    counts = confounded.at_risk().groupby("time")[["events_1", "events_2"]].min()
    many = counts.to_numpy().T.ravel() >= 20
    assert 0 < many.sum() < len(many)
    assert_frame_equal(ours[many], plain[many])
    assert_frame_equal(ours[["estimate", "se"]], plain[["estimate", "se"]])
    assert (ours.upper - ours.lower)[~many].min() > 0


def test_the_null_variance_of_time_lost_is_that_of_a_subjects_loss():
    time, own, other = np.array([1.0, 2, 4]), np.array([0.1, 0.3, 0.2]), np.array([0.2, 0, 0.5])
    reached = np.append(1, np.cumprod(1 - own - other))[:-1]
    at_risk = 50 * reached[None]
    pooled = UnderNull(time, own, own + other, at_risk, at_risk)
    chance, loss = reached * own, 5 - time
    assert_allclose(of_time_lost(pooled, 5.0), (chance @ loss**2 - (chance @ loss) ** 2) / 50)


def test_the_larger_of_two_covariances_is_taken_along_each_axis():
    axes = np.array([[1.0, 2], [0, 3]])
    first, second, both = (axes @ np.diag(d) @ axes.T for d in ([4, 0], [1, 2], [4, 2]))
    assert_allclose(_larger(first, second), both)


def test_a_limit_leaves_room_for_the_other_causes():
    """Of 100, 58 have cause 1 and 7 have cause 2. Then all are censored but one."""
    arm = pd.DataFrame({"T": np.arange(1, 101), "E": [1] * 58 + [2] * 7 + [0] * 35})
    result = unadjusted(pd.concat([arm.assign(A=0), arm.assign(A=1)], ignore_index=True))
    for table, ceiling in (result.cif(100), 1), (result.time_lost(100), 100):
        assert_allclose(table.upper[1], ceiling - table.lower[0])
    assert_allclose(result.cif(100).estimate[:2], [0.58, 0.07])
    assert 0.07 < result.contrast(100).upper[1] < 1 - 0.47 - 0.07
