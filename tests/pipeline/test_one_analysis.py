"""`fit`, `simulate` and the public core are one analysis, whatever the covariates' units."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxipw import Cohort, InputError, PropensityModel, core, simulate
from jaxipw.propensity import CovariateBalancing, NeuralNetwork, Ridge, Status
from tests.checks import assert_allclose
from tests.cohorts import TIMES, fit, unwarned

N, NAMES = 200, ["age", "year", "dose"]
ROBUST = "doubly-robust"


def awkward(key, n):
    """An age of 60 ± 10, a year near 2010 and a dose in millionths."""
    keys = jax.random.split(key, 4)
    z = jax.random.normal(keys[0], (n, 3))
    arm = jax.random.bernoulli(keys[1], jax.nn.sigmoid(z @ jnp.array([0.7, -0.4, 0.3])))
    first, second, end = jax.random.exponential(keys[2], (3, n)) * jnp.exp(1.5 - 0.4 * z.T)
    failure = jnp.minimum(first, second)
    return {
        "time": jnp.minimum(failure, end),
        "status": jnp.where(failure < end, 1 + (second < first), 0),
        "arm": arm.astype(int),
        "covariates": z * jnp.array([[10, 2, 1e-6]]) + jnp.array([[60, 2010, 1e-5]]),
    }


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def data_set(replicate=0):
    key = jax.random.split(jax.random.fold_in(jax.random.key(0), replicate))[0]
    return jax.device_get(jax.jit(awkward, static_argnums=1)(key, N))


def cohort_of(data, **options):
    return Cohort.from_arrays(
        *(data[k] for k in ("time", "status", "arm", "covariates")), **options
    )


def fit_to(data, **options):
    frame = pd.DataFrame(data["covariates"], columns=NAMES)
    frame = frame.assign(T=data["time"], E=data["status"], A=data["arm"])
    return fit(frame, covariates=NAMES, **options)


@pytest.mark.parametrize(
    ("model", "estimand", "method", "cox"),
    [
        ("logistic", "ate", "nelson-aalen", {"censoring": [1, 2]}),
        (Ridge(0.1), "ate", "nelson-aalen", {}),
        ("probit", "overlap", "aalen-johansen", {}),
        ("cbps", "att", "nelson-aalen", {}),
        ("entropy", "atc", "aalen-johansen", {}),
        pytest.param("constant", "ate", ROBUST, {"outcome": [0, 1]}, marks=pytest.mark.slow),
        pytest.param("entropy", "att", ROBUST, {"outcome": [2]}, marks=pytest.mark.slow),
        pytest.param(NeuralNetwork(2), "atc", "nelson-aalen", {}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_three_routes_agree(model, estimand, method, cox):
    data, choices = data_set(), {"estimand": estimand, "method": method}
    by_name = {option: [NAMES[k] for k in columns] for option, columns in cox.items()}
    result = fit_to(data, propensity=model, **choices, **by_name)
    options = {"n": N, "replicates": 1, "times": TIMES, "truth": np.zeros((2, 2, 3))}
    with unwarned():
        expected = result.cif(TIMES)
        study = simulate(
            awkward, propensity=model, procedures="corrected", **choices, **cox, **options
        )
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(study.estimates()[columns], expected[columns], rtol=1e-6)

    by_value = {option: data["covariates"][:, columns] for option, columns in cox.items()}
    subjects = cohort_of(data, model=model, **choices, **by_value)

    def refitted(weight):
        moved = subjects.with_case_weight(weight)
        return core.cif(core.fit_propensity(moved).theta, moved, TIMES).ravel()

    direction = np.sin(np.arange(N))
    estimate, change = jax.jvp(refitted, (np.ones(N),), (direction,))
    assert_allclose(estimate, expected.estimate, rtol=1e-6)
    assert_allclose(change, direction @ result.influence(TIMES), rtol=1e-5)


def test_a_balancing_model_follows_the_estimand_and_simulate_refuses_a_clash():
    data = data_set()
    theta = core.fit_propensity(fit_to(data, propensity="cbps").cohort, estimand="att").theta
    assert_allclose(theta, fit_to(data, propensity="cbps", estimand="att").theta, rtol=1e-6)
    with pytest.raises(InputError, match="clashes with estimand='ate'"):
        simulate(propensity=CovariateBalancing("att"))


class Unnormalised(PropensityModel):
    """Its probabilities sum to 1 only where it starts."""

    def init(self, n_features, n_arms):
        return jnp.zeros(1)

    def log_prob(self, theta, x):
        return jnp.full(2, jax.nn.log_sigmoid(theta[0]))

    def loss(self, theta, x, arm):
        return (theta[0] - 1) ** 2


def test_probabilities_that_do_not_sum_to_one_are_refused_or_nan():
    subjects, theta = cohort_of(data_set(), model=Unnormalised()), jnp.ones(1)
    calls = (
        lambda theta: core.weights(theta, subjects),
        lambda theta: core.cif(theta, subjects, TIMES),
        lambda theta: core.fit_propensity(subjects, theta).theta,
    )
    for call in calls:
        with pytest.raises(InputError, match=r"probabilities sum to 1\.46"):
            call(theta)
        assert np.isnan(jax.jit(call)(theta)).all()
    with pytest.raises(InputError, match="Unnormalised: the probabilities sum to"):
        simulate(propensity=Unnormalised())


def test_theta_has_its_derivatives_of_every_order():
    subjects = Cohort.from_arrays([1, 2, 3, 4], [1, 1, 1, 1], [1, 0, 0, 0], model="constant")

    def theta(weight):
        """It is log(weight / 3)."""
        return core.fit_propensity(subjects.with_case_weight(jnp.ones(4).at[0].set(weight))).theta[
            0
        ]

    assert_allclose(jax.hessian(theta)(1.0), -1)
    assert_allclose(jax.jacfwd(jax.grad(jax.grad(theta)))(2.0), 2 / 2**3)


@pytest.mark.parametrize("option", ["model", "truncate"])
def test_a_penalty_and_a_truncation_can_be_differentiated_and_batched(option):
    subjects = cohort_of(data_set())

    def risk(value):
        chosen = {option: Ridge(value) if option == "model" else value}
        theta = core.fit_propensity(subjects, **chosen).theta
        return core.cif(theta, subjects, [2.0], **chosen)[1, 0, 0]

    below, here, above, invalid = jax.vmap(risk)(jnp.array([0.3 - 1e-6, 0.3, 0.3 + 1e-6, -1]))
    assert_allclose(here, risk(0.3))
    assert_allclose(jax.grad(risk)(0.3), (above - below) / 2e-6, rtol=1e-5)
    assert np.isnan(invalid)


def test_cohorts_of_one_size_can_be_stacked():
    def analyse(subjects):
        solution = core.fit_propensity(subjects)
        return core.cif(solution.theta, subjects, TIMES), solution.status

    sets = [data_set(replicate) for replicate in range(2)]
    expected = [fit_to(data).cif(TIMES).estimate for data in sets]
    for cohorts in map(cohort_of, sets), (fit_to(data).cohort for data in sets):
        curves, status = jax.vmap(analyse)(jax.tree.map(lambda *x: jnp.stack(x), *cohorts))
        assert (status == Status.CONVERGED).all()
        assert_allclose(curves.reshape(2, -1), expected)
