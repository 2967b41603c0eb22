"""What a fit's summary and tables say of its subjects and their weights."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import cohort, fit, unwarned

DATA = cohort(150).assign(g=lambda d: np.where(d.site % 2, "a", "b"), y=lambda d: d.x**2)


def summary_row(result, name):
    return [float(cell) for cell in re.search(f"{name}(.*)", repr(result))[1].split()]


def test_the_summary_and_the_report_describe_the_censoring_weights(tmp_path):
    result = fit(DATA, censoring=["x", "z"])
    mean, largest = [], []
    slopes = result.coefficients("censoring").estimate.to_numpy().reshape(2, 2)
    for slope, (_, arm) in zip(slopes, DATA.groupby("A"), strict=True):
        time, censored = arm["T"].to_numpy(), arm.E.to_numpy() == 0
        risk = np.exp(arm[["x", "z"]] @ slope)
        at_risk = (time > time[:, None]) | ((time == time[:, None]) & censored)
        jumps = censored / np.maximum(at_risk @ risk, 1e-300)
        weight = np.exp(risk * ((time < time[:, None]) @ jumps))
        mean.append(weight.mean())
        largest.append(weight.max())
    assert_allclose(summary_row(result, "Mean censoring weight"), mean, rtol=5e-3)
    assert_allclose(summary_row(result, "Largest censoring weight"), largest, rtol=5e-3)
    assert "censoring weight" not in repr(fit(DATA))
    with unwarned():
        assert "Largest censoring weight" in result.report(tmp_path / "r.html", [1]).read_text()


@pytest.mark.parametrize("odd", [{"g": "new"}, {"g": None, "y": np.nan}, {"y": np.inf}])
def test_a_row_without_sampling_weight_is_absent_from_the_descriptions(odd):
    extra = DATA[:1].assign(s=0.0, x=9999.0, **odd).set_axis([-1])
    data = pd.concat([extra, DATA])
    ours, expected = fit(data, sampling_weights="s"), fit(DATA, sampling_weights="s")
    assert_frame_equal(ours.balance(), expected.balance())
    assert_frame_equal(ours.baseline(data[["g", "y"]]), expected.baseline(DATA[["g", "y"]]))


def test_a_stray_row_of_known_weight_zero_is_absent_from_the_balance():
    matched = DATA.assign(s=DATA.s * (DATA.index % 3 > 0))
    data = pd.concat([DATA[:1].assign(s=0.0, x=9999.0).set_axis([-1]), matched])
    ours, expected = fit(data, known_weights="s"), fit(matched, known_weights="s")
    assert_frame_equal(ours.balance(), expected.balance())
    assert_frame_equal(ours.baseline(), expected.baseline())
    assert "leaves out 1 row of weight 0" in " ".join(repr(ours).split())
