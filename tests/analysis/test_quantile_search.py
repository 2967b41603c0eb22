"""The search for a quantile's limits against the table at every event time."""

import numpy as np
import pytest

import jaxipw
from jaxipw.analysis.tables import _quantiles
from tests.checks import assert_frame_equal, spy
from tests.cohorts import cohort, fit, unwarned

SHARES = [0.002, 0.1, 0.3, 0.42, 0.5, 0.97]


def untied(n, seed):
    data = cohort(n, seed)
    return data.assign(T=data["T"] + np.random.default_rng(seed).uniform(0, 0.01, n))


def both_ways(result, monkeypatch, *arguments, **options):
    """Also the share of the event times at which the search found errors."""
    with unwarned(), monkeypatch.context() as patch:
        tables = spy(patch, "jaxipw.analysis.tables._quantiles.curve_table")
        found = result.quantile(*arguments, **options)
        patch.setattr(_quantiles, "_FEW_TO_SEARCH", np.inf)
        expected = result.quantile(*arguments, **options)
    assert_frame_equal(found, expected, equal_nan=True)
    *searched, whole = (len(np.unique(each.grid.at)) for each, _ in tables)
    return sum(searched) / whole


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_first_crossings(seed, monkeypatch):
    """It is made to run where errors are cheap, so that many uneven curves can be tried."""
    monkeypatch.setattr(_quantiles, "is_linear_in_time", lambda *_: False)
    data = untied(900, seed).eval("s = s ** 4" if seed % 2 else "s = s")
    options = {"sampling_weights": "s", "method": "aalen-johansen"}
    result = fit(data, **options)
    if seed % 3 == 0:
        other = fit(data.assign(x=data.x + 0.3 * np.sin(data.index)), **options)
        with unwarned():
            result = jaxipw.pool([result, other])
    assert 0 < both_ways(result, monkeypatch, SHARES, level=0.99) < 0.75
    assert 0 < both_ways(result, monkeypatch, SHARES, "survival", transform="plain") < 0.75


@pytest.mark.parametrize(
    "more",
    [{}, pytest.param({"method": "doubly-robust", "outcome": ["x", "z"]}, marks=pytest.mark.slow)],
    ids=["censoring weights", "doubly robust"],
)
def test_dear_errors_are_found_at_few_times(more, monkeypatch):
    result = fit(untied(700, 0), censoring=["x", "z"], **more)
    assert 0 < both_ways(result, monkeypatch, 0.25) < 0.4
