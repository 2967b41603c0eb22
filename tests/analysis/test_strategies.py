"""Treatment strategies: the estimator, against a count by hand and against nudging."""

import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning, core, start_within
from jaxipw.datasets._visits import draw_visits
from tests.checks import assert_allclose, assert_array_equal, assert_frame_equal
from tests.cohorts import VISITS, cohort, fit, fit_strategies, slopes_by_nudging, unwarned

ROWS = draw_visits(np.random.RandomState(0), 250).query("start < 15").reset_index(drop=True)
ROWS = ROWS.assign(s=1 + ROWS.patient % 3 / 2, site=ROWS.patient // 5)
ROWS["had"] = ROWS.groupby("patient").treated.shift(fill_value=-1)
ROWS["open"] = (ROWS.had < 1) & (ROWS.start < 9)
TIMES = [3, 7, 12]


def if_low(rows):
    return pd.Series(1, rows.index).where(rows.marker < 0)


STRATEGIES = {
    "never": 0,
    "early": start_within(4, 1),
    "once": start_within(3, 1, False),
    "low": if_low,
}


def chance(rows, outcome, covariates):
    """Of what happened in each row, by a logistic model."""
    result = fit(rows.assign(T=1, E=1, A=outcome), covariates=covariates)
    return pd.Series(result.propensity_scores.to_numpy()[np.arange(len(rows)), outcome], rows.index)


def clones_by_hand(opens, cap):
    """One subject and one row at a time, as the manual states it."""
    treated = pd.concat(chance(x, x.treated, ["marker", "age"]) for _, x in ROWS.groupby("had"))
    at_stake = ROWS.assign(lost=1 * ~ROWS.patient.duplicated(keep="last"))
    at_stake = at_stake.query("event == 'none' and start < 12")
    stayed = pd.concat(chance(x, x.lost, ["marker"]) for _, x in at_stake.groupby("treated"))
    found = []
    for name in STRATEGIES:
        for first in ROWS[opens].itertuples():
            weight, started = 1.0, False
            for row in ROWS[
                (ROWS.patient == first.patient) & (ROWS.start >= first.start)
            ].itertuples():
                time = row.start - first.start
                is_due = not started and (time == 3 or (time == 0 and row.start == 12))
                required = {
                    "never": 0,
                    "early": 1 if started or is_due else None,
                    "once": 1 if is_due else None,
                    "low": 1 if row.marker < 0 else None,
                }[name]
                if required not in (None, row.treated):
                    break
                weight /= 1 if required is None else treated[row.Index]
                found.append((name, time, row.stop - first.start, row.event, min(weight, cap)))
                weight, started = weight / stayed.get(row.Index, 1), started or row.treated
    return pd.DataFrame(found, columns=["arm", "start", "stop", "event", "weight"])


def risks(clones, cause):
    free, risk, found = 1.0, 0.0, []
    for time in np.union1d(clones.stop[clones.event != "none"], TIMES):
        at_risk = clones[(clones.start < time) & (clones.stop >= time)]
        ends = (
            at_risk.weight[at_risk.stop == time].groupby(at_risk.event).sum() / at_risk.weight.sum()
        )
        risk, free = (
            risk + free * ends.get(cause, 0),
            free * (1 - ends.drop("none", errors="ignore").sum()),
        )
        found += [risk] * (time in TIMES)
    return found


@pytest.mark.parametrize(("eligible", "cap"), [(None, None), ("open", 9)])
def test_clones_weights_and_curves_are_those_found_by_hand(eligible, cap):
    """So a clone is not censored late, no weight is carried back or has a numerator of covariates,
    an event's own row is in its weight, and only those who start at the deadline are weighted up.
    """
    result = fit_strategies(ROWS, strategies=STRATEGIES, eligible=eligible, max_weight=cap)
    expected = clones_by_hand(ROWS.open if eligible else ROWS.start == 0, cap or np.inf)
    assert_array_equal(result.weights.arm, expected.arm)
    assert_allclose(
        result.weights[["start", "stop", "weight"]], expected[["start", "stop", "weight"]]
    )
    with unwarned():
        table = result.cif(TIMES, variance="naive").query("cause == 'progression'")
    by_arm = expected.groupby("arm", sort=False)
    assert_allclose(table.estimate, np.ravel([risks(own, "progression") for _, own in by_arm]))
    following = expected.groupby(["arm", "start"], sort=False).weight.agg(["size", "mean", "max"])
    found = result.adherence().set_index(["arm", "time"]).loc[following.index]
    assert_allclose(found[["following", "mean_weight", "max_weight"]], following)


@pytest.mark.parametrize("options", [{}, {"eligible": "open", "cluster": "site"}], ids=str)
def test_the_influence_is_that_of_nudging_and_the_errors_keep_a_persons_clones_together(options):
    def result(rows):
        return fit_strategies(rows, sampling_weights="s", **options)

    directions = np.random.default_rng(0).normal(size=(2, 250))
    with unwarned():
        nudged = slopes_by_nudging(
            lambda x: result(x).cif(TIMES).estimate, ROWS, directions[:, ROWS.patient]
        )
        influence, table = result(ROWS).influence(TIMES), result(ROWS).contrast(TIMES)
        at_every_time = result(ROWS).contrast(np.arange(1, 25) / 2).query("time in @TIMES")
    assert_allclose(directions @ influence, nudged, rtol=1e-4, atol=1e-9)
    on_difference = (
        (influence["early"] - influence["never"])
        .groupby(influence.index // (5 if options else 1))
        .sum()
    )
    assert_allclose(table.se, np.linalg.norm(on_difference, axis=0))
    assert_allclose(at_every_time.se, table.se)


def test_the_same_strategy_twice_has_a_difference_of_zero_with_no_error():
    with unwarned():
        table = fit_strategies(ROWS, strategies={"a": 0, "b": 0}).contrast(TIMES, transform="plain")
    assert_allclose(table[["estimate", "se"]], 0, atol=1e-8)


@pytest.mark.parametrize("arms", [2, 3])
def test_one_row_for_each_subject_gives_what_fit_does(arms):
    data = cohort(arms=arms).reset_index(names="id").assign(start=0)
    roles = {"id": "id", "start": "start", "stop": "T", "event": "E", "treatment": "A"}
    with unwarned():
        expected = fit(data, method="aalen-johansen", sampling_weights="s")
        options = {"covariates": "x + z", "sampling_weights": "s"}
        found = jaxipw.fit_strategies(
            data, **roles, **options, strategies={k: k for k in range(arms)}
        )
        for table in (
            lambda x: x.cif([0.4, 2]),
            lambda x: x.contrast([0.4, 2]),
            lambda x: x.at_risk([0, 1]),
        ):
            assert_frame_equal(table(found), table(expected))


@pytest.mark.slow
def test_cutting_rows_in_which_nothing_changes_leaves_hazard_ratios_and_tests_as_they_were():
    """There are enough events that the tests need no floor, whose typical weight is a row's."""
    data = cohort(n=400).reset_index(names="id").assign(start=0)
    roles = {"id": "id", "start": "start", "stop": "T", "event": "E", "treatment": "A"}
    with unwarned():
        expected = fit(data, method="aalen-johansen")
        found = jaxipw.fit_strategies(
            data, **roles, covariates="x + z", every=0.7, strategies={0: 0, 1: 1}
        )
        for kind in ("cause-specific", "subdistribution"):
            assert_frame_equal(found.hazard_ratio(kind), expected.hazard_ratio(kind))
        for of in ("hazard", "cif"):
            assert_frame_equal(found.test(of), expected.test(of))


@pytest.mark.slow
def test_resampling_refits_every_model_and_own_estimates_follow_them():
    result = fit_strategies(ROWS)
    with unwarned():
        se = result.cif(TIMES).se
        assert_allclose(result.estimate(core.cif, TIMES).se, se)
        assert_allclose(result.bootstrap(TIMES, 300).cif().se, se, rtol=0.25)
        left_out = result.influence(TIMES, variance="jackknife").diff().loc[1]
        without = [fit_strategies(ROWS[ROWS.patient != k]).cif(TIMES).estimate for k in (0, 1)]
        band = result.contrast(TIMES, band=True)
    assert_allclose(left_out, np.subtract(*without) * np.sqrt(249 / 250), rtol=1e-5, atol=1e-10)
    assert (band.band_lower < band.lower).all()


def test_numbers_at_risk_count_people():
    result = fit_strategies(ROWS, eligible="open")
    table, clones = result.at_risk([0, 3, 7.5]).set_index(["arm", "time"]), result.weights
    for (arm, time), row in table.iterrows():
        own = clones[clones.arm == arm]
        weight = (
            own[((own.start < time) | (own.start == 0)) & (own.stop >= time)]
            .groupby("id")
            .weight.sum()
        )
        expected = len(weight), weight.sum(), weight.sum() ** 2 / (weight**2).sum()
        assert_allclose(row[["at_risk", "weighted", "effective"]], expected)
        assert row.events_death == own.query("cause == 'death' and stop <= @time").id.nunique()
    first = result.adherence().query("time == 0")
    assert_array_equal(first.following + first.leaving, ROWS.open.sum())
    assert_array_equal(first.subjects, table.xs(0, level="time").at_risk)


def test_balance_compares_those_who_go_on_with_all_who_got_there():
    result = fit_strategies(ROWS, censoring=None)
    clones = result.weights.query("arm == 'never'").set_index(["start", "id"]).weight
    marker = ROWS.query("start == 3").set_index("patient").marker
    arrived, stays = clones[0].reindex(marker.index).dropna(), clones[3]
    mean = np.average(marker[arrived.index], weights=arrived)
    spread = np.sqrt(np.cov(marker[arrived.index], aweights=arrived))
    means = [np.average(marker[stays.index], weights=x) for x in (arrived[stays.index], stays)]
    row = result.balance(3).query("arm == 'never' and covariate == 'marker'")
    assert_allclose(row[["smd_before", "smd_after"]].iloc[0], (means - mean) / spread)
    with pytest.raises(InputError, match=r"must be a decision time, and not 4\. Those are 0"):
        result.balance(4)


def test_each_model_has_the_coefficients_of_its_own_rows():
    table = fit_strategies(ROWS, before=0).coefficients().query("previous == 0")
    own = ROWS[ROWS.had < 1]
    expected = fit(
        own.assign(T=1, E=1, A=own.treated), covariates="marker + age", cluster="patient"
    )
    columns = ["term", "estimate", "se"]
    assert_frame_equal(table[columns], expected.coefficients()[columns])
    assert list(fit_strategies(ROWS).coefficients("censoring").treatment) == [0, 0, 1, 1]


def test_the_summary_the_report_and_pooling(tmp_path):
    result = fit_strategies(ROWS, eligible="open")
    assert "early: start treatment 1 within 3" in repr(result)
    with unwarned():
        page = result.report(tmp_path / "page.html", [6], data=ROWS[["site"]]).read_text("utf-8")
        pooled = jaxipw.pool(
            [result, fit_strategies(ROWS.eval("age = age + patient % 2"), eligible="open")]
        )
        assert_allclose(pooled.cif(TIMES).estimate, result.cif(TIMES).estimate, rtol=0.02)
    assert "The analysis included 250 subjects" in page
    assert "Adherence and balance" in page
    assert_array_equal(pooled.adherence().following, result.adherence().following)
    assert "missing_information" in pooled.coefficients()
    with pytest.raises(InputError, match="they differ in their strategies"):
        jaxipw.pool([result, fit_strategies(ROWS, eligible="open", before=0)])
    with pytest.raises(InputError, match="no single propensity score"):
        result.plot_overlap(weighted=True)


def test_few_who_stand_for_many_earn_a_warning():
    switching = {"never": 0, "odd": lambda rows: rows.start // 3 % 2}
    with pytest.warns(JaxipwWarning, match="Few stand for many under the strategy 'odd'"):
        jaxipw.fit_strategies(ROWS, **VISITS | {"strategies": switching})


def test_exact_limits_do_not_rest_on_the_weights_of_later_rows():
    with unwarned():
        tables = [fit_strategies(ROWS, max_weight=cap).cif([1]) for cap in (None, 30)]
    assert fit_strategies(ROWS).weights.query("start == 0").weight.max() < 30
    assert_allclose(*(table[["lower", "upper"]] for table in tables))


@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2020-03-01", tz="Asia/Tokyo")])
def test_a_rule_sees_cut_rows_in_order_on_their_own_scale(origin):
    def following(rows, cut):
        rules = {"never": 0, "later": lambda x: pd.Series(np.where(x.start < cut, 0, 1))}
        return fit_strategies(rows, strategies=rules, every=1.5, censoring=None).weights

    dated = ROWS.assign(**{x: origin + pd.to_timedelta(ROWS[x], "D") for x in ("start", "stop")})
    shuffled = dated.sort_values(["start", "patient"], ignore_index=True)
    found, expected = following(shuffled, origin + pd.Timedelta(days=4)), following(ROWS, 4)
    assert_allclose(found[["id", "start", "weight"]], expected[["id", "start", "weight"]])


def test_what_cutting_does_to_trials_and_the_end_of_the_data_to_grace_is_said():
    with pytest.warns(JaxipwWarning) as heard:
        jaxipw.fit_strategies(
            ROWS, **VISITS | {"strategies": {0: 0, 1: start_within(9, 1)}}, eligible="open", every=6
        )
    messages = " ".join(str(each.message) for each in heard)
    assert "one at each decision time that a row covers" in messages
    assert "the grace period runs past the end of the data" in messages


def test_more_trials_of_the_same_people_do_not_narrow_the_limit_of_no_events():
    people, periods = 100, 12
    patient, start = np.divmod(np.arange(2 * people * periods), periods)
    rows = pd.DataFrame({"id": patient, "start": start, "A": patient % 2, "open": start < 6})
    rows["E"] = 1 * (start == periods - 1)
    rows["x"] = patient // 2 % 2
    roles = {"id": "id", "start": "start", "event": "E", "treatment": "A", "covariates": "x"}
    first = {k: lambda rows, k=k: np.where(rows.start == 0, k, np.nan) for k in (0, 1)}
    with unwarned():
        result = jaxipw.fit_strategies(rows, **roles, strategies=first, eligible="open")
        upper = result.cif([1, 6]).upper[:2]
    # In the six trials, of those who follow the first and of those who leave it at once.
    weight = np.array([[2, 1, 1, 1, 1, 1], [0, 1, 1, 1, 1, 1]])
    of_event = weight, np.array([np.convolve(each, np.ones(6)) for each in weight])
    shares = np.array([np.sum(x**2) / np.sum(x) for x in of_event]) / (people * weight.sum())
    assert_allclose(upper, 1 - 0.025**shares, rtol=1e-6)
