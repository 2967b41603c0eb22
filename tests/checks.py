"""Comparisons that two results cannot pass by both being NaN, or by taking the same route."""

from pkgutil import resolve_name

import numpy as np
import pandas as pd

_RESULTS = ["estimate", "se", "lower", "upper", "truth", "bias", "coverage", "statistic"]


def assert_allclose(actual, desired, rtol=1e-7, atol=0, *, equal_nan=False, **options):
    __tracebackhide__ = True
    assert not np.all(pd.isna(np.asarray(actual))), "there is nothing to compare"
    np.testing.assert_allclose(actual, desired, rtol, atol, equal_nan=equal_nan, **options)


def assert_array_equal(actual, desired, *, equal_nan=False, **options):
    __tracebackhide__ = True
    np.testing.assert_array_equal(actual, desired, **options)
    assert equal_nan or not np.any(pd.isna(np.asarray(actual))), "both hold NaN"


def assert_frame_equal(actual, desired, *, equal_nan=False, **options):
    """A label or a description may be missing in both, but not a result."""
    __tracebackhide__ = True
    pd.testing.assert_frame_equal(actual, desired, **options)
    missing = actual.filter(_RESULTS).isna()
    assert not (missing.all() if equal_nan else missing.any()).any(), "both hold NaN"


def spy(monkeypatch, target):
    """A list that gains the arguments of each call of the function with this dotted name."""
    function, calls = resolve_name(target), []

    def recording(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(target, recording)
    return calls
