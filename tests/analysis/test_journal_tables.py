"""Rates, restricted means, numbers needed, ratios by period, and subgroups of several variables."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning
from jaxipw._util.display import number_needed
from tests.checks import assert_allclose, assert_array_equal, assert_frame_equal
from tests.cohorts import ROLES, cohort, fit, fit_strategies, slopes_by_nudging, unwarned

DATA = cohort(300)
TABLES = {
    "rates": lambda x, **options: x.rates(10, **options),
    "restricted mean": lambda x, **options: x.restricted_mean([0.5, 2], **options),
    "periods": lambda x, **options: x.hazard_ratio(periods=[1], **options),
    "subdistribution": lambda x, **options: x.hazard_ratio("subdistribution", periods=1, **options),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_corrected_errors_are_those_of_nudging_and_refitting(table):
    data = DATA.assign(site=DATA.index % 6)
    options = {"sampling_weights": "s", "cluster": "site"}
    directions = [np.asarray(data.site == k) for k in range(6)]
    with unwarned():
        slopes = slopes_by_nudging(lambda x: table(fit(x, **options)).estimate, data, directions)
        assert_allclose(table(fit(data, **options)).se, np.linalg.norm(slopes, axis=0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_the_jackknife_and_pooling_serve_them(table):
    with unwarned():
        usual = table(result := fit(DATA))
        assert_allclose(table(result, variance="jackknife").se, usual.se, rtol=0.12)
        assert_frame_equal(
            table(jaxipw.pool([result] * 2))[usual.columns], usual, check_dtype=False
        )


@pytest.mark.slow
def test_a_bootstrap_has_them():
    result = fit(DATA)
    with unwarned():
        resampled = result.bootstrap([0.5, 2], 400)
        for name in "rates", "restricted mean", "periods":
            usual = TABLES[name](result)
            method = {"rates": "rates", "periods": "hazard_ratio"}.get(name, "restricted_mean")
            options = {"rates": {"per": 10}, "periods": {"periods": [1]}}.get(name, {})
            found = getattr(resampled, method)(interval="percentile", **options)
            assert_allclose(found.estimate, usual.estimate)
            assert_allclose(found[["se", "upper"]], usual[["se", "upper"]], rtol=0.2)
        assert_allclose(resampled.number_needed().estimate, result.number_needed([0.5, 2]).estimate)


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["naive", "corrected"])
def test_the_doubly_robust_restricted_mean_is_what_no_cause_takes(variance):
    result = fit(cohort(causes=1), method="doubly-robust", outcome=["x"])
    with unwarned():
        lost, kept = (
            getattr(result, of)([0.5, 2], variance=variance)
            for of in ("time_lost", "restricted_mean")
        )
    assert_allclose(kept.estimate, kept.time - lost.estimate)
    assert_allclose(kept.se, lost.se)


def test_with_equal_weights_a_rate_is_crude_and_no_events_give_poissons_limit():
    data = DATA.assign(E=DATA.E.mask((DATA.A == 1) & (DATA.E == 2), 0), entry=DATA["T"] / 4)
    table = fit(data, propensity="constant", entry="entry").rates(1)
    assert_allclose(table.estimate, table.crude)
    assert_allclose(table.person_time[::2], 0.75 * data.groupby("A")["T"].sum())
    assert_allclose(
        table.iloc[3][["events", "lower", "upper"]],
        [0, 0, 3.688879 / table.person_time[3]],
        rtol=1e-6,
    )


def test_the_number_needed_inverts_the_difference_and_says_when_it_passes_infinity():
    result = fit(DATA)
    differences = result.contrast([0.5, 2])
    with pytest.warns(JaxipwWarning, match="runs through infinity"):
        table = result.number_needed([0.5, 2])
    assert list(table) == [name for name in differences if name != "se"]
    assert_allclose(
        table[["estimate", "lower", "upper"]], 1 / differences[["estimate", "upper", "lower"]]
    )
    assert_array_equal(table.lower > table.upper, differences.p_value > 0.05)
    assert number_needed(20, 8.04, -150.2) == "20.0 (8.0 to ±∞ to −150)"  # noqa: RUF001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.rates(0), "per must be a number above 0"),
        (lambda x: x.number_needed(1, "time_lost"), "time_lost is no risk"),
        (lambda x: x.hazard_ratio(periods=[2, 1]), "in increasing order"),
        (lambda x: x.hazard_ratio(periods=[0, 1]), "above 0"),
        (lambda x: x.hazard_ratio(periods=[]), "periods"),
        (lambda x: jaxipw.fit_subgroups(DATA, ["z", "z"], **ROLES), "a list of different ones"),
        (lambda x: jaxipw.fit_subgroups(DATA, ["z", "Z"], **ROLES, covariates="x"), "twice"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(InputError, match=message), unwarned():
        call(fit(DATA))


def test_a_period_without_events_is_named():
    with pytest.warns(JaxipwWarning, match="from 900 to inf, the hazard ratio .* no such events"):
        table = fit(DATA).hazard_ratio(periods=[900])
    assert_allclose(table.estimate[::2], fit(DATA).hazard_ratio().estimate)
    assert table.estimate[1::2].isna().all()


def test_several_variables_are_each_as_if_alone_and_share_one_forest(tmp_path):
    data = DATA.assign(half=np.where(DATA.index % 2, "odd", "even"))
    options = ROLES | {"covariates": ["x"]}
    with unwarned():
        both = jaxipw.fit_subgroups(data, ["half", "z"], **options)
        for table in (lambda x: x.contrast([2]), lambda x: x.interaction([2])):
            for name, rows in table(both).groupby("variable"):
                alone = table(jaxipw.fit_subgroups(data, name, **options))
                found = rows.drop(columns="variable").reset_index(drop=True)
                assert_frame_equal(found, alone, check_dtype=False)
        (panel,) = jaxipw.pool([both, both]).plot_forest(2, panels=[1])
        assert "percentage points" in " ".join(
            both.plot_forest(2, percent=True)[-1].get_xlabel().split()
        )
        overall = fit(data, covariates=["x"]).contrast([2]).estimate[0]
        assert both.fits["z", 1].arms == (0, 1)
        assert list(both.baseline())[:3] == ["subgroup_variable", "subgroup", "variable"]
    labels = [text.get_text() for text in panel.get_yticklabels()]
    assert labels == ["Overall", "half", "even", "odd", "z", "0", "1"]
    (diamond,) = (line for line in panel.lines if line.get_marker() == "D")
    assert_allclose(diamond.get_xdata(), [overall])
    texts = [text.get_text() for text in panel.texts]
    assert sum(text.startswith("Interaction: p") for text in texts) == 2
    for rows in data, data[data.z == 1]:
        counts = pd.crosstab(rows.A, (rows.E == 1) & (rows["T"] <= 2), margins=True)
        assert "{}/{} vs {}/{}".format(*counts.iloc[[1, 0], 1:].to_numpy().flat) in texts
    plt.close("all")


def test_a_restricted_means_limit_stops_at_its_time():
    time = np.concatenate([np.linspace(0.9, 0.99, 50), [0.01], np.full(249, 2)])
    data = DATA.assign(T=time, E=1 * (time < 2), A=DATA.index % 2, w=1 + 4 * (time < 0.5))
    with unwarned():
        table = fit(data, known_weights="w").restricted_mean(1)
    wald = table.estimate * np.exp(1.959963985 * table.se / table.estimate)
    assert wald[0] > 1 > wald[1]
    assert_allclose(table.upper, [1, wald[1]])


def test_a_pooled_rate_warns_if_an_imputation_has_no_such_events():
    without = DATA.assign(E=DATA.E.mask((DATA.A == 1) & (DATA.E == 2), 0))
    with unwarned():
        pooled = jaxipw.pool([fit(DATA), fit(without)])
    with pytest.warns(JaxipwWarning, match="cause 2 in arm 1 rests on 0 events in imputation 2"):
        pooled.rates()


def test_a_person_in_several_trials_is_one_persons_evidence():
    rows = jaxipw.datasets.visits().query("patient < 300 and start < 15")
    rows = rows.assign(event=rows.event.mask((rows.event == "death") & (rows.treated == 1), "none"))
    options = {"strategies": {"never": 0, "always": 1}, "eligible": "open"}
    result = fit_strategies(rows.assign(open=True), **options)
    clones = result.weights.assign(time=lambda x: x.stop - x.start, at=lambda x: x.trial + x.start)
    moments = clones[clones.arm == "always"].groupby(["id", "at"])
    time, weight = moments.time.first(), moments.weight.sum()
    with unwarned():
        row = result.rates(1).query("arm == 'always' and cause == 'death'")
    assert_allclose(row.upper, 3.688879 * (time @ weight**2) / (time @ weight) ** 2, rtol=1e-6)

    late = clones.query("cause == 'progression' and stop > 7.5")
    people = late.groupby("arm").id.nunique().min()
    assert people < late.groupby("arm").size().min()
    with pytest.warns(JaxipwWarning) as caught:
        result.hazard_ratio(periods=7.5)
    pattern = f"'progression' from 7.5 to inf.* rests on {people} event"
    assert any(re.search(pattern, str(each.message)) for each in caught)
