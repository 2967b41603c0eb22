"""An argument that stands for a vast number of values is refused without being read."""

import io
import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, plots, simulate
from tests.cohorts import ROLES, cohort, fit

VAST = 10**14  # so that an attempt to hold them fails at once
CURVE = pd.DataFrame({"arm": 0, "time": [1, 2], "estimate": 0.5, "lower": 0.4, "upper": 0.6})


def from_arrays(**changes):
    with jax.enable_x64(True):
        jaxipw.Cohort.from_arrays(**{"time": [1, 2], "status": [1, 1], "arm": [0, 1]} | changes)


def small_study(**options):
    simulate(n=50, replicates=2, times=[1], **options)


CALLS = {
    "probabilities": lambda x: fit(cohort()).quantile(x),
    "times": lambda x: fit(cohort()).at_risk(x),
    "covariates": lambda x: fit(cohort(), covariates=x),
    "censored": lambda x: fit(cohort(), censored=x),
    "columns": lambda x: jaxipw.fit({"T": x, "E": x, "A": x}, **ROLES),
    "panels": lambda x: fit(cohort()).plot([1], panels=x),
    "xticks": lambda x: plots.curves(CURVE, xticks=x),
    "colors": lambda x: plots.curves(CURVE, colors=x),
    "ylim": lambda x: plots.curves(CURVE, ylim=x),
    "ax": lambda x: plots.curves(CURVE, ax=x),
    "fits": jaxipw.pool,
    "na_values": lambda x: jaxipw.read_table(io.StringIO("a\n1"), na_values=x),
    "arrays": lambda x: from_arrays(time=x),
    "features": lambda x: from_arrays(covariates=x),
    "positions": lambda x: small_study(covariates=x),
    "procedures": lambda x: small_study(procedures=x),
    "truth": lambda x: small_study(truth=x),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_range_or_a_broadcast_array(name):
    for values in range(VAST), np.broadcast_to(0.5, (1, VAST)), [range(VAST)]:
        with pytest.raises(InputError, match="holds more than the limit of"):
            CALLS[name](values)


@pytest.mark.parametrize("name", ["covariates", "censored", "fits", "na_values", "procedures"])
def test_a_generator_is_read_only_up_to_the_limit(name):
    values = itertools.repeat("x", 10**6)
    with pytest.raises(InputError, match="holds more than the limit of 100,000"):
        CALLS[name](values)
    assert next(values) == "x"
