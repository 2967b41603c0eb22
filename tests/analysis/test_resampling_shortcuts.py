"""Resamples in lanes, from a first-order start, against one at a time from the fit's theta."""

import numpy as np
import pytest

from jaxipw.pipeline import ResamplingBase
from tests.checks import assert_allclose, assert_array_equal, spy
from tests.cohorts import TIMES, cohort, fit, fit_states, histories, unwarned

slow = pytest.mark.slow
CASES = {
    "ties, clusters and late entry": lambda: fit(cohort(), cluster="site", entry="entry"),
    "failures": lambda: fit(cohort(14, seed=2), propensity="probit"),
    "three arms": lambda: fit(cohort(arms=3), propensity="entropy", method="aalen-johansen"),
    "doubly robust": lambda: fit(cohort(), method="doubly-robust", outcome="x", censoring="x"),
    "states": lambda: fit_states(histories()),
}


@pytest.mark.parametrize(
    "case", [*list(CASES)[:2], *(pytest.param(name, marks=slow) for name in list(CASES)[2:])]
)
def test_the_replicates_are_the_same(case, monkeypatch):
    result, times = CASES[case](), [5, 10, 20] if case == "states" else TIMES
    monkeypatch.setattr("jaxipw._backend._calls.read_entry", lambda key: None)
    monkeypatch.setattr("jaxipw.replicates._engine._programs.get", lambda key, make: make())
    in_lanes = spy(monkeypatch, "jaxipw._backend._lanes.replay")
    with unwarned():
        found = result.bootstrap(times, 100).replicates
        assert in_lanes
        assert result._fitted.resampling_base().influence is not None
        plain = ResamplingBase.of
        monkeypatch.setattr(ResamplingBase, "of", lambda *given: plain(*given[:3]))
        expected = result.bootstrap(times, 100, chunk_size=1).replicates
    assert np.isnan(expected).any() == (case == "failures")
    assert_array_equal(np.isnan(found), np.isnan(expected))
    assert_allclose(found, expected, rtol=1e-8, atol=1e-10, equal_nan=True)
