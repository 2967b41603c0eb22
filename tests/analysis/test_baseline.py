"""The table of patients."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import cohort, fit, fit_states, histories

VALUES = [f"{name}_{when}" for when in ("before", "after") for name in ("mean", "sd", "smd")]


@pytest.fixture(scope="module")
def data():
    data = cohort(200).assign(stage=lambda d: d.site % 3 + 1, sex=lambda d: np.where(d.z, "f", "m"))
    return data.set_axis(np.arange(1000, 1200)[::-1])


def rows(table, variable, level=None):
    chosen = table.level.isna() if level is None else table.level == level
    return table[(table.variable == variable) & chosen]


def test_it_has_the_users_variables_and_not_their_splines(data):
    result = fit(data, covariates="bs(x, df=4) + C(stage) + sex * x", sampling_weights="s")
    table = result.baseline()
    assert list(table) == ["variable", "level", "arm", *VALUES]
    assert list(table.variable.unique()) == ["x", "stage", "sex"]
    assert list(table.level.dropna()) == [1, 1, 2, 2, 3, 3, "f", "f", "m", "m"]
    for when, weight in ("before", data.s), ("after", result.weights):
        arms = [(data.x[k == data.A], weight[k == data.A]) for k in (0, 1)]
        assert_allclose(
            rows(table, "x")[f"mean_{when}"], [np.average(x, weights=w) for x, w in arms]
        )
        assert_allclose(
            rows(table, "x")[f"sd_{when}"] ** 2, [np.cov(x, aweights=w) for x, w in arms]
        )
    balance = result.balance().set_index("covariate").filter(like="smd")
    assert_allclose(
        rows(table, "x").filter(like="smd"), [[np.nan] * 2, balance.loc["x"]], equal_nan=True
    )


def test_missing_values_have_a_row_and_spoil_no_mean(data):
    more = pd.DataFrame(
        {"bmi": data.s.where(data.site > 4), "smokes": data.sex.where(data.x < 1), "no": np.nan}
    )
    table = fit(data).baseline(more.sample(frac=1, random_state=0))
    by_arm = more.groupby(data.A)
    assert_allclose(rows(table, "bmi").mean_before, by_arm.bmi.mean())
    assert_allclose(rows(table, "bmi").sd_before, by_arm.bmi.std())
    for name, share in more.isna().groupby(data.A).mean().items():
        assert_allclose(rows(table, name, "(missing)").mean_before, share)
    assert_allclose(table[table.variable == "smokes"].groupby("arm").mean_after.sum(), 1)


def test_rows_are_matched_past_those_that_were_dropped_or_left_out(data):
    part = data.assign(x=data.x.where(data.site > 2)).query("site < 20")
    result = fit(part, missing="drop")
    expected = part.dropna().groupby("A").s.mean()
    for more in (
        data[["s"]],
        part.s,
        {"s": part.s.to_numpy()},
        pl.DataFrame({"s": part.s.to_numpy()}),
    ):
        assert_allclose(rows(result.baseline(more), "s").mean_before, expected)


def test_later_edits_of_the_frame_change_nothing(data):
    for covariates in (["x"], "x + I(x**2)"):
        own = data.copy()
        result = fit(own, covariates=covariates)
        own.loc[:, "x"] = 0.0
        assert_allclose(result.baseline().mean_before, data.groupby("A").x.mean())


def test_the_outcome_is_no_baseline_characteristic(data):
    with pytest.warns(jaxipw.JaxipwWarning, match="leaves out 'A', 'T', 'E'"):
        assert list(fit(data).baseline(data[["T", "E", "A", "s"]]).variable.unique()) == list("xzs")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (lambda d: d[["s"]].reset_index(drop=True), "no row for 1199"),
        (lambda d: {"s": d.s.to_numpy()[1:]}, "199 rows"),
        (lambda d: pd.concat([d.s, d.s]), "repeated labels"),
        (lambda d: d[["A", "s"]].set_axis(d.index[::-1]), "do not line up"),
        (lambda d: d.s.map("id{}".format), "like an identifier"),
        (lambda d: d.s + np.inf, "infinite"),
        (lambda d: ["s"], "must be a pandas"),
    ],
)
def test_columns_that_cannot_be_described_are_refused(data, more, message):
    with pytest.raises(jaxipw.InputError, match=message):
        fit(data).baseline(more(data))


def test_row_numbers_are_not_matched_into_a_longer_table():
    data = cohort(200)
    with pytest.raises(jaxipw.InputError, match="200 rows"):
        fit(data.query("site > 3").reset_index(drop=True)).baseline(data[["s"]])


def test_a_multistate_fit_describes_subjects_and_not_stays():
    stays = histories(50).eval("id = 49 - id")
    result, subjects = fit_states(stays), stays.groupby("id").first()
    for more in (stays[["s"]], stays[["id", "s"]][::-1], subjects[["s"]]):
        assert_allclose(
            rows(result.baseline(more), "s").mean_before, subjects.groupby("A").s.mean()
        )
    with pytest.raises(jaxipw.InputError, match="id column"):
        result.baseline(stays.drop_duplicates("id", ignore_index=True)[["s"]])
    with pytest.raises(jaxipw.InputError, match="changes between the stays"):
        result.baseline(stays[["id"]].assign(age=stays.start))
