"""Labels stay text wherever they go, and messages speak of flags."""

import json
import re
import shlex

import pandas as pd
import pytest

import jaxipw
from jaxipw._util.display import Summarised, Summary
from jaxipw.cli._output import Printout, as_csv, as_text
from jaxipw.cli._terminal import in_flags

ESCAPE, MARKUP = "a\x1b[2J\x9b\u202e", "=[bold]b[/bold]"


@pytest.fixture
def odd_labels(command, data):
    data.assign(hormon=data["hormon"].map({0: ESCAPE, 1: MARKUP})).to_csv("odd.csv", index=False)
    return "odd.csv"


@pytest.mark.parametrize("flags", ["", "--format csv", "--format json", "--reference c"])
def test_a_terminal_gets_no_control_character_and_loses_no_markup(fit, odd_labels, flags):
    _, out, err = fit(f"--times 1000 {flags}", odd_labels)
    assert (out + err).replace("\n", "").isprintable()
    assert MARKUP in out + err


def test_json_keeps_the_exact_labels(fit, odd_labels):
    rows = json.loads(fit("--times 1000 --format json", odd_labels).out)
    assert {row["arm"] for row in rows} == {ESCAPE, MARKUP}


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_csv_guards_formulas_and_leaves_numbers(dtype):
    labels = pd.Series(["=1+1", "+", "-1+A1", "@a", "\tb", "-1", "+2.5e3", "a-b"], dtype=dtype)
    header, *rows = as_csv(pd.DataFrame({"=name": labels, "x": -0.5})).splitlines()
    assert header == "'=name,x"
    expected = ["'=1+1", "'+", "'-1+A1", "'@a", "'\tb", "-1", "+2.5e3", "a-b"]
    assert rows == [f"{label},-0.5" for label in expected]


def test_text_aligns_wide_letters_and_keeps_the_digits_of_small_risks():
    table = pd.DataFrame({"arm": ["東京", "a"], "estimate": [2.51e-5, -1e-12], "se": [1.2e-6, 0]})
    assert as_text(table).splitlines() == [
        "arm    estimate         se",
        "東京  0.0000251  0.0000012",
        "a     0.0000000  0.0000000",
    ]


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ('Consider truncate= or estimand="overlap".', "Consider --truncate or --estimand overlap."),
        (
            "Say reference='no drug' or reference='b'.",
            "Say --reference 'no drug' or --reference b.",
        ),
        ("Give covariates= to fit.", "Give --covariates."),
        ("skip_rows=3 is empty. Set the decimal option.", "--skip-rows 3 is empty. Set --decimal."),
        ("An arm's known_weights isn't set.", "An arm's --known-weights isn't set."),
        ("or use propensity=jaxipw.propensity.Ridge().", "or use --propensity ridge."),
        ("Column 'known_weights' has 'time=1'.", "Column 'known_weights' has 'time=1'."),
        ("Line 2 holds b'n=1' and 'seed=1'.", "Line 2 holds b'n=1' and 'seed=1'."),
        ("The checkpoint runs/n=500 is a file.", "The checkpoint runs/n=500 is a file."),
        ("The model Ridge(penalty=0.01) failed.", "The model Ridge(penalty=0.01) failed."),
    ],
)
def test_keywords_become_flags_but_the_users_text_does_not(python, flags):
    assert in_flags(python) == flags


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--covariates age", "Set --censored to the value that means censored, or give --nobody-"),
        ("--censored censored", "Give --covariates, or --propensity constant"),
        ("--censored censored --covariates pgr", "in row 1. Fill them in, or give --missing drop"),
    ],
)
def test_the_librarys_advice_names_flags(command, data, flags, advice):
    data.assign(pgr=data["pgr"][1:]).to_csv("holes.csv", index=False)
    line = f"fit holes.csv --time time --event event --treatment hormon {flags}"
    assert advice in command(line).error


@pytest.mark.parametrize(
    "text",
    [
        "known_weights",
        "it's n=1, the decimal option",
        "a \"b' separable_effects is: time must be",
        "seed=1 " * 7 + "and so on, for too long to be shown in full",
    ],
)
@pytest.mark.parametrize(
    "flags",
    [
        ["--event", "labels", "--covariates", "age"],
        ["--event", "event", "--censored", "censored", "--covariates", "log(`{}`)"],
        ["--event", "event", "--censored", "censored", "--covariate-column", "{}x"],
    ],
    ids=["label", "formula", "column"],
)
def test_names_and_labels_in_a_message_are_never_reworded(command, data, text, flags):
    labels = data["hormon"].map({0: text, 1: "time=1"})
    data.assign(labels=labels, **{text: 0}).to_csv("named.csv", index=False)
    typed = shlex.join(flag.format(text) for flag in flags)
    message = command(f"fit named.csv --time time --treatment hormon {typed}").error
    assert text[:40] in message.replace("\\'", "'")
    assert set(re.findall(r"--[a-z-]+", message)) <= {
        "--censored",
        "--nobody-censored",
        "--covariates",
    }


@pytest.mark.parametrize("indent", range(72, 92, 4))
def test_a_summary_is_reworded_before_it_is_wrapped(indent):
    class Result(Summarised):
        def _summary(self):
            note = f"{'x' * indent} Use method='aalen-johansen'."
            return Summary("Title", {"Arms": "2"}, [["arm"], ["a\n! n=1"]], [note])

    report = Printout([Result()], {})
    for view in report.text, report.html:
        assert "--methodaalen-johansen." in "".join(view.split())
        assert "! n=1" in view


def test_separation_exits_2(fit, data):
    data.assign(age=data["age"] + 100 * data["hormon"]).to_csv("apart.csv", index=False)
    assert "--propensity ridge" in fit(file="apart.csv").error


def test_ctrl_c_is_quiet(fit, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxipw, "fit", interrupt)
    assert fit() == (130, "", "")
