"""Scores and corrected errors in a user's own compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipw import Cohort, InputError, core
from jaxipw.propensity import Ridge
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit, unwarned

DATA = cohort().eval("x = 2000 + 10 * x")


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    "options",
    [
        {"propensity": Ridge(0.1), "cluster": "site", "sampling_weights": "s"},
        {"target": DATA[::3]},
        pytest.param({"censoring": "x"}, marks=pytest.mark.slow),
    ],
    ids=["clusters", "target", "censoring"],
)
def test_errors_are_those_of_the_fit(options):
    result = fit(DATA, **options)
    se = core.standard_error(core.cif, result.theta, result.cohort, TIMES)
    with unwarned():
        assert_allclose(se, result.cif(TIMES).se.to_numpy().reshape(2, 2, 3), rtol=1e-6)


def test_they_can_be_batched_and_keep_the_shape_of_the_results():
    def summary(theta, subjects, time):
        risk = core.cif(theta, subjects, time[None])[:, 0, 0]
        doubled = jax.lax.while_loop(lambda x: x[0] < 1, lambda x: (1, 2 * x[1]), (0, risk))[1]
        return {"effect": risk[1] - risk[0], "doubled": doubled}

    def analyse(time, status, arm, covariates):
        subjects = Cohort.from_arrays(time, status, arm, covariates, n_causes=2, max_weight=3)
        theta = core.fit_propensity(subjects).theta
        return core.standard_error(summary, theta, subjects, jnp.array(1.0))

    frames = [cohort(seed=seed) for seed in range(2)]
    arrays = (np.stack([each[name] for each in frames]) for name in ("T", "E", "A", ["x", "z"]))
    found, fits = jax.jit(jax.vmap(analyse))(*arrays), [fit(x, max_weight=3) for x in frames]
    assert_allclose(found["effect"], [each.contrast([1]).se[0] for each in fits])
    assert_allclose(found["doubled"], [2 * each.cif([1]).se[::2] for each in fits])


def test_scores_are_those_of_the_fit_and_are_refused_where_there_are_none():
    result, balanced = fit(DATA, truncate=0.3), fit(DATA, propensity="entropy")
    assert_allclose(core.propensity_scores(result.theta, result.cohort), result.propensity_scores)
    with pytest.raises(InputError, match="With entropy balancing there are no propensity scores"):
        core.propensity_scores(balanced.theta, balanced.cohort)
    with pytest.raises(InputError, match="must return floats"):
        core.standard_error(lambda theta, subjects: subjects.arm, result.theta, result.cohort)
