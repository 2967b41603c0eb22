"""Trimming, caps, targets, and weights from a file of the user's."""

from pathlib import Path

import pytest

import jaxipw
from tests.checks import assert_allclose
from tests.cli.conftest import MODEL
from tests.cohorts import unwarned

OWN = """
import jaxipw
from sklearn.linear_model import LogisticRegression
from tests.user_models import Raking

learner = jaxipw.propensity.CrossFit(LogisticRegression())

def estimand(propensity, x):
    return propensity[1]
"""


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--trim 0.05 --max-weight 8", {"trim": 0.05, "max_weight": 8}),
        ("--estimand own.py", {"estimand": "att"}),
        ("--target target.csv", {"target": "rows"}),
        (
            "--propensity entropy --target-mean age=60 --target-mean nodes=4",
            {"propensity": "entropy", "target": {"age": 60, "nodes": 4}},
        ),
    ],
)
def test_flags_give_the_librarys_table(fit, data, flags, options):
    Path("own.py").write_text(OWN)
    data[::3].to_csv("target.csv", sep=";", index=False)
    options = options | ({"target": data[::3]} if options.get("target") == "rows" else {})
    columns = {"time": "time", "event": "event", "treatment": "hormon", "censored": "censored"}
    with unwarned():
        expected = jaxipw.fit(data, **columns, covariates="age + nodes", **options).cif([1000])
    table = fit(f"{flags} --times 1000 --format csv").table
    assert_allclose(table[["estimate", "se"]], expected[["estimate", "se"]])


def test_a_file_may_hold_a_models_class_or_a_classifier(keywords):
    Path("own.py").write_text(OWN)
    for name, kind in ("Raking", jaxipw.WeightModel), ("learner", jaxipw.propensity.CrossFit):
        given = keywords("fit", f"fit rotterdam.csv {MODEL} --propensity own.py:{name}")
        assert isinstance(given["propensity"], kind)
    line = "simulate --trim 0.1 --analysis 'means: propensity=entropy target=0,0.5,1'"
    analysis = keywords("simulate", line)["analyses"]["means"]
    assert (analysis["target"], analysis["trim"]) == ([0, 0.5, 1], 0.1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target a.csv --target-mean age=1", "--target-mean has no effect beside --target"),
        ("--target a.csv --estimand ate", "--estimand has no effect with a target"),
        ("--target-mean age", "--target-mean takes a new column and its mean"),
        ("--target-mean age=60 --target-mean nodes=3", "needs --propensity entropy"),
        ("--max-weight -1", "--max-weight must be a positive number"),
        ("--target stays.csv", "--target: there is no column 'nodes'"),
        ("--target stays.csv --report stays.csv --overwrite", "is the data file"),
        ("--estimand matched", "--estimand must be one of"),
    ],
)
def test_bad_flags_are_named(fit, flags, message):
    assert message in fit(flags).error
