"""Rows over time, as users have them, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxipw
from jaxipw import EstimationError, InputError, JaxipwWarning, start_within
from jaxipw._util import limits
from jaxipw.datasets._visits import draw_visits
from tests.checks import assert_allclose
from tests.cohorts import VISITS, fit_strategies

ROWS = draw_visits(np.random.RandomState(0), 250).query("start < 15").reset_index(drop=True)
ROWS["stop"] = ROWS.start + 3
LONG = ROWS.patient[ROWS.start == 12].iloc[0]
THIRD = ROWS.index[(ROWS.patient == LONG) & (ROWS.start == 6)][0]
RULE = {
    "never": 0,
    "low": lambda rows: (rows.groupby("patient").marker.cummin() < -1).map({True: 1}),
}


def in_dates(rows):
    origin = pd.Timestamp("1969-11-01") + pd.to_timedelta(rows.patient, "D")
    return rows.assign(
        **{end: origin + pd.to_timedelta(rows[end], "D") for end in ("start", "stop")}
    )


def weights(rows, **options):
    return fit_strategies(rows, **{"strategies": RULE} | options).weights[
        ["start", "stop", "weight"]
    ]


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (ROWS.sample(frac=1, random_state=0), {}),
        (ROWS.drop(columns="stop"), {"stop": None}),
        (ROWS.eval("start = start + patient / 7").eval("stop = stop + patient / 7"), {}),
        (in_dates(ROWS), {}),
        (in_dates(ROWS).astype({"start": str, "stop": str}), {}),
        (in_dates(ROWS), {"every": pd.Timedelta(days=3)}),
        (pl.DataFrame(ROWS.to_dict("list")), {}),
    ],
    ids=["shuffled", "no stop", "own origins", "dates", "dates as text", "cut dates", "polars"],
)
def test_other_forms_of_the_same_rows_give_the_same_clones(rows, options):
    assert_allclose(weights(rows, **options), weights(ROWS), atol=1e-9)


def test_irregular_rows_are_cut_with_the_values_in_force():
    late = (
        ROWS[ROWS.start == 3]
        .eval("start = 4.5")
        .assign(marker=9.0, treated=lambda x: 1 - x.treated)
    )
    is_split = ROWS.start == 3
    early = ROWS.assign(stop=ROWS.stop.mask(is_split, 4.5), event=ROWS.event.mask(is_split, "none"))
    rows = pd.concat([early, late], ignore_index=True)
    with pytest.warns(JaxipwWarning, match=r"\d+ changes of treatment fell between decision times"):
        result = jaxipw.fit_strategies(rows, **VISITS, every=3)
    assert_allclose(result.weights.weight, fit_strategies(ROWS).weights.weight)
    formula = {"covariates": "marker + start", "every": 1.5, "strategies": {0: 0, 1: 1}}
    halves = pd.concat(
        [ROWS.eval("stop = start + 1.5").assign(event="none"), ROWS.eval("start = start + 1.5")]
    )
    assert_allclose(weights(ROWS, **formula), weights(halves, **formula | {"every": None}))


def test_subjects_without_a_value_or_a_weight_go_whole():
    rows = ROWS.assign(marker=ROWS.marker.mask(ROWS.index == THIRD), s=1.0 * (ROWS.patient != 9))
    options = {"missing": "drop", "sampling_weights": "s"}
    assert_allclose(weights(rows, **options), weights(ROWS[~ROWS.patient.isin([LONG, 9])]))
    assert "after dropping 1 with missing values" in repr(fit_strategies(rows, **options))


def changed(**values):
    rows = ROWS.copy()
    rows.loc[THIRD, list(values)] = list(values.values())
    return rows


def split():
    return pd.concat([changed(stop=7), changed(start=7).loc[[THIRD]]])


ABSORBING = ROWS.assign(treated=ROWS.groupby("patient").treated.cummax())


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS.drop(THIRD), {}, f"rows of subject {LONG} leave a gap"),
        (ROWS.drop(THIRD), {"stop": None}, "every row lasts equally long"),
        (changed(stop=10), {}, f"rows of subject {LONG} overlap"),
        (changed(stop=6), {}, f"not less than column 'stop' in subject {LONG}"),
        (pd.concat([ROWS, ROWS.loc[[THIRD]]]), {}, f"repeated rows for subject {LONG}"),
        (changed(event="death"), {}, f"rows after an event for subject {LONG}"),
        (split(), {}, f"irregular: 7 after their first row.*See subject {LONG}\\. Give every="),
        (
            changed(age=1),
            {"cluster": "age", "covariates": "marker"},
            f"changes between the rows of subject {LONG}",
        ),
        (ROWS, {"strategies": {"a": 0, "b": 2}}, "'b' requires the treatment 2, which nobody had"),
        (
            ABSORBING,
            {"strategies": {"a": 0, "b": lambda rows: rows.start == 0}},
            "requires the treatment 0 after 1, which nobody had. So nobody can stand for subjects",
        ),
        (
            ROWS.assign(
                treated=ABSORBING.treated.mask(
                    ROWS.start == 3, ABSORBING.treated.shift(fill_value=0)
                )
            ),
            {},
            "nobody starts at the end of the grace period.*subjects.*coarser every=",
        ),
        (ROWS, {"strategies": {"a": 0}}, "strategies must be a dict of from 2"),
        (ROWS, {"strategies": {"a": 0, "b": None}}, "'b' must be a treatment"),
        (ROWS, {"strategies": {"a": 0, "b": lambda rows: rows.cd4}}, "'b' raised AttributeError"),
        (ROWS, {"strategies": {"a": 0, "b": lambda rows: [1]}}, "'b' returns 1 values for"),
        (ROWS, {"before": 7}, "before must be one of the treatments"),
        (ROWS, {"every": 0}, "every must be one positive time"),
        (ROWS, {"every": 1e-6}, "The rows after cutting at every=1e-06"),
        (ROWS, {"eligible": "age"}, "must be true or 1 in the rows that open a trial"),
        (ROWS.assign(open=False), {"eligible": "open"}, "marks no row as eligible"),
        (ROWS, {"covariates": "marker + stop"}, "is the stop column"),
        (ROWS, {"covariates": None}, "has no covariates"),
        (ROWS, {"propensity": "entropy"}, "must be a model of probabilities"),
        (ROWS, {"method": "doubly-robust"}, "With strategies, method must be one of"),
        (in_dates(ROWS).assign(stop=ROWS.stop), {}, "holds no dates, but the other end"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit_strategies(rows, **options)


def test_trials_past_the_limit_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PERIODS", 3 * len(ROWS))
    with pytest.raises(InputError, match="The rows of all trials, times the strategies"):
        fit_strategies(ROWS.assign(open=True), eligible="open")


def test_a_model_without_a_solution_is_named():
    with pytest.raises(
        EstimationError, match=r"The model of the first treatment cannot be fitted.*separation"
    ):
        fit_strategies(
            ROWS.assign(treated=ROWS.treated.mask(ROWS.start == 0, 1 * (ROWS.marker > 0)))
        )


@pytest.mark.parametrize("arguments", [(-1, 1), ([1, 2], 1), (3, 1, "no")])
def test_a_bad_grace_period_is_refused_at_once(arguments):
    with pytest.raises(InputError, match="must be"):
        start_within(*arguments)


@pytest.mark.parametrize(
    ("every", "kind"), [(None, pd.DataFrame), (3, pd.DataFrame), (3, pl.from_pandas)]
)
def test_calendar_days_stay_whole_when_the_clocks_change(every, kind):
    def later(rows):
        days = rows.start.dt.tz_localize(None) - pd.Timestamp("2021-10-27")
        return pd.Series(1, rows.index).where(days == pd.Timedelta(days=6))

    days = {
        x: pd.Timestamp("2021-10-27") + pd.to_timedelta(ROWS[x], "D") for x in ("start", "stop")
    }
    rows = ROWS.assign(**{x: own.dt.tz_localize("Europe/London") for x, own in days.items()})
    expected = weights(ROWS, strategies={0: 0, 1: lambda x: (x.start == 6).map({True: 1})})
    assert_allclose(weights(kind(rows), strategies={0: 0, 1: later}, every=every), expected)


def test_rows_in_single_precision_meet_although_some_stop_at_odd_times():
    rows = ROWS.assign(stop=ROWS.stop.mask(ROWS.event != "none", ROWS.stop - 1 / 3))
    tenths = rows.assign(**{x: (rows[x] / 30).astype(np.float32) for x in ("start", "stop")})
    assert_allclose(weights(tenths, every=0.1) * [30, 30, 1], weights(rows), rtol=1e-6)


def summary(rows, **options):
    return " ".join(repr(fit_strategies(rows, **options)).split())


def test_rounding_that_moves_values_or_a_deadline_by_a_whole_period_is_said():
    years = ROWS.assign(**{x: (ROWS[x] / 36).round(4) for x in ("start", "stop")})
    late = f"as at 0.1667 against 0.1666666667. The values of {(ROWS.start == 6).sum()} such rows"
    assert late in summary(years, strategies={0: 0, 1: 1}, every=1 / 12)
    text = summary(years, strategies={0: 0, 1: start_within(1 / 6, 1)})
    assert (
        "just before the decision at 0.1667, so treatment must start by the one at 0.0833" in text
    )
    text = summary(ROWS, strategies={0: 0, 1: start_within(4, 1)})
    assert "within 4 units of time (so by the decision at 3)" in text
    assert "just before" not in text


@pytest.mark.parametrize(
    "rows",
    [ROWS[::-1].reset_index(drop=True), ROWS.assign(age=ROWS.age.mask(ROWS.index == THIRD))],
    ids=["reversed", "dropped"],
)
def test_a_rule_that_computes_from_the_users_own_table_is_refused(rows):
    rows = rows.assign(required=(rows.marker < -1).map({True: 1}))
    for rule in (lambda _: rows.marker < 0, lambda x: (x.start > 0) & (rows.marker < 0)):
        with pytest.raises(InputError, match="'b' computes from your own table"):
            fit_strategies(rows, strategies={"a": 0, "b": rule}, missing="drop")
    outer, inner = (
        weights(rows, strategies={"a": 0, "b": rule}, missing="drop")
        for rule in (lambda _: rows.required, lambda x: x.required)
    )
    assert_allclose(outer, inner)


def test_a_rule_that_leaves_many_with_nobody_to_stand_for_them_earns_a_warning():
    rows = ROWS.assign(
        treated=ABSORBING.treated.mask(ROWS.start == 3, ABSORBING.treated.shift(fill_value=0))
    )
    waiting = len(rows.query("start == 3 and treated == 0"))
    by_three = {"never": 0, "by 3": lambda x: (x.start == 3).map({True: 1})}
    text = summary(rows, strategies=by_three)
    assert f"and {waiting - 5} more, who leave it at time 3: no one with their previous" in text
    assert "nobody stands for" not in summary(ROWS, strategies=by_three)
