import numpy as np
import pytest
from scipy import stats

from jaxipw import InputError, JaxipwWarning
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import cohort, fit, unwarned

DATA = cohort(300, arms=3)
GRID = np.linspace(0, 3, 13)


@pytest.fixture(scope="module")
def result():
    return fit(DATA, cluster="site", sampling_weights="s")


def test_band_width_is_the_quantile_of_the_largest_deviation(result):
    table = result.contrast(GRID, band=True, transform="plain")
    table = table.query("arm == 2 and cause == 1 and time > 0")
    influence = result.influence(GRID[1:]).groupby(DATA.site).sum()
    difference = (influence[2][1] - influence[0][1]).to_numpy()
    noise = np.random.default_rng(0).normal(size=(100_000, len(difference)))
    expected = np.quantile(np.abs(noise @ difference / table.se.to_numpy()).max(axis=1), 0.95)
    assert expected > 2.4
    # Three standard errors of a quantile of 2,000 draws.
    assert_allclose((table.band_upper - table.estimate) / table.se, expected, atol=0.12)


def test_bands_are_seeded_and_hold_the_intervals(result):
    table = result.cif(GRID, band=True)
    assert_frame_equal(table, result.cif(GRID, band=True))
    assert not table.band_upper.equals(result.cif(GRID, band=True, seed=1).band_upper)
    assert (table.band_lower <= table.lower).all()
    assert (table.upper <= table.band_upper).all()


def log_rank_numerator(data, cause):
    weight = fit(data, cluster="site", sampling_weights="s").weights.to_numpy()
    in_arm = weight[:, None] * np.eye(3)[data.A]
    failed, time = (cause == data.E).to_numpy(), data["T"].to_numpy()
    at_risk = (time[None] >= time[failed, None]) @ in_arm
    return (in_arm[failed].sum(0) - weight[failed] @ (at_risk / at_risk.sum(1, keepdims=True)))[1:]


def test_log_rank_allows_for_the_propensity_model_and_the_clusters(result):
    def nudged(site, factor):
        return log_rank_numerator(DATA.assign(s=DATA.s * np.where(DATA.site == site, factor, 1)), 2)

    influence = np.array(
        [(nudged(g, 1.0001) - nudged(g, 0.9999)) / 2e-4 for g in DATA.site.unique()]
    )
    numerator = log_rank_numerator(DATA, 2)
    statistic = numerator @ np.linalg.solve(influence.T @ influence, numerator)
    table = result.test()
    assert list(table) == ["cause", "statistic", "df", "p_value"]
    assert_allclose(table.iloc[1], [2, statistic, 2, stats.chi2.sf(statistic, 2)], rtol=1e-6)


def test_area_test_of_two_arms_is_the_contrast_of_time_lost():
    data = cohort(300)
    two = fit(data)
    assert_allclose(two.test("cif", horizon=3).p_value, two.contrast([3], of="time_lost").p_value)
    shortest = data.groupby("A")["T"].max().min()
    with unwarned():
        assert_frame_equal(two.test(of="cif"), two.test(of="cif", horizon=shortest))
    with pytest.warns(JaxipwWarning, match="test is NaN for cause 1, 2"):
        assert two.test("cif", horizon=1e-3).p_value.isna().all()


def test_horizons_that_make_no_sense():
    censored_last = fit(DATA.assign(E=DATA.E.where(DATA["T"] < 5, 0)))
    with pytest.raises(InputError, match="past the end of follow-up"):
        censored_last.test("cif", horizon=1000)
    with pytest.raises(InputError, match="horizon is for"):
        censored_last.test("hazard", horizon=1)
