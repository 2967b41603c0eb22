"""Quantiles, E-values, and contrasts against any arm."""

import numpy as np
import pandas as pd
import pytest

import jaxipw
from tests.checks import assert_allclose, assert_array_equal, assert_frame_equal
from tests.cohorts import TIMES, cohort, fit, unwarned


def test_a_share_that_is_reached_exactly_counts():
    data = pd.DataFrame({"T": np.tile(np.arange(1.0, 11), 2), "E": 1, "A": np.repeat([0, 1], 10)})
    result = fit(
        data, covariates=None, propensity="constant", method="aalen-johansen", censored=None
    )
    for of in ("cif", "survival"):
        assert list(result.quantile(np.arange(1, 10) / 10, of).estimate) == [*range(1, 10)] * 2


def test_limits_are_where_the_curves_limits_arrive_and_nan_is_not_reached():
    result = fit(cohort(300), method="aalen-johansen")
    with unwarned():
        curves = result.cif(level=0.9)
    table = result.quantile([0.3, 0.05, 0.95], level=0.9)
    assert list(table) == ["arm", "cause", "probability", "estimate", "lower", "upper"]
    for row in table.itertuples():
        own = curves[(curves.arm == row.arm) & (curves.cause == row.cause)]
        firsts = [own.time[own[x] >= row.probability].min() for x in ("estimate", "upper", "lower")]
        assert_array_equal([row.estimate, row.lower, row.upper], firsts, equal_nan=True)
    assert list(table.estimate.isna()) == [False, False, True] * 4


@pytest.mark.parametrize("probabilities", [0, 1, 50, [], "0.5", [0.5, np.nan], None, True])
def test_what_is_no_share_is_refused(probabilities):
    with pytest.raises(jaxipw.InputError, match="probabilit"):
        fit(cohort()).quantile(probabilities)


def test_e_values_follow_the_ratio_and_its_nearer_limit():
    result = fit(cohort(600).assign(T=lambda d: d["T"] * (1 + d.A * (d.E == 1))))
    table, mirrored = result.e_value(TIMES), result.e_value(TIMES, reference=1)
    assert_frame_equal(table.iloc[:, :-2], result.contrast(TIMES, scale="ratio"))
    # Two associations of that size bias a ratio by just the factor that was seen.
    assert_allclose(table.e_value**2 / (2 * table.e_value - 1), np.exp(abs(np.log(table.estimate))))
    holds_one = (table.lower < 1) & (table.upper > 1)
    assert 0 < holds_one.sum() < len(table)
    limit = table.e_value_limit
    assert_allclose(limit**2 / (2 * limit - 1), np.where(holds_one, 1, 1 / table.upper))
    assert_allclose(mirrored.iloc[:, -2:], table.iloc[:, -2:])
    with pytest.raises(jaxipw.InputError, match="no risk"):
        result.e_value(TIMES, of="time_lost")


MANY = np.linspace(0.8, 2, 20)


@pytest.mark.parametrize(
    ("options", "times", "keywords"),
    [
        ({}, MANY, {"scale": "ratio"}),
        ({}, TIMES, {"of": "cumulative_hazard", "variance": "martingale"}),
        ({"cluster": "site"}, MANY, {}),
        ({"cluster": "site"}, [1.0], {}),
        ({"cluster": "site"}, MANY[:9], {"of": "time_lost"}),
        ({"cluster": "site"}, TIMES, {"variance": "jackknife", "band": True}),
    ],
    ids=["swept", "martingale", "chained", "by cell", "by cluster", "jackknife"],
)
def test_any_reference_gives_the_table_of_a_fit_with_that_reference(options, times, keywords):
    data = cohort(300, arms=3)
    table = fit(data, **options).contrast(times, reference=1, **keywords)
    expected = fit(data, reference=1, **options).contrast(times, **keywords)
    assert_frame_equal(table, expected, rtol=1e-6)


def test_so_does_a_bootstrap():
    data = cohort(300, arms=3)
    usual, other = (fit(data, reference=k).bootstrap([2.0], 50) for k in (0, 2))
    for keywords in ({"band": True}, {"interval": "percentile", "scale": "ratio"}):
        table = usual.contrast(reference=2, **keywords)
        assert_frame_equal(table, other.contrast(**keywords), rtol=1e-6)


def test_the_reverse_contrast_keeps_the_estimand_and_mirrors_the_band():
    result = fit(cohort(300), estimand="att")
    forth, back = (result.contrast(TIMES, reference=k, band=True) for k in (0, "1"))
    assert (back.arm[0], back.reference[0]) == (0, 1)
    ends = ["estimate", "lower", "band_lower"], ["estimate", "upper", "band_upper"]
    assert_allclose(back[ends[0]], -forth[ends[1]])
