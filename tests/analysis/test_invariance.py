"""Seeded property tests: what must not matter, and what must hold for any small frame."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import ROLES, TIMES, cohort, fit, unwarned

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
cohorts = st.builds(cohort, n=st.integers(60, 200), seed=st.integers(0, 10**6))


def numbers(data, **options):
    with unwarned():
        return fit(data, sampling_weights="s", **options).cif(TIMES)[["estimate", "se"]].to_numpy()


def same(actual, expected):
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-12)


@seeded
@given(cohorts, st.integers(0, 100))
def test_row_order(data, seed):
    same(numbers(data.sample(frac=1, random_state=seed)), numbers(data))


@seeded
@given(cohorts, st.floats(1e-100, 1e100))
def test_weight_scale(data, scale):
    same(numbers(data.assign(s=data.s * scale)), numbers(data))


@seeded
@given(cohorts, st.sampled_from([1, 50, 1100]))
def test_padding_with_rows_of_weight_zero(data, rows):
    padding = cohort(rows, seed=1).assign(s=0.0, x=lambda frame: 1000 * frame.x)
    same(numbers(pd.concat([padding, data])), numbers(data))


@seeded
@given(cohorts)
def test_relabelling(data):
    renamed = data.assign(A=data.A.map({0: "z", 1: "a"}), E=data.E.map({0: "none", 1: "y", 2: "x"}))
    mirrored = numbers(renamed, censored="none").reshape(2, 2, -1)[::-1, ::-1]
    same(mirrored.reshape(-1, 2), numbers(data))


@st.composite
def frames(draw):
    n = draw(st.integers(1, 12))

    def column(*values):
        return draw(st.lists(st.sampled_from(values), min_size=n, max_size=n))

    frame = pd.DataFrame(
        {
            "T": column(0, 1, 1, 2, 3.5, 1e-9, 1e12),
            "E": column(0, 1, 2),
            "A": column(0, 1),
            "x": column(0.0, 1.0, -2.0, 1e6),
            "s": column(1, 1, 1, 0, 1e-8, 1e17),
        }
    )
    if draw(st.integers(0, 5)) == 0:
        name = draw(st.sampled_from(list(frame)))
        frame[name] = [draw(st.sampled_from([None, "?", -1, np.inf, True])), *frame[name][1:]]
    return frame


@pytest.mark.slow
@settings(seeded, max_examples=400)
@given(
    frames(),
    st.sampled_from(
        [
            {"covariates": ["x"]},
            {"known_weights": "s"},
            {"covariates": ["x"], "sampling_weights": "s"},
        ]
    ),
)
def test_any_small_frame_gives_ordered_results_or_an_error_of_ours(frame, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxipw.JaxipwWarning)
        try:
            result = jaxipw.fit(frame, **ROLES, method="aalen-johansen", **options)
        except (jaxipw.InputError, jaxipw.EstimationError):
            return
    assert repr(result)
    for call in (result.cif, result.contrast, lambda: result.contrast(scale="ratio")):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxipw.JaxipwWarning)
            table = call()
        known, unknown = table.dropna(subset="estimate"), table[table.estimate.isna()]
        assert unknown.empty or any("NaN" in str(each.message) for each in caught)
        is_late = unknown.time > frame["T"][result.weights > 0].groupby(frame.A).max().min()
        assert is_late.all() or call.__name__ == "<lambda>"  # a ratio is also NaN without events
        assert np.isfinite(known.select_dtypes(float)).all(axis=None)
        assert (known.lower <= known.estimate).all()
        assert (known.estimate <= known.upper).all()
        if call == result.cif:
            assert known.lower.min() >= 0
            assert known.upper.max() <= 1
            assert (known.groupby(["arm", "cause"]).estimate.diff().dropna() >= 0).all()
