"""A checkpoint never serves what other code computed, and outlives a harmless edit."""

import jax.numpy as jnp
import pytest

from jaxipw import InputError, core, simulate
from tests.checks import assert_allclose, assert_frame_equal
from tests.simulation.test_grids import SMALL, computed, design, run, truth  # noqa: F401


def capped_at(cap):
    def capped(theta, cohort, times):
        weight = jnp.minimum(core.weights(theta, cohort), cap)
        by_arm = weight[None] * (cohort.arm[None] == jnp.arange(2)[:, None])
        failed = 1.0 * (cohort.time[:, None] <= times[None])
        return (by_arm @ failed / by_arm.sum(axis=1, keepdims=True))[:, None]

    return capped


def test_an_edit_that_leaves_the_first_replicate_alone_is_refused(tmp_path):
    before = run(estimator=capped_at(100), checkpoint=tmp_path).estimates()
    after = run(estimator=capped_at(6)).estimates()
    assert_frame_equal(*(each.query("replicate == 0") for each in (before, after)))
    with pytest.raises(InputError, match=r"change to the estimator, and its replicate \d+ now"):
        run(estimator=capped_at(6), checkpoint=tmp_path, replicates=30)


def test_a_harmless_edit_is_checked_once_and_goes_on(tmp_path, computed):  # noqa: F811
    before = run(estimator=capped_at(100), checkpoint=tmp_path).estimates()
    for cap, expected in [(100, 0), (1000, 23), (1000, 0)]:
        computed.clear()
        assert_frame_equal(run(estimator=capped_at(cap), checkpoint=tmp_path).estimates(), before)
        assert expected <= sum(computed) <= expected + bool(expected)


def test_a_stored_truth_follows_the_design(tmp_path):
    def swapped(key, n, effect):
        data = design(key, n, effect)
        return data | {"potential_time": data["potential_time"][:, ::-1]}

    options = SMALL | {"scenarios": {"effect": [1.0]}, "checkpoint": tmp_path}
    wrong, right = (simulate(each, **options).summary() for each in (swapped, design))
    expected = truth(SMALL["times"], 1.0)
    assert_allclose(wrong.truth, expected[::-1].ravel(), atol=1e-3)
    assert_allclose(right.truth, expected.ravel(), atol=1e-3)
    assert_allclose(simulate(swapped, **options).summary().truth, wrong.truth)


def test_the_summary_says_which_truth_an_estimator_is_scored_against():
    assert "as given" in repr(run(estimator=capped_at(100)))
    text = " ".join(repr(run(estimator=capped_at(100), truth=None)).split())
    assert "scored against the design's own ATE" in text
    assert "truth=" in text


def test_a_negative_truth_is_named():
    with pytest.raises(InputError, match=r"must be probabilities, but is -0.393469 at \[0, 0, 0\]"):
        run(truth=-truth(SMALL["times"]))
