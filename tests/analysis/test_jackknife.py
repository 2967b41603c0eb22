"""The jackknife, against leaving each unit out of the data frame and fitting again."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxipw
from jaxipw import EstimationError, InputError, JaxipwWarning
from jaxipw.simulation import DESIGNS
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, TIMES, cohort, fit, fit_states, histories, unwarned

DATA = cohort(400).assign(site=lambda data: "site " + (data.site % 9).astype(str))


def by_hand(estimates, data, unit):
    with unwarned():
        each = np.array([estimates(data[data[unit] != left]) for left in data[unit].unique()])
    return np.sqrt((len(each) - 1) * each.var(axis=0))


@pytest.fixture(scope="module")
def clustered():
    return fit(DATA, cluster="site", method="aalen-johansen")


@pytest.mark.parametrize(
    "options",
    [
        {"sampling_weights": "s", "entry": "entry", "estimand": "att"},
        {"method": "doubly-robust", "outcome": "x", "censoring": "x"},
    ],
    ids=["weighted", "doubly robust"],
)
def test_errors_are_those_of_refitting_without_each_cluster(options):
    def table(data, variance="naive"):
        return fit(data, cluster="site", **options).contrast(TIMES, variance=variance)

    data = DATA.assign(s=DATA.s * (DATA.site != "site 4"))
    expected = by_hand(
        lambda data: table(data).estimate, data[data.s > 0] if "entry" in options else data, "site"
    )
    assert_allclose(table(data, "jackknife").se, expected, rtol=1e-7)


def test_a_subject_leaves_with_all_of_their_stays():
    data = histories(40, seed=1)
    expected = by_hand(lambda data: fit_states(data).occupation([9]).estimate, data, "id")
    assert_allclose(fit_states(data).occupation([9], variance="jackknife").se, expected, rtol=1e-7)


def test_limits_tests_and_bands_are_students(clustered):
    table = clustered.contrast([2, 3], "time_lost", variance="jackknife", band=True)
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, 8) * table.se)
    assert_allclose(table.p_value, 2 * stats.t.sf(abs(table.estimate / table.se), 8))
    assert_allclose(clustered.test("cif", 3, variance="jackknife").p_value, table.p_value[1::2])
    assert ((table.band_upper - table.estimate) / table.se).between(2.31, 2.76).all()  # Bonferroni


def test_one_set_of_refits_serves_every_table_and_figure(clustered, monkeypatch):
    table = clustered.cif(TIMES, variance="jackknife")
    monkeypatch.setattr("jaxipw.analysis.variance._resampled._refit", None)
    own = clustered.estimate(jaxipw.core.cif, TIMES, variance="jackknife")
    assert_allclose(own.se, table.se, rtol=1e-8)
    influence = clustered.influence(TIMES, variance="jackknife").groupby(DATA.site).sum()
    assert_allclose(np.linalg.norm(influence, axis=0), table.se)
    total = clustered.separable_effects(TIMES, variance="jackknife").query("effect == 'total'")
    assert_allclose(total.se, clustered.contrast(TIMES, variance="jackknife").se)
    assert len(clustered.plot(TIMES, variance="jackknife")) == 2
    plt.close("all")
    whole = clustered.cif(np.linspace(0.5, 4, 40), variance="jackknife", band=True)
    monkeypatch.setattr("jaxipw.analysis.variance._resampled._NUMBERS_AT_ONCE", 16 * 4 * 2000)
    parts = clustered.cif(np.linspace(0.5, 4, 40), variance="jackknife", band=True)
    assert_frame_equal(parts, whole, rtol=1e-10)


def test_a_refit_that_fails_is_reported_with_its_unit():
    alone = DATA.assign(site=DATA.site.where(DATA.A == 0, "the only treated one"))
    with pytest.warns(JaxipwWarning, match="1 of 10 refits.*cluster 'the only treated one'"):
        fit(alone, cluster="site").cif(TIMES, variance="jackknife")
    with pytest.raises(EstimationError, match=r"2 of 2 refits.*Too few"):
        fit(DATA.assign(site=DATA.A), cluster="site").cif(TIMES, variance="jackknife")


def test_many_units_are_left_out_in_seeded_groups(monkeypatch):
    result = fit(DATA, method="aalen-johansen")
    each = result.cif(TIMES, variance="jackknife").se
    monkeypatch.setattr("jaxipw.analysis.variance._resampled.MOST_UNITS", 399)
    monkeypatch.setattr("jaxipw.analysis.variance._resampled.GROUPS", 150)
    with pytest.warns(JaxipwWarning, match="150 random groups"):
        first, again, other = (
            result.cif(TIMES, variance="jackknife", seed=k).se for k in (0, 0, 1)
        )
    assert first.equals(again)
    assert not first.equals(other)
    assert_allclose(first, each, rtol=0.2)
    with unwarned(), pytest.raises(InputError, match="no influence of each subject"):
        result.influence(TIMES, variance="jackknife")


@pytest.mark.slow
def test_simulate_scores_the_jackknife_of_fit():
    def design(key, n):
        return DESIGNS["paper"](key, n)._replace(cluster=jax.random.randint(key, (n,), 0, 11))

    options = {"n": 150, "replicates": 2, "times": [1, 4], "truth": np.zeros((2, 2, 2))}
    with jax.enable_x64(True), unwarned():
        found = jaxipw.simulate(design, procedures="jackknife", **options).estimates()
        drawn = design(jax.random.split(jax.random.fold_in(jax.random.key(0), 1))[0], 150)
        columns = {"T": drawn.time, "E": drawn.status, "A": drawn.arm, "site": drawn.cluster}
        frame = pd.DataFrame(drawn.covariates, columns=list("xyz")).assign(**columns)
        result = jaxipw.fit(frame, **ROLES, covariates=list("xyz"), cluster="site")
        expected = result.cif([1, 4], variance="jackknife")
    assert_allclose(found.query("replicate == 1")[list(expected)], expected, rtol=1e-7)


def test_the_summary_advises_it_where_it_is_needed(clustered):
    assert "9 clusters" in " ".join(clustered._summary().notes[-1].split())
    assert 'variance="jackknife"' in repr(fit(cohort(120)))
    assert "jackknife" not in repr(fit(cohort(2000)))
