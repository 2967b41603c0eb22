"""A command reads what it can, and otherwise gives advice that a command can follow."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw.cli._terminal import _PHRASES
from tests.checks import assert_frame_equal
from tests.cli.conftest import COLUMNS

TABLE = "--times 1000 --format csv"


@pytest.mark.parametrize(("written", "code"), [("", "''"), ("NA", "NA")])
def test_a_blank_cause(command, fit, data, written, code):
    data.replace({"event": {"censored": written}}).to_csv("blank.csv", index=False)
    line = f"fit blank.csv {COLUMNS} --covariates 'age + nodes' {TABLE}"
    assert "give --censored '' instead" in command(line).error
    assert_frame_equal(command(f"{line} --censored {code}").table, fit(TABLE).table)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("age", ""), ("age", "--missing drop"), ("meno", "--missing drop --by meno")],
)
def test_the_original_among_the_imputations(fit, data, name, flags):
    original = data.assign(**{name: data[name].mask(data.index < 9)})
    parts = [each.assign(m=m) for m, each in enumerate([original, data, data])]
    pd.concat(parts).to_csv("long.csv", index=False)
    message = fit(f"--imputation m {flags}", "long.csv").error
    assert f"In imputation 0: Column {name!r} has missing values" in message
    assert "Leave the original out" in message


def test_imputations_agree_on_types(command, data):
    stages = ["1", "2", "3"], ["1", "2", "3", "x", "y", "z"]
    parts = [data.assign(m=m, stage=np.resize(x, len(data))) for m, x in enumerate(stages)]
    pd.concat(parts).to_csv("long.csv", index=False)
    line = f"fit long.csv {COLUMNS} --censored censored --imputation m {TABLE} --covariates"
    assert_frame_equal(command(f"{line} stage").table, command(f"{line} 'C(stage)'").table)


def test_a_word_among_the_numbers_of_a_described_column(fit, data):
    data.assign(ecog=np.resize([*"012", "Unknown"], len(data))).to_csv("ecog.csv", index=False)
    lines = fit("--baseline --baseline-column ecog", "ecog.csv").out.splitlines()
    levels = [line.split()[1] for line in lines if line.startswith("ecog")]
    assert levels[::2] == ["0", "1", "2", "Unknown"]


@pytest.mark.parametrize(
    ("name", "values", "advice"),
    [
        (
            "age",
            [*"012", "Unknown"],
            "--na-values. If the values are categories, name it in --text",
        ),
        ("hormon", np.arange(30) / 7, "If each value is an arm, name it in --text-columns"),
        ("age", pd.date_range("2001", periods=30), "such as the calendar year, or the age"),
        ("time", pd.date_range("2001", periods=30), "starts, in a new column of the file."),
    ],
)
def test_no_advice_needs_python(fit, data, name, values, advice):
    data.assign(**{name: np.resize(values, len(data))}).to_csv("odd.csv", index=False)
    assert advice in fit(file="odd.csv").error


def test_each_reworded_phrase_is_in_a_message():
    paths = (x for x in Path(jaxipw.__file__).parent.rglob("*.py") if x.name != "_terminal.py")
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_bytes())))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    composed = {"separable_effects is"}
    assert {phrase for phrase in _PHRASES if phrase not in texts} == composed
