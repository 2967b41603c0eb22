"""Subgroups, and the test of interaction."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxipw
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, TIMES, cohort, fit, se_by_nudging, unwarned


def subgroups(data, by="g", **options):
    return jaxipw.fit_subgroups(data, by, **ROLES | {"covariates": ["x", "z"]} | options)


@pytest.fixture(scope="module")
def data():
    return cohort(900).assign(g=np.tile(["b", "a", "c"], 300))


def test_it_takes_every_keyword_of_fit():
    own, usual = (dict(inspect.signature(x).parameters) for x in (jaxipw.fit_subgroups, jaxipw.fit))
    assert {name: each for name, each in own.items() if name != "by"} == usual


def test_each_subgroup_has_the_tables_of_its_own_fit(data):
    groups = subgroups(pl.DataFrame(data.to_dict("list")), estimand="att")
    alone = {label: fit(rows, estimand="att") for label, rows in data.groupby("g")}
    for table in (
        lambda x, _: x.contrast(iter(TIMES)),
        lambda x, _: x.hazard_ratio(),
        lambda x, rows: x.baseline({"s": rows.s.to_numpy()}),
    ):
        each = {label: table(one, data[data.g == label]) for label, one in alone.items()}
        expected = pd.concat(each, names=["subgroup"]).reset_index(0).reset_index(drop=True)
        assert_frame_equal(table(groups, data), expected)
    assert list(groups.fits) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("of", "scale"), [("cif", None), ("cif", "ratio"), ("cause-specific", None)]
)
def test_for_independent_subgroups_the_test_is_cochrans(data, of, scale):
    groups, time = subgroups(data), 2.0 if of == "cif" else None
    table = groups.contrast(time, scale=scale or "difference") if time else groups.hazard_ratio()
    if scale or not time:
        table = table.assign(estimate=np.log(table.estimate), se=table.se / table.estimate)
    expected = [
        np.sum((x.estimate - np.average(x.estimate, weights=x.se**-2)) ** 2 / x.se**2)
        for _, x in table.groupby("cause")
    ]
    test = groups.interaction(time, of, scale)
    assert list(test) == ["cause", *["time"] * bool(time), "statistic", "df", "p_value"]
    assert_allclose(test[["statistic", "df"]].T, [expected, [2, 2]])
    assert_allclose(test.p_value, np.exp(-test.statistic / 2))


def test_clusters_that_span_subgroups_are_allowed_for(data):
    two = data[data.g != "c"].query("g == 'a' or site > 3")
    options = {"cluster": "site", "sampling_weights": "s"}

    def gap(data):
        return np.subtract(
            *subgroups(data, **options).contrast(2.0).estimate.to_numpy().reshape(2, 2)
        )

    with unwarned():
        expected = (gap(two) / se_by_nudging(gap, two, "site")) ** 2
        assert_allclose(subgroups(two, **options).interaction(2.0).statistic, expected, rtol=1e-5)


def test_an_arm_without_events_does_not_make_its_subgroup_stand_out(data):
    few = pd.concat([data.assign(g="many"), data[:16].assign(g="few")], ignore_index=True)
    few.loc[(few.g == "few") & (few.E == 2), "E"] = 0
    few.loc[(few.g == "many") & (few.A == 0) & (few.E == 1) & (few.site < 12), "E"] = 2
    with unwarned():
        groups = subgroups(few, covariates=None, propensity="constant")
        table = groups.contrast(2.0).query("cause == 2")
    assert np.diff(table.estimate) ** 2 / np.sum(table.se**2) > 10
    assert table.estimate.iloc[0] == 0  # a cause that it never had is still in its tables
    with pytest.warns(jaxipw.JaxipwWarning, match="subgroup 'few' an arm has under 5 events"):
        assert groups.interaction(2.0).p_value[1] > 0.3


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        ({"A": 0}, "only one arm"),
        ({"A": 1}, "reference arm"),
        ({"E": 0}, "Nobody in it has an event"),
        ({"x": lambda d: d.A + 0.01 * d.s}, "separat"),
    ],
)
def test_a_subgroup_that_cannot_be_fitted_is_named_and_costs_no_other(data, edit, reason):
    spoilt = pd.concat([data[data.g != "a"], data[data.g == "a"].assign(**edit)])
    with pytest.warns(jaxipw.JaxipwWarning, match=f"Subgroup 'a' is left out: .*{reason}"):
        groups = subgroups(spoilt)
    assert list(groups.failures) == ["a"]
    assert "Subgroup 'a' is left out" in repr(groups)
    expected = subgroups(data).cif(TIMES).query("subgroup != 'a'").reset_index(drop=True)
    assert_frame_equal(groups.cif(TIMES), expected)
    assert list(groups.interaction(2.0).df) == [1, 1]


def test_a_subgroup_may_lack_censoring_an_arm_or_follow_up():
    data = cohort(900, arms=3).assign(g=np.tile([1, 2, 3], 300))
    data = data[(data.g > 1) | (data.A < 2)].assign(E=lambda d: d.E.map(dict(enumerate("nab"))))
    data = data[(data.g != 2) | (data.E != "n")]
    late = (data.g == 3) & (data["T"] > 2.5)
    data.loc[late, ["T", "E"]] = 2.5, "n"
    with pytest.warns(jaxipw.JaxipwWarning, match="In subgroup 1: Nobody is in arm 2"):
        groups = subgroups(data, censored="n")
    with pytest.warns(jaxipw.JaxipwWarning, match="Subgroup 3 lacks some contrasts"):
        assert list(groups.interaction([2, 3]).df) == [3, 1, 3, 1]
    with pytest.warns(jaxipw.JaxipwWarning, match="Subgroup 1 is left out: reference=2"):
        assert set(groups.contrast(2, reference=2).subgroup) == {2, 3}


def test_rows_in_no_subgroup_are_dropped_only_on_request(data):
    gaps = data.assign(g=data.g.where(data.index > 4))
    with pytest.raises(jaxipw.InputError, match="'g' has 5 missing values"):
        subgroups(gaps)
    with pytest.warns(jaxipw.JaxipwWarning, match="in no subgroup"):
        assert subgroups(gaps, missing="drop").at_risk(0).at_risk.sum() == 895


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sex"}, "by: there is no column"),
        ({"by": "A"}, "treatment column"),
        ({"by": "s"}, "from 2 to 100 subgroups"),
        ({"covariates": "x + y"}, "^covariates: there is no column"),
        ({"estimand": "all"}, "^estimand must be"),
    ],
)
def test_a_fault_that_is_no_subgroups_is_raised(data, options, message):
    with pytest.raises(jaxipw.InputError, match=message):
        subgroups(data, **options)
