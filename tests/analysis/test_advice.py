"""Warnings that are due, and advice that can be followed without harm."""

import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning
from jaxipw._util.errors import gathering, one_of
from jaxipw._util.text import suggest
from tests.checks import assert_array_equal
from tests.cohorts import ROLES, cohort, fit

DATA = cohort(300)


def warnings_of(data, start, **options):
    with gathering() as messages:
        jaxipw.fit(data, **ROLES | {"covariates": ["x", "z"]} | options)
    return [each for each in messages if start in each]


@pytest.mark.parametrize(("of", "share", "time"), [("cif", 0.5, 19), ("survival", 0.99, 20)])
def test_a_quantile_that_only_the_default_method_misses_earns_a_warning(of, share, time):
    rows = pd.DataFrame({"T": range(1, 21), "E": [1, 2] * 9 + [1, 1]})
    data = pd.concat([rows.assign(A=0), rows.assign(A=1)], ignore_index=True)
    options = {"covariates": None, "propensity": "constant"}
    with pytest.warns(JaxipwWarning, match=f"{share} quantile .* is NaN .*aalen-johansen"):
        assert fit(data, **options).quantile(share, of).estimate.isna().all()
    exact = fit(data, **options, method="aalen-johansen").quantile(share, of)
    assert_array_equal(exact.estimate.dropna(), [time, time])
    assert fit(data, **options).quantile(0.56).estimate.isna().all()  # which neither reaches


def test_rows_that_follow_on_within_clusters_are_said_to_be_taken_as_subjects():
    whole, late = DATA.assign(id=DATA.index, entry=0.0), DATA["T"] > 2
    parts = whole[~late], whole[late].assign(T=2.0, E=0), whole[late].assign(entry=2.0)
    split = pd.concat(parts, ignore_index=True)
    options = {"start": "taken as subjects", "entry": "entry", "cluster": "id"}
    (message,) = warnings_of(split, **options)
    assert f"In {late.sum()} clusters of 'id'" in message
    assert not warnings_of(split, **options, known_weights="s")
    in_whole_years = DATA.assign(T=np.ceil(DATA["T"]), entry=DATA["T"] // 2, id=DATA.index // 3)
    assert not warnings_of(in_whole_years, **options)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, 'Consider trim=, max_weight= or estimand="overlap".'),
        ({"max_weight": 500}, 'Consider trim=, a lower max_weight= or estimand="overlap".'),
        ({"trim": 1e-6}, 'Consider a higher trim=, max_weight= or estimand="overlap".'),
        ({"estimand": "att"}, 'Consider trim=, max_weight= or estimand="overlap".'),
        (
            {"target": DATA.eval("x = x + 1.2")},
            "Consider max_weight=, or a target that is more like the subjects.",
        ),
        ({"estimand": "overlap", "sampling_weights": "w"}, "Check the sampling weights."),
        ({"known_weights": "w"}, "Revise the known weights."),
    ],
)
def test_the_advice_on_extreme_weights_suits_the_fit(options, advice):
    data = DATA.assign(x=DATA.x + 2.5 * DATA.A, w=np.where(DATA.index % 100, 1, 500))
    messages = warnings_of(data, "", **options)
    assert next(each for each in messages if "Extreme" in each).endswith(advice)
    assert not any("truncate" in each for each in messages)  # which also raises small weights


def test_the_population_advised_for_balance_is_that_of_the_smaller_arm():
    data = DATA.assign(x=DATA.x + 2.5 * DATA.A)[(DATA.A == 1) | (DATA.index % 2 == 0)]
    assert '(estimand="atc" or' in " ".join(repr(fit(data)).split())


@pytest.mark.parametrize(
    ("typed", "choices", "meant"),
    [
        ("atm", ["ate", "att", "overlap"], None),
        ("atet", ["ate", "att", "overlap"], None),
        ("uncorrected", ["corrected", "naive"], None),
        ("marginal", ["corrected", "martingale"], None),
        ("odds_ratio", ["difference", "ratio"], None),
        ("ATT", ["ate", "att", "overlap"], "att"),
        ("logist", ["logistic", "probit"], "logistic"),
        ("probti", ["logistic", "probit"], "probit"),
    ],
)
def test_an_option_is_suggested_only_for_a_slip(typed, choices, meant):
    with pytest.raises(InputError) as error:
        one_of("It", typed, choices)
    assert str(error.value).endswith(f"Did you mean {meant!r}?" if meant else f"not {typed!r}.")


@pytest.mark.parametrize(
    ("typed", "label"), [("untreated", "treated"), ("censored", "uncensored"), ("arm 3", "arm 2")]
)
def test_a_label_that_means_something_else_is_not_suggested(typed, label):
    assert suggest(typed, [label]) == ""
    assert suggest(label + "s", [label]) == f" Did you mean {label!r}?"
