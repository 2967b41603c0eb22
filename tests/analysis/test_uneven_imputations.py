"""Pooling imputations that differ in more than a covariate's values."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxipw
from jaxipw import InputError, JaxipwWarning
from jaxipw._util.errors import gathering
from jaxipw.inference import Contrasts, pooled_test
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, cohort, fit, unwarned

DATA = cohort(600)
# The subgroup of every fifth subject is imputed.
FRAMES = [
    DATA.assign(g=np.where(DATA.index % 5, DATA.site % 2, draws))
    for draws in np.random.default_rng(0).integers(0, 2, (4, len(DATA)))
]


def pool(fits):
    with unwarned():
        return jaxipw.pool(fits)


def by_g(data, **options):
    with unwarned():
        return jaxipw.fit_subgroups(data, "g", **ROLES, covariates=["x", "z"], **options)


def words(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize(("count", "df"), [(5, 29), (3, 27)])
def test_a_pooled_test_has_the_degrees_of_freedom_of_li_raghunathan_and_rubin(count, df):
    steps = np.arange(count) - (count - 1) / 2
    steps *= np.sqrt(0.5 / (1 + 1 / count)) / steps.std(ddof=1)  # which makes r = 0.5
    each = [Contrasts(2 + np.full(2, step), np.eye(2), 1.0) for step in steps]
    statistic, _, p_value, _ = pooled_test(each, [None])
    assert_allclose([statistic, p_value], [8 / 1.5, stats.f.sf(4 / 1.5, 2, df)])


@pytest.mark.parametrize("column", ["A", "entry", "site"])
def test_fits_that_differ_only_in_arm_entry_or_cluster_are_not_called_the_same(column):
    options = {"known_weights": "s", "entry": "entry", "cluster": "site"}
    other = DATA.assign(**{column: DATA[column].mask(DATA.index < 30, 0)})
    one, two = fit(DATA, **options), fit(other, **options)
    assert "all the same" not in repr(jaxipw.pool([one, two]))
    assert "all the same" in repr(jaxipw.pool([one, one]))


def test_a_ratio_that_one_imputation_spoils_names_it():
    none = DATA.assign(E=DATA.E.mask((DATA.A == 1) & (DATA.E == 2), 0))
    pooled = jaxipw.pool([fit(DATA), fit(none), fit(DATA)])
    with pytest.warns(JaxipwWarning, match="arm 1 has no such events in imputation 2\\."):
        pooled.hazard_ratio()
    with pytest.warns(JaxipwWarning, match="estimate is 0 there in imputation 2\\."):
        pooled.contrast(2, scale="ratio")
    with pytest.warns(JaxipwWarning, match="arm 1 has no such events\\."):
        jaxipw.pool([fit(none)] * 2).hazard_ratio()


def test_a_level_of_a_later_imputation_is_listed_with_its_variable():
    levels = ["b", "d"], ["a", "b", "c", "d"]
    frames = [DATA.assign(g=np.resize(each, len(DATA))) for each in levels]
    pooled = jaxipw.pool(fit(each, covariates=["x", "g", "z"]) for each in frames)
    table = pooled.baseline().query("arm == 0")
    assert table.variable.tolist() == [*"xggggz"]
    assert table.level.dropna().tolist() == levels[1]
    assert_allclose(table.mean_before[table.variable == "g"].sum(), 1)
    assert pooled.balance().covariate.tolist() == pooled.fits[1].balance().covariate.tolist()


def test_fits_of_different_rows_are_pooled_with_a_note_of_their_sizes(tmp_path):
    fits = [fit(each[each.g == 1]) for each in FRAMES]
    sizes = [each.g.sum() for each in FRAMES]
    note = f"from {min(sizes)} to {max(sizes)} subjects"
    with pytest.warns(JaxipwWarning, match=note):
        pooled = jaxipw.pool(fits)
    assert note in words(pooled)
    for table in lambda x: x.contrast(2), lambda x: x.coefficients():
        each = [table(one) for one in fits]
        within = np.mean([x.se**2 for x in each], axis=0)
        between = 1.25 * np.var([x.estimate for x in each], axis=0, ddof=1)
        assert_allclose(table(pooled).se ** 2, within + between)
    means = [one.baseline(DATA[["s"]]).mean_after for one in fits]
    assert_allclose(pooled.baseline(DATA[["s"]]).mean_after, np.mean(means, axis=0))
    text = pooled.report(tmp_path / "r.html", [2]).read_text()
    assert f"on average ({min(sizes)} to {max(sizes)} in an imputation)" in text


def test_knots_that_move_with_the_rows_are_noticed():
    fits = [fit(each[each.g == 1], covariates="bs(x, df=4)") for each in FRAMES]
    with pytest.raises(InputError, match="knots move"):
        pool(fits).coefficients()


def test_subgroups_are_pooled_each_as_it_would_be_alone():
    groups = [by_g(each) for each in FRAMES]
    with pytest.warns(JaxipwWarning, match="In subgroup [01]: The imputations have from"):
        pooled = pickle.loads(pickle.dumps(jaxipw.pool(groups)))
    alone = pool(each.fits[1] for each in groups)
    tables = "cif", "contrast", "at_risk", "hazard_ratio", "test", "balance", "coefficients"
    for name in tables:
        times = [2] * (name in tables[:3])
        ours, expected = getattr(pooled, name)(*times), getattr(alone, name)(*times)
        assert_frame_equal(ours[ours.subgroup == 1].iloc[:, 1:].reset_index(drop=True), expected)
    assert repr(pooled.fits[1]) == repr(alone)
    assert "In subgroup 1: The imputations have from" in words(pooled)


def test_the_test_of_interaction_is_pooled():
    groups = [by_g(each) for each in FRAMES]
    tables = [each.contrast(2).query("cause == 1") for each in groups]
    gaps = np.array([np.diff(each.estimate) for each in tables])
    within, between = np.mean([np.sum(each.se**2) for each in tables]), 1.25 * gaps.var(ddof=1)
    statistic, df = gaps.mean() ** 2 / (within + between), 3 * (1 + within / between) ** 2
    found = pool(groups).interaction(2).iloc[0]
    assert_allclose([found.statistic, found.p_value], [statistic, stats.f.sf(statistic, 1, df)])
    spanning = by_g(FRAMES[0], cluster="site")
    copies = pool([spanning] * 2).interaction(2)
    assert_frame_equal(copies.drop(columns="missing_information"), spanning.interaction(2))


def test_pooled_subgroups_have_figures_and_a_report(tmp_path):
    pyplot.switch_backend("agg")
    pooled = pool(map(by_g, FRAMES[:2]))
    text = pooled.report(tmp_path / "r.html", [2], data=[x[["s"]] for x in FRAMES[:2]]).read_text()
    assert "each of 2 imputed data sets" in text
    assert "The difference in risk in each subgroup" in text
    assert "no value of g" not in text
    assert len(pooled.plot_forest(of="cause-specific")) == 2
    pyplot.close()


def test_a_subgroup_without_a_fit_in_some_imputation_is_left_out():
    rare = FRAMES[1].assign(g=FRAMES[1].g.mask(DATA.index < 80, 2))
    groups = by_g(FRAMES[0]), by_g(rare)
    with gathering() as messages:
        pooled = jaxipw.pool(groups)
    assert pooled.failures == {2: "It has no fit in imputation 1. Nobody is in it."}
    assert f"Subgroup 2 is left out: {pooled.failures[2]}" in messages
    assert list(pooled.fits) == [0, 1]


def test_subgroups_are_not_pooled_with_anything_else():
    groups = by_g(FRAMES[0])
    with pytest.raises(InputError, match="the column of subgroups \\('g' against None\\)"):
        jaxipw.pool([groups, fit(DATA)])
    original = by_g(FRAMES[0].assign(g=FRAMES[0].g.where(DATA.index % 5 > 0)), missing="drop")
    with pytest.raises(InputError, match="incomplete original"):
        jaxipw.pool([original, groups])
    with pytest.raises(InputError, match="of type PooledSubgroups"):
        jaxipw.pool([pool([groups] * 2)] * 2)
