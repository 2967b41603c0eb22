"""Pooling imputations. Its parity with R is in `test_against_r.py`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxipw
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import TIMES, cohort, fit, fit_states, histories, unwarned

POOLING = ["df", "missing_information"]


def imputations(data, count=4):
    random = np.random.default_rng(1)
    noise = random.normal(size=(count, len(data)))
    return [data.assign(x=np.where(data.index % 2, data.x, each)) for each in noise]


@pytest.fixture(scope="module")
def frames():
    return imputations(cohort(600))


@pytest.fixture(scope="module")
def pooled(frames):
    return jaxipw.pool(map(fit, frames))


@pytest.mark.parametrize(
    "table",
    [
        lambda x: x.cif([0, 0.05, *TIMES, 50]),  # with no events, with few, and past the end
        lambda x: x.survival(TIMES, transform="logit"),
        lambda x: x.contrast([0.05, *TIMES], scale="ratio", reference=1),
        lambda x: x.e_value(TIMES),
        lambda x: x.hazard_ratio(),
        lambda x: x.quantile([0.2, 0.4]),
        lambda x: x.separable_effects(TIMES[1:]),
        lambda x: x.test(),
        lambda x: x.coefficients(),
        lambda x: x.baseline(),
        lambda x: x.at_risk(TIMES),
    ],
)
def test_copies_of_a_fit_pool_to_that_fit(table):
    one = fit(cohort(300))
    with unwarned():
        expected, found = table(one), table(jaxipw.pool([one] * 3))
    assert_frame_equal(found[expected.columns], expected, rtol=1e-6, equal_nan=True)
    assert not np.nansum(found.get("missing_information", 0))


def test_a_difference_follows_rubins_rules(pooled):
    each = [one.contrast(2.0) for one in pooled.fits]
    within = np.mean([x.se**2 for x in each], axis=0)
    between = 1.25 * np.var([x.estimate for x in each], axis=0, ddof=1)
    table = pooled.contrast(2.0)
    assert list(table)[-2:] == POOLING
    assert_allclose(table.se**2, within + between)
    assert_allclose(table.df, 3 * (1 + within / between) ** 2)


def test_with_two_arms_the_test_of_areas_is_that_of_their_difference(pooled):
    test, contrast = pooled.test("cif", 2.0), pooled.contrast(2.0, of="time_lost")
    assert_allclose(test[["p_value", POOLING[1]]], contrast[["p_value", POOLING[1]]])


def test_your_own_estimate_is_pooled_as_ours_is(pooled):
    own = pooled.estimate(jaxipw.core.cif, np.array([2.0]), transform="cloglog")
    assert_allclose(own.iloc[:, 2:], pooled.cif(2.0).iloc[:, 3:])


def test_the_jackknifes_degrees_of_freedom_cap_the_pooled_ones():
    fits = [fit(x, cluster="site") for x in imputations(cohort(300, arms=3), 2)]
    assert jaxipw.pool(fits).contrast(TIMES, variance="jackknife").df.between(1, 24).all()


def test_descriptions_are_averaged_even_if_a_level_is_not_always_drawn(frames, pooled):
    assert_allclose(
        pooled.balance().smd_after, np.mean([x.balance().smd_after for x in pooled.fits], 0)
    )
    more = [
        pd.DataFrame({"g": np.where(x.site < k, "rare", "usual")}) for k, x in enumerate(frames)
    ]
    table = pooled.baseline(more).query("variable == 'g'")
    assert_allclose(table.groupby("arm").mean_after.sum(), 1)
    gaps = [x[["s"]].where((x.index >= k)[:, None]) for k, x in enumerate(frames)]
    assert_allclose(pooled.baseline(gaps)[:4].mean_after, pooled.baseline().mean_after)
    with pytest.raises(jaxipw.InputError, match="'g', 's' is not in every"):
        pooled.baseline([*gaps[:3], *more[3:]])


def test_coefficients_are_pooled_only_on_one_basis(frames):
    assert len(jaxipw.pool(fit(x, covariates="x + I(x**2)") for x in frames).coefficients()) == 3
    with pytest.raises(jaxipw.InputError, match="knots move"):
        jaxipw.pool(fit(x, covariates="bs(x, df=4)") for x in frames).coefficients()


def test_states_are_pooled_too():
    stays = histories(50)
    fits = [fit_states(stays.assign(x=stays.x + k * stays.s)) for k in range(3)]
    table = jaxipw.pool(fits).contrast([12])
    assert_allclose(table.estimate, np.mean([x.contrast([12]).estimate for x in fits], axis=0))
    pyplot.switch_backend("agg")
    panels = jaxipw.pool(fits).plot(of="cumulative_hazard")
    pyplot.close()
    assert len(panels) == 3


def test_it_survives_pickling_and_says_what_it_is(pooled):
    assert "Imputations  4" in repr(pickle.loads(pickle.dumps(pooled)))


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (None, {"estimand": "att"}, "the estimand \\('ate' against 'att'\\)"),
        (None, {"reference": 1}, "the reference arm"),
        (None, {"method": "aalen-johansen"}, "the method"),
        (None, {"propensity": "probit"}, "the propensity model"),
        (None, {"truncate": 0.1}, "truncate"),
        (None, {"covariates": ["x"]}, "terms of covariates \\(x \\+ z against x\\)"),
        (None, {"cluster": "site"}, "the cluster column"),
        (lambda d: d.assign(x=d.x.mask(d.site == 0)), {"missing": "drop"}, "incomplete original"),
        (lambda d: d.assign(E=d.E.clip(0, 1)), {}, "their causes"),
        (lambda d: d.assign(T=d["T"] * 365.25), {}, "nearly all their times"),
    ],
)
def test_fits_that_differ_are_refused_with_the_difference(frames, edit, options, message):
    odd = fit(edit(frames[2]) if edit else frames[2], **options)
    with pytest.raises(jaxipw.InputError, match=f"Fits 1 and 3 .*{message}"):
        jaxipw.pool([fit(frames[0]), fit(frames[1]), odd])


def test_imputed_times_are_pooled_with_a_warning(frames):
    moved = frames[1].assign(T=frames[1]["T"] + 0.005 * (frames[1].site == 0))
    with pytest.warns(jaxipw.JaxipwWarning, match="differ in their follow-up times"):
        pooled = jaxipw.pool([fit(frames[0]), fit(moved)])
    assert set(pooled.at_risk().time) == {t for x in pooled.fits for t in x.at_risk().time}


def test_anything_else_is_refused(frames, pooled):
    for fits in ([], pooled.fits[0], pooled.fits[:1], frames, [pooled, pooled], None):
        with pytest.raises(jaxipw.InputError, match="pool"):
            jaxipw.pool(fits)
    with pytest.raises(jaxipw.InputError, match="pointwise"):
        pooled.cif(TIMES, band=True)
