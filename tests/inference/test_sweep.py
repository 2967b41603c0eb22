"""The one-sweep variance against the influence that `jax.jacrev` gives."""

import jax
import numpy as np
import pytest

import jaxipw
from jaxipw.core import locate, quantities_of, weighted
from jaxipw.inference import sweep
from tests.checks import assert_allclose
from tests.cohorts import cohort

QUANTITIES = "cif", "cumulative_hazard", "survival", "time_lost"


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("method", ["nelson-aalen", "aalen-johansen"])
@pytest.mark.parametrize("late", [False, True])
def test_naive_variance_is_the_sum_of_squared_derivatives(method, late):
    data = cohort(90, causes=3)
    data["T"] = np.ceil(data["T"] * 5) / 5
    data.loc[data["T"] > 6, "E"] = 1  # so that the last at risk all fail
    data.loc[:3, "s"] = 0
    sample = jaxipw.Cohort.from_arrays(
        data["T"], data.E, data.A, known_weights=np.exp(data.x), case_weight=data.s,
        entry=data.entry if late else None, method=method,
    )  # fmt: skip
    times = np.append(np.arange(0, 8, 0.1), 50)

    def estimates(weight):
        moved = sample.with_case_weight(weight)
        return [getattr(jaxipw.core, name)(None, moved, times) for name in QUANTITIES]

    @jax.jit
    def both(sample):
        points = locate(sample, times)
        known, data = quantities_of(sample), weighted({"propensity": None}, sample)
        swept = [sweep([known[name]], 0, data, None, points).naive for name in QUANTITIES]
        return swept, jax.jacrev(estimates)(sample.case_weight)

    for moments, derivative in zip(*both(sample), strict=True):
        variance = np.sum((np.asarray(derivative) * data.s.to_numpy()) ** 2, axis=-1)
        assert variance.max() > 1e-3
        assert_allclose(np.squeeze(moments.variance), variance, rtol=1e-10, atol=1e-15)
