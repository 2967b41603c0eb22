"""Parity with values stored from R. `tests/from_r/make.R` made them."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxipw
from tests.cohorts import unwarned

TIMES = [365, 1825, 3650]


def stored(name):
    return pd.read_csv(Path(__file__).parents[1] / "from_r" / f"{name}.csv")


def fit(**options):
    data = jaxipw.datasets.rotterdam().eval("s = 1 + grade / 4 + meno")
    roles = {"time": "time", "event": "event", "treatment": "hormon", "censored": "censored"}
    with unwarned():
        return jaxipw.fit(data, **roles, **options)


@pytest.fixture(scope="module")
def weighted():
    return fit(covariates=["age", "nodes", "size"], method="aalen-johansen")


def test_aalen_johansen_and_its_naive_errors_are_those_of_survfit(weighted):
    ours = weighted.cif(TIMES, variance="naive")
    theirs = stored("survfit").sort_values(["arm", "label", "time"])
    assert list(ours.cause) == list(theirs.label)
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-8)


def test_coefficients_are_those_of_glm_in_the_users_units(weighted):
    ours = weighted.coefficients()
    assert list(ours.term[:3]) == ["Intercept", "age", "nodes"]
    assert_allclose(ours[["estimate", "se"]][1:3], stored("glm")[1:3], rtol=1e-6)


def test_log_rank_numerator_with_unit_weights_is_that_of_survdiff():
    data = jaxipw.datasets.rotterdam()
    status = data.event.map({"censored": 0, "death": 1, "recurrence": 2})
    with jax.enable_x64(True):
        cohort = jaxipw.Cohort.from_arrays(
            data.time, status, data.hormon, known_weights=np.ones(len(data))
        )
        assert_allclose(jaxipw.core.log_rank(None, cohort), stored("survdiff"), rtol=1e-10)


def test_cox_models_are_those_of_coxph():
    terms = ["age", "nodes"]
    both = fit(
        propensity="constant",
        method="doubly-robust",
        censoring=terms,
        outcome=terms,
        sampling_weights="s",
    )
    ours = pd.concat(
        [both.coefficients("outcome"), both.coefficients("censoring").assign(cause="censored")]
    )
    ours = ours.sort_values(["cause", "arm", "term"])
    theirs = stored("coxph").sort_values(["label", "arm", "term"])
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-7)
