"""What only the whole table shows: the type of a text column, and whose rows it holds."""

import numpy as np
import pytest

import jaxipw
from jaxipw import JaxipwWarning
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, cohort, fit, unwarned

MOVED = "holds the values that the fit had, but in other rows"


def staged(others):
    data = cohort(240)
    return data.assign(stage=np.where(data["z"], np.resize(others, 240), np.resize([*"123"], 240)))


def subgroups(data, covariates):
    with unwarned():
        return jaxipw.fit_subgroups(data, "z", **ROLES, covariates=covariates)


@pytest.mark.parametrize("others", [["1", "2", "3", "4a"], ["3", "low", "high", "other"]])
@pytest.mark.parametrize("covariates", [["stage"], "0 + 1 + stage"])
def test_levels_in_one_subgroup_are_levels_in_all(others, covariates):
    data = staged(others)
    with unwarned():
        found = subgroups(data, covariates).fits[0].weights
    expected = fit(data[data["z"] == 0], covariates="C(stage)").weights
    assert_allclose(found, expected)


@pytest.mark.parametrize("others", [["1", "2", "3", "4a"], ["1", "Unknown"], ["a", "b", "c"]])
def test_levels_of_a_described_column(others):
    data = staged(others)
    table = subgroups(data, ["x"]).baseline(data[["stage"]]).query("variable == 'stage'")
    levels = table.groupby("subgroup")["level"].unique().map(list).tolist()
    assert levels == [["1", "2", "3"], others]


@pytest.mark.parametrize("name", ["x", "z", "T", "s", "site"])
def test_the_rows_of_another_order(name):
    data = cohort().assign(site=lambda d: np.where(d["site"] < 9, "North", "South"))
    ordered = data.sort_values("T")
    options = {"covariates": ["x", "z", "site"], "sampling_weights": "s"}
    with pytest.warns(JaxipwWarning) as caught:
        fit(ordered.reset_index(drop=True), **options).baseline(data[[name, "entry"]])
    assert any(f"'{name}' of data {MOVED}" in str(each.message) for each in caught)


def test_another_order_under_another_name():
    data = cohort()
    with pytest.warns(JaxipwWarning, match=MOVED):
        fit(data[::-1].reset_index(drop=True)).baseline({"Age": data["x"]})


def test_another_order_where_rows_were_dropped():
    data = cohort().assign(x=lambda d: d["x"].mask(d.index < 3))
    with pytest.warns(JaxipwWarning, match=MOVED):
        fit(data[::-1].reset_index(drop=True), missing="drop").baseline(data[["x"]])


def test_rows_matched_by_index_and_recoded_columns_pass():
    data = cohort()
    fitted = fit(data.sort_values("T"))
    assert_frame_equal(fitted.baseline(data[["x"]]), fitted.baseline())
    changed = {"x": data["x"] * 10, "z": data["z"].mask(data.index < 9), "copy": data["x"]}
    assert set(fitted.baseline(changed)["variable"]) == set(changed)
