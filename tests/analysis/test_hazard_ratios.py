"""Hazard ratios: their definition, their errors, and what happens without events."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxipw
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, cohort, fit, se_by_nudging, unwarned

KINDS = ["cause-specific", "subdistribution"]


def by_the_formula(data, weight, cause, kind):
    time, event, arm, weight = (np.asarray(x) for x in (data["T"], data.E, data.A, weight))

    def uncensored_before(t, own):
        ends = np.unique(time[own & (event == 0) & (time < t)])
        at_risk = [weight[own & ((time > s) | (time == s) & (event == 0))].sum() for s in ends]
        lost = [weight[own & (time == s) & (event == 0)].sum() for s in ends]
        return np.prod(1 - np.divide(lost, at_risk))

    cases, at_exit = np.flatnonzero(event == cause), np.zeros(len(time))
    for k in range(len(time)):
        at_exit[k] = uncensored_before(time[k], arm == arm[k])
    risk = np.zeros((len(cases), 2))
    for row, t in zip(risk, time[cases], strict=True):
        for code in (0, 1):
            own = arm == code
            row[code] = weight[own & (time >= t)].sum()
            if kind == "subdistribution":
                gone = own & (time < t) & (event != 0) & (event != cause)
                row[code] += np.sum(weight[gone] / at_exit[gone]) * uncensored_before(t, own)

    def score(ratio):
        return weight[cases] @ (arm[cases] - ratio * risk[:, 1] / (risk @ [1, ratio]))

    return brentq(score, 1e-3, 1e3, xtol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "overlap"])
def test_the_ratio_is_the_root_of_the_weighted_score(kind, estimand):
    data = cohort(150).assign(T=lambda d: np.ceil(4 * d["T"]))  # with many ties
    result = fit(data, sampling_weights="s", estimand=estimand)
    expected = [by_the_formula(data, result.weights, cause, kind) for cause in (1, 2)]
    assert_allclose(result.hazard_ratio(kind).estimate, expected, rtol=1e-10)


@pytest.fixture(scope="module")
def three_arms():
    return cohort(300, arms=3)


def in_clusters(data):
    return fit(data, sampling_weights="s", cluster="site")


@pytest.mark.parametrize("kind", KINDS)
def test_errors_are_those_of_nudging_each_cluster_and_refitting(three_arms, kind):
    nudged = se_by_nudging(lambda d: in_clusters(d).hazard_ratio(kind).estimate, three_arms, "site")
    assert_allclose(in_clusters(three_arms).hazard_ratio(kind).se, nudged, rtol=2e-6)


def test_another_reference_gives_the_table_of_a_fit_with_that_reference(three_arms):
    refit = fit(three_arms, sampling_weights="s", cluster="site", reference=2)
    table = in_clusters(three_arms).hazard_ratio(reference=2)
    assert_frame_equal(table, refit.hazard_ratio(), rtol=1e-7)


def test_the_jackknife_is_that_of_the_log_ratio(three_arms):
    without = [three_arms[three_arms.site != site] for site in three_arms.site.unique()]
    logs = np.log([in_clusters(each).hazard_ratio().estimate for each in without])
    table = in_clusters(three_arms).hazard_ratio(variance="jackknife")
    assert_allclose(
        table.se / table.estimate, np.sqrt((len(logs) - 1) * logs.var(axis=0)), rtol=1e-6
    )


@pytest.fixture(scope="module")
def data():
    return cohort(300)


def with_events(data, arm, count):
    """Of cause 2 in that arm. The others are censored."""
    rows = data.index[(arm == data.A) & (data.E == 2)][count:]
    return data.assign(E=data.E.where(~data.index.isin(rows), 0))


def test_the_bootstrap_agrees_with_the_corrected_errors(data):
    result = fit(data)
    usual, resampled = result.hazard_ratio(), result.bootstrap(1.0, 400)
    assert_allclose(resampled.hazard_ratio().estimate, usual.estimate, rtol=1e-12)
    assert_allclose(resampled.hazard_ratio().se, usual.se, rtol=0.12)
    percentiles = resampled.hazard_ratio(interval="percentile")
    assert_allclose(percentiles[["lower", "upper"]], usual[["lower", "upper"]], rtol=0.12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("arm", "expected"), [(1, 0), (0, np.inf)])
def test_an_arm_without_events_gives_zero_or_infinity(data, kind, arm, expected):
    result = fit(with_events(data, arm, 0))
    with pytest.warns(jaxipw.JaxipwWarning, match=f"cause 2.*arm {arm} has no such events"):
        usual, none = result.hazard_ratio(kind).itertuples()
    assert (none.estimate, none.lower, none.upper) == (expected, 0, np.inf)
    assert np.isnan([none.se, none.p_value]).all()
    assert usual.lower < usual.estimate < usual.upper


def test_it_costs_the_other_arms_nothing(three_arms):
    data = with_events(three_arms, 0, 0).assign(one=1.0)
    with unwarned():
        against_empty, among_others = (
            fit(data, known_weights="s", sampling_weights="one", cluster="site").hazard_ratio(
                reference=k
            )
            for k in (0, 2)
        )
    assert list(against_empty.query("cause == 2").estimate) == [np.inf, np.inf]
    rest = data[data.A > 0]
    expected = by_the_formula(rest.assign(A=1 * (rest.A == 1)), rest.s, 2, "cause-specific")
    assert_allclose(among_others.query("cause == 2").estimate, [0, expected], rtol=1e-10)


def test_events_after_the_other_arm_has_left_do_not_bound_the_ratio(data):
    late = data.assign(T=data["T"] + 100 * data.A)
    with pytest.warns(jaxipw.JaxipwWarning, match="not at risk together"):
        assert list(fit(late).hazard_ratio().estimate) == [0, 0]


def test_a_huge_ratio_that_is_finite_is_found(data):
    fast = data.assign(T=np.where(data.A == 1, data["T"] / 60, data["T"]))
    result = fit(fast)
    expected = [by_the_formula(fast, result.weights, cause, KINDS[0]) for cause in (1, 2)]
    assert min(expected) > 30
    assert_allclose(result.hazard_ratio().estimate, expected, rtol=1e-9)


@pytest.mark.parametrize("count", [0, 2, 5])
def test_resamples_without_events_cost_the_other_cause_nothing(data, count):
    usual = fit(data).bootstrap(1.0, 400).hazard_ratio().iloc[0]
    with pytest.warns(jaxipw.JaxipwWarning) as said:
        table = fit(with_events(data, 1, count)).bootstrap(1.0, 400).hazard_ratio()
    assert_allclose(table.se[0], usual.se, rtol=1e-10)
    assert np.isfinite(table.se[1]) == (count == 5)
    assert any("of 400 replicates" in str(each.message) for each in said) == (count > 0)


def test_the_jackknife_of_one_event_gives_no_error_rather_than_a_tiny_one(three_arms):
    with pytest.warns(jaxipw.JaxipwWarning, match="0 or infinite without a few of the subjects"):
        table = in_clusters(with_events(three_arms, 1, 1)).hazard_ratio(variance="jackknife")
    assert list(table.p_value.isna()) == [False, True, False, False]
    assert (table.lower[1], table.upper[1]) == (0, np.inf)


def test_a_ratio_of_zero_in_one_imputation_is_not_averaged_away(data):
    with unwarned():
        pooled = jaxipw.pool([fit(with_events(data, 1, count)) for count in (0, 1)])
        assert [pooled.hazard_ratio(reference=k).estimate[1] for k in (0, 1)] == [0, np.inf]


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({"entry": "entry"}, {"kind": KINDS[1]}, "subdistribution hazard ratio .* entry="),
        ({"censoring": ["x", "z"]}, {}, "cause-specific hazard ratio .* censoring="),
        ({"method": "doubly-robust", "outcome": ["x", "z"]}, {}, "doubly-robust"),
        ({}, {"kind": "fine-gray"}, "kind must be one of"),
        ({}, {"reference": 7}, "reference=7 is not an arm"),
        ({}, {"variance": "martingale"}, "cumulative hazard only"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(data, options, keywords, message):
    with pytest.raises(jaxipw.InputError, match=message):
        fit(data, **options).hazard_ratio(**keywords)


def two_periods(n=400):
    """Risks of 1/2 and 3/4 in each period, so that the ratio of the hazards is 2."""
    rows = []
    for arm, risk in enumerate([1 / 2, 3 / 4]):
        first, second = round(n * risk), round(n * (1 - risk) * risk)
        rows += (
            [(1, 1, arm)] * first + [(2, 1, arm)] * second + [(2, 0, arm)] * (n - first - second)
        )
    return pd.DataFrame(rows, columns=["T", "E", "A"])


@pytest.mark.parametrize("kind", KINDS)
def test_coarse_times_earn_a_warning_and_efrons_method_mends_most_of_the_bias(kind):
    result = fit(two_periods(), covariates=None, propensity="constant", method="aalen-johansen")
    with pytest.warns(jaxipw.JaxipwWarning, match='675 events fall at 2 times.*ties="efron"'):
        assert_allclose(result.hazard_ratio(kind).estimate, 1.5)
    assert_allclose(result.hazard_ratio(kind, ties="efron").estimate, 1.89, atol=0.005)
    with pytest.raises(jaxipw.InputError, match="ties must be"):
        result.hazard_ratio(kind, ties="exact")


def test_every_route_to_a_hazard_ratio_takes_efrons_ties(tmp_path):
    data = pd.concat([two_periods().assign(group=k) for k in "ab"], ignore_index=True)
    options = {**ROLES, "propensity": "constant", "method": "aalen-johansen"}
    groups = jaxipw.fit_subgroups(data, by="group", **options)
    result = groups.fits["a"]
    expected = result.hazard_ratio(ties="efron")
    resampled = result.bootstrap(1, 400, seed=0).hazard_ratio(ties="efron")
    assert_allclose(resampled.estimate, expected.estimate)
    assert_allclose(resampled.se, expected.se, rtol=0.1)
    assert_allclose(groups.hazard_ratio(ties="efron").estimate, expected.estimate[0])
    assert_allclose(groups.interaction(of="cause-specific", ties="efron").p_value, 1)
    with pytest.warns(jaxipw.JaxipwWarning, match="so many ties"):
        groups.interaction(of="cause-specific")
    with pytest.raises(jaxipw.InputError, match="would have no effect"):
        groups.interaction(1, ties="efron")
    page = result.report(tmp_path / "report.html", 1, ties="efron").read_text(encoding="utf-8")
    assert "Efron" in page
    assert "1.89 (" in page


@pytest.mark.parametrize("kind", KINDS)
def test_corrected_errors_with_efrons_ties_are_those_of_nudging(three_arms, kind):
    def ratios(data):
        return in_clusters(data).hazard_ratio(kind, ties="efron")

    coarse = three_arms.assign(T=np.ceil(three_arms["T"]))
    nudged = se_by_nudging(lambda data: ratios(data).estimate, coarse, "site")
    assert_allclose(ratios(coarse).se, nudged, rtol=1e-6)
