import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipw import Cohort, InputError, core
from jaxipw.propensity import Probit, Status
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit

DATA = cohort()
ARRAYS = tuple(DATA[name].to_numpy() for name in ("T", "E", "A", ["x", "z"]))
THETA = np.array([0.1, 0.5, -0.3])


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def by_definition(weight, method):
    """The estimator as it is written on paper, one time after another."""
    time, status, arm, _ = ARRAYS
    result = np.zeros((2, 2, len(TIMES)))
    for a in range(2):
        survival, incidence = 1.0, np.zeros(2)
        for t in np.unique(time):
            at_risk = weight * (arm == a) * (time >= t)
            if t > max(TIMES):
                break
            hazard = (
                np.array([at_risk @ ((time == t) & (status == j)) for j in (1, 2)]) / at_risk.sum()
            )
            after = survival * (
                np.exp(-hazard.sum()) if method == "nelson-aalen" else 1 - hazard.sum()
            )
            incidence += (after if method == "nelson-aalen" else survival) * hazard
            survival = after
            result[a][:, np.array(TIMES) >= t] = incidence[:, None]
    return result


@pytest.mark.parametrize("method", ["nelson-aalen", "aalen-johansen"])
def test_incidence_is_the_estimator_on_paper(method):
    treated = 1 / (1 + np.exp(-THETA[0] - ARRAYS[3] @ THETA[1:]))
    weight = np.where(DATA.A, 1 / treated, 1 / (1 - treated))
    sample = Cohort.from_arrays(*ARRAYS)
    assert_allclose(core.weights(THETA, sample), weight, rtol=1e-13)
    assert_allclose(
        core.cif(THETA, sample, TIMES, method=method), by_definition(weight, method), rtol=1e-12
    )


def test_a_fits_theta_and_cohort_give_its_curves_with_its_options():
    result = fit(
        DATA.assign(x=50 + 10 * DATA.x), propensity="probit", estimand="att", sampling_weights="s"
    )
    result = pickle.loads(pickle.dumps(result))
    curves = core.cif(result.theta, result.cohort, TIMES)
    assert_allclose(curves.ravel(), result.cif(TIMES).estimate, rtol=1e-11)
    assert_allclose(core.weights(result.theta, result.cohort), result.weights, rtol=1e-11)
    assert not np.allclose(core.cif(result.theta, result.cohort, TIMES, estimand="ate"), curves)


def test_jacfwd_in_theta_is_the_finite_difference():
    sample = Cohort.from_arrays(*ARRAYS)
    steps = 1e-6 * np.eye(3)
    difference = [
        (core.cif(THETA + h, sample, TIMES) - core.cif(THETA - h, sample, TIMES)) / 2e-6
        for h in steps
    ]
    assert_allclose(jax.jacfwd(core.cif)(THETA, sample, TIMES), np.stack(difference, -1), atol=1e-9)


def test_differentiating_through_the_fit_gives_the_corrected_influence():
    sample = Cohort.from_arrays(*ARRAYS)

    def refitted(weight):
        moved = sample.with_case_weight(weight)
        return core.cif(core.fit_propensity(moved).theta, moved, TIMES)

    influence = jax.jit(jax.jacrev(refitted))(sample.case_weight)
    assert_allclose(influence.reshape(-1, len(DATA)).T, fit(DATA).influence(TIMES), atol=1e-12)


def test_cohorts_are_built_and_fitted_inside_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def analyse(time, status, arm, covariates):
        sample = Cohort.from_arrays(time, status, arm, covariates, n_causes=2)
        solution = core.fit_propensity(sample)
        return core.cif(solution.theta, sample, TIMES), solution.status

    time, status, arm, x = (np.stack([array] * 4) for array in ARRAYS)
    time[1, 5], status[2, 5], status[3] = -1, 3, 0
    curves, statuses = analyse(time, status, arm, x)
    assert_allclose(curves[0].ravel(), fit(DATA).cif(TIMES).estimate, rtol=1e-10)
    assert statuses.tolist() == [Status.CONVERGED, *[Status.NOT_CONVERGED] * 2, Status.CONVERGED]
    assert np.isnan(curves[1:3]).all(), "invalid values must not give numbers"
    assert (curves[3] == 0).all(), "nobody has an event"


def test_any_assignment_of_arms_to_hazards():
    sample = Cohort.from_arrays(*ARRAYS)
    for arm in range(2):
        assert_allclose(
            core.separable_cif(THETA, sample, TIMES, [arm, arm]),
            core.cif(THETA, sample, TIMES)[arm],
        )
    with pytest.raises(InputError, match="an arm from 0 to 1 for each of 2 causes"):
        core.separable_cif(THETA, sample, TIMES, [0, 2])


def test_32_bit_mode_is_refused_with_the_remedy():
    sample = Cohort.from_arrays(*ARRAYS)
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        core.cif(THETA, sample, TIMES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": [1, np.nan, 3]}, "time must be finite and not negative, but is not in rows 1"),
        ({"status": [0, 1.5, 1]}, "status must be a whole number"),
        ({"status": [0, 3, 1], "n_causes": 2}, "from 0 to 2"),
        ({"arm": [0, 1]}, "needs a row for each of 3 subjects"),
        ({"arm": list("aba")}, "must hold numbers"),
        ({"entry": [0, 2, 0]}, "entry must be"),
        ({"covariates": [[0], [np.inf], [1]]}, "covariates must be finite"),
        ({"known_weights": [1, 1, 1], "model": Probit()}, "no effect"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Cohort.from_arrays(**{"time": [1, 2, 3], "status": [1, 0, 1], "arm": [0, 1, 0]} | changes)


@pytest.mark.parametrize("extra", [-1, 1])
def test_a_theta_of_the_wrong_length_is_refused(extra):
    sample = Cohort.from_arrays(*ARRAYS)
    with pytest.raises(InputError, match="theta has shape"):
        core.cif(jnp.zeros(len(sample.design) + extra), sample, TIMES)
