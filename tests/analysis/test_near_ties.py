"""Times that differ only by rounding are ties, in the data and among the times asked for."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from jaxipw import InputError, JaxipwWarning
from tests.analysis.test_hard_inputs import curve, exactly, one_arm
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit, fit_states, histories, unwarned

seeded = settings(max_examples=6, deadline=None, derandomize=True, database=None)
units = st.sampled_from([365.25, 30.4375, 7, 1e-3])
seeds = st.integers(0, 10**6)


def through_floating_point(days, unit, seed):
    """As the difference of two dates in decimal units."""
    origin = np.random.default_rng(seed).integers(0, 5000, len(days))
    return (origin + days) / unit - origin / unit


def same(actual, expected):
    actual, expected = (x.select_dtypes("number").drop(columns="time") for x in (actual, expected))
    assert_allclose(actual, expected, rtol=1e-7, atol=1e-12, equal_nan=True)


@pytest.mark.parametrize("first", [[0.1 + 0.2, 0.3], [0.3, 0.1 + 0.2], [0.1 + 0.2] * 2])
def test_an_event_and_a_censoring_that_nearly_tie(first):
    result = one_arm({"T": [*first, 1, 2], "E": [1, 0, 0, 0]})
    exactly(curve(result, [0.3, 0.5]), [1 / 4, 1 / 4])
    assert result.at_risk([0.3, 0.1 + 0.2]).at_risk.tolist() == [4] * 4
    assert result.cif([0.3, 0.1 + 0.2]).time.tolist() == [0.3, 0.1 + 0.2] * 2


def test_an_event_and_an_entry_that_nearly_tie():
    rows = {"entry": [0, 0, 0.3], "T": [0.1 + 0.2, 1, 2], "E": [1, 0, 0]}
    exactly(curve(one_arm(rows, entry="entry"), [1]), [1 / 2])


def test_a_time_that_nearly_ties_with_the_end_of_follow_up_is_not_past_it():
    exactly(curve(one_arm({"T": [0.1, 0.3], "E": [1, 0]}), [0.1 + 0.2]), [1 / 2])


@pytest.mark.parametrize("last", [2, 1e14], ids=["ordinary", "beside a huge time"])
def test_times_that_really_differ_stay_apart(last):
    result = one_arm({"T": [1 + 1e-7, 1, 1.5, last], "E": [1, 0, 0, 0]})
    exactly(curve(result, [1, 1.5]), [0, 1 / 3])


def test_an_interval_made_short_on_purpose_is_kept_but_one_of_rounding_is_empty():
    rows = {"entry": [0, 0, 100], "T": [100, 300, 100 + 1e-9], "E": [1, 0, 1]}
    exactly(curve(one_arm(rows, entry="entry"), [100, 200]), [1 / 2, 3 / 4])
    with pytest.raises(InputError, match="must enter before follow-up ends"):
        one_arm({"entry": [0, 0, 0.3], "T": [1, 2, 0.1 + 0.2], "E": [1, 0, 1]}, entry="entry")


@seeded
@given(units, seeds)
def test_competing_risks_in_any_unit(unit, seed):
    data = cohort(200, seed)
    data = data.assign(T=np.ceil(10 * data["T"]), entry=np.floor(10 * data.entry))
    noisy = data.assign(
        T=through_floating_point(data["T"], unit, seed),
        entry=through_floating_point(data.entry, unit, seed + 1),
    )
    ours, exact, days = fit(noisy, entry="entry"), fit(data, entry="entry"), np.array([3, 10, 21])
    with unwarned():
        for name in ("cif", "contrast", "at_risk"):
            same(getattr(ours, name)(days / unit), getattr(exact, name)(days))
        same(ours.cif(), exact.cif())
        assert_allclose(ours.test().p_value, exact.test().p_value, rtol=1e-7)


@pytest.mark.parametrize("clock", ["forward", "reset"])
@seeded
@given(units, seeds)
def test_states_in_any_unit(clock, unit, seed):
    data = histories(60)
    noisy = data.assign(
        start=through_floating_point(data.start, unit, seed),
        stop=through_floating_point(data.stop, unit, seed + 1),
    )
    ours, exact, days = fit_states(noisy, clock=clock), fit_states(data, clock=clock), np.r_[4, 9]
    for name in ("occupation", "cumulative_hazard", "at_risk"):
        same(getattr(ours, name)(days / unit), getattr(exact, name)(days))


def stored_study():
    data = cohort(100)
    return data.assign(T=through_floating_point(np.ceil(10 * data["T"]), 365.25, 0))


def test_a_bootstrap_stored_with_its_near_ties_apart_opens_whole(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("checkpoint-v1"), tmp_path / "bootstrap")
    with np.load(next(folder.glob("*.npz"))) as arrays:
        stored = arrays["output.cif"]
    result = fit(stored_study())
    with pytest.warns(JaxipwWarning, match="stays as it was stored"):
        resampled = result.bootstrap([10 / 365.25], 6, checkpoint=folder)
    assert np.array_equal(resampled.replicates[:4], stored)
    with pytest.raises(InputError, match="other settings"):
        fit(stored_study(), covariates=["x"]).bootstrap([10 / 365.25], 6, checkpoint=folder)


def test_large_data_are_merged_too_and_their_fit_can_be_pickled():
    data = cohort(40_000)
    blurred = fit(data.assign(T=data["T"] * (1 + 1e-15 * (data.index % 3))))
    restored = pickle.loads(pickle.dumps(blurred))
    assert_allclose(restored.cif(TIMES).estimate, fit(data).cif(TIMES).estimate, rtol=1e-12)
