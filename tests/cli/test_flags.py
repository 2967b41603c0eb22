"""Every keyword has a flag, every flag arrives, and none is ignored."""

import inspect

import pytest
from typer.main import get_command

import jaxipw
from jaxipw.cli._app import app
from jaxipw.propensity import NeuralNetwork, Ridge

FIT = "fit rotterdam.csv --time t --event e --treatment a"


@pytest.mark.parametrize(
    ("command", "function", "without_flag"),
    [
        ("fit", "fit", {"data"}),
        ("fit", "fit_subgroups", {"data"}),
        ("fit", "read_table", {"source"}),
        ("fit-multistate", "fit_multistate", {"data"}),
        ("fit-multistate", "read_table", {"source"}),
        ("simulate", "simulate", {"analyses", "executor"}),
    ],
)
def test_every_keyword_has_a_flag(command, function, without_flag):
    flags = {flag for each in get_command(app).commands[command].params for flag in each.opts}
    names = inspect.signature(getattr(jaxipw, function)).parameters
    assert {name for name in names if f"--{name.replace('_', '-')}" not in flags} == without_flag


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        ("--censored 0 --censored lost", {"censored": ["0", "lost"]}),
        ("--nobody-censored", {"censored": None}),
        ("--covariates 'a + b'", {"covariates": "a + b"}),
        ("--covariate-column 'f(x)' --covariate-column 'a b'", {"covariates": ["f(x)", "a b"]}),
        ("--censoring a --outcome-column b", {"censoring": "a", "outcome": ["b"]}),
        ("--outcome a --censoring-column b", {"outcome": "a", "censoring": ["b"]}),
        ("--propensity probit --estimand att", {"propensity": "probit", "estimand": "att"}),
        ("--propensity ridge --penalty 2", {"propensity": Ridge(2.0)}),
        (
            "--propensity neural-network --hidden 2 --weight-decay 0.5 --network-seed 7",
            {"propensity": NeuralNetwork(2, 0.5, 7)},
        ),
        ("--method aalen-johansen --truncate 0.1", {"method": "aalen-johansen", "truncate": 0.1}),
        ("--reference -1 --missing drop", {"reference": "-1", "missing": "drop"}),
        ("--known-weights w --entry s", {"known_weights": "w", "entry": "s"}),
        ("--known-propensity p", {"known_propensity": "p"}),
        ("--sampling-weights w --cluster c", {"sampling_weights": "w", "cluster": "c"}),
    ],
)
def test_flags_become_keywords_of_fit(keywords, flags, expected):
    always = {"time": "t", "event": "e", "treatment": "a", "covariates": None}
    assert keywords("fit", f"{FIT} {flags}") == always | expected


def test_flags_become_keywords_of_read_table(keywords):
    flags = (
        "--input-format csv --encoding cp1250 --delimiter ; --decimal , --thousands '' "
        "--skip-rows 0 --sheet 2020 --na-values -99 --na-values ?"
    )
    assert keywords("read_table", f"{FIT} {flags}") == {
        "format": "csv",
        "encoding": "cp1250",
        "delimiter": ";",
        "decimal": ",",
        "thousands": "",
        "skip_rows": 0,
        "sheet": "2020",
        "na_values": ["-99", "?"],
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--penalty 1", "--penalty has no effect"),
        ("--propensity ridge --network-seed 0", "--network-seed has no effect"),
        ("--known-weights w --propensity logistic", "--propensity has no effect"),
        ("--known-weights w --estimand ate", "--estimand has no effect"),
        ("--censored 0 --nobody-censored", "--censored has no effect"),
        ("--covariates a --covariate-column b", "not both"),
        ("--seed 0", "--seed has no effect"),
        ("--interval normal", "--interval has no effect"),
        ("--bootstrap-weights bayesian", "--bootstrap-weights has no effect"),
        ("--bootstrap 9 --variance naive", "--variance has no effect"),
        ("--bootstrap 9 --interval percentile --transform log", "--transform has no effect"),
        ("--bootstrap 0", "at least 2"),
        ("--test hazard --horizon 5", "--horizon has no effect"),
        ("--test cif --horizon -1", "--horizon must be"),
        ("--propensity neural-network --network-seed -1", "--network-seed must be"),
        ("--format csv --test cif", "--test has no effect"),
        ("--format json --separable-effects", "--separable-effects has no effect"),
        ("--format csv --scale ratio", "--scale has no effect"),
        ("--overwrite", "--overwrite has no effect"),
        ("--times 1 --times 2", "Give it once"),
        ("--times 1;2", "--times takes numbers"),
        ("--level 95", "--level must be"),
        ("--estimand everyone", "--estimand"),
        ("--out ''", "--out is empty"),
        ("--covarites a", "--covariates"),
    ],
)
def test_a_flag_that_cannot_count_is_refused_before_the_file_is_read(command, flags, message):
    assert message in command(f"{FIT.replace('rotterdam', 'absent')} {flags}").error
