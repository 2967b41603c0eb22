"""One contract for every model, and what an author is told when a model breaks it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxipw
from jaxipw import EstimationError, InputError
from jaxipw.propensity import (
    Constant,
    CovariateBalancing,
    Logistic,
    NeuralNetwork,
    Probit,
    Ridge,
    Status,
    check,
)
from tests.checks import assert_allclose
from tests.cohorts import cohort, fit
from tests.user_models import Cauchit, NamedLogit

MODELS = [
    (Constant(), 2),
    (Logistic(), 2),
    (Logistic(), 3),
    (Probit(), 2),
    (CovariateBalancing("ate"), 2),
    (Ridge(), 3),
    (NeuralNetwork(hidden=2), 3),
    (Cauchit(), 2),
]


@pytest.mark.parametrize(("model", "arms"), MODELS, ids=repr)
def test_a_model_passes_the_check_and_solves_its_equations_under_vmap(model, arms):
    check(model, n_arms=arms)
    data = cohort(150, arms=arms)
    weights = np.stack([np.ones(150), data.s])
    standardised = data[["x", "z"]].apply(lambda x: (x - x.mean()) / x.std(ddof=0))
    with jax.enable_x64(True):
        sample = jaxipw.Cohort.from_arrays(data["T"], data.E, data.A, standardised, model=model)

        def residual(weight):
            solution = jaxipw.core.fit_propensity(sample.with_case_weight(weight))
            terms = jax.vmap(
                lambda x, arm: ravel_pytree(model.estimating_function(solution.theta, x, arm))[0]
            )
            return weight @ terms(sample.design.T, sample.arm) / 150, solution.status

        mean, status = jax.jit(jax.vmap(residual))(weights)
    assert status.tolist() == [Status.CONVERGED] * 2
    assert np.abs(mean).max() < 1e-10


@pytest.mark.parametrize("model", [Ridge(), NeuralNetwork(hidden=2)], ids=repr)
def test_penalties_do_not_depend_on_units_and_theta_is_in_the_users(model):
    data = cohort(200)
    rescaled = fit(data.assign(x=2000 + 1000 * data.x), propensity=model)
    assert_allclose(rescaled.weights, fit(data, propensity=model).weights, rtol=1e-7)
    with jax.enable_x64(True):
        assert_allclose(jaxipw.core.weights(rescaled.theta, rescaled.cohort), rescaled.weights)


def test_a_users_model_sees_the_raw_design_however_badly_scaled():
    data = cohort(200).assign(x=lambda frame: 2000 + frame.x, z=lambda frame: 1e6 * frame.z)
    own, built_in = (
        fit(data, propensity=model).coefficients() for model in (NamedLogit(), "logistic")
    )
    assert list(own.term) == ["intercept", "slopes[0]", "slopes[1]"]
    assert_allclose(own[["estimate", "se"]], built_in[["estimate", "se"]], rtol=1e-6)
    with pytest.raises(EstimationError, match="separation"):
        fit(data.assign(x=data.x + 10 * data.A), propensity=NamedLogit())


def test_editing_what_a_model_reads_does_not_reuse_the_old_program():
    hidden = [np.ones(3)]

    class Scaled(Cauchit):
        def log_prob(self, theta, x):
            return super().log_prob(theta, hidden[0] * x)

    before = fit(cohort(), propensity=Scaled()).theta
    hidden[0] = 2 * hidden[0]
    assert_allclose(fit(cohort(), propensity=Scaled()).theta, before / 2, rtol=1e-7)


def broken(**methods):
    return type("Broken", (Cauchit,), methods)()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"init": lambda self, p, k: "zeros"}, "init must return a pytree of arrays"),
        ({"init": lambda self, p, k: jnp.zeros(p + 1)}, "log_prob raised TypeError"),
        ({"log_prob": lambda self, theta, x: x @ theta}, r"shape \(2,\), but its shape is \(\)"),
        ({"log_prob": lambda self, theta, x: jax.nn.softmax(x[:2] * theta[:2])}, "sum to 3.*not 1"),
        ({"log_prob": lambda self, theta, x: np.log(x[:2])}, "cannot be traced"),
        ({"loss": lambda self, theta, x, arm: x * theta}, "a scalar"),
        (
            {"loss": lambda self, theta, x, arm: jnp.sqrt(theta @ theta)},
            "gradient of the loss is NaN",
        ),
        (
            {"estimating_function": lambda self, theta, x, arm: x[:2]},
            "each of 4 parameters, but returns 2",
        ),
    ],
)
def test_check_says_what_is_wrong(methods, message):
    with pytest.raises(InputError, match=message):
        check(broken(**methods))


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        (
            {"log_prob": lambda self, theta, x: Cauchit().log_prob(theta, x) + 1},
            InputError,
            "sum to",
        ),
        (
            {"log_prob": lambda self, t, x: Cauchit().log_prob(t, x[jnp.array([0, 1, 1])])},
            EstimationError,
            "singular",
        ),
        (
            {"estimating_function": lambda self, theta, x, arm: 2 + jnp.sin(theta)},
            EstimationError,
            "did not converge",
        ),
    ],
)
def test_fit_reports_a_model_that_cannot_work(methods, error, message):
    with pytest.raises(error, match=message):
        fit(cohort(), propensity=broken(**methods))


def test_settings_are_checked():
    with pytest.raises(InputError, match="two arms, not 3"):
        fit(cohort(arms=3), propensity="probit")
    with pytest.raises(InputError, match="needs two arms"):
        fit(cohort(arms=3), estimand="att")
    with pytest.raises(InputError, match="penalty must be"):
        Ridge(-1)


@pytest.mark.parametrize("model", ["logistic", "cbps"])
def test_a_level_in_one_arm_alone_never_stops_the_solver(model):
    for seed in range(30):
        data = cohort(200, seed).assign(z=lambda d: d.z * (d.A == 0))
        result = fit(data, propensity=model, estimand="att", sampling_weights="s")
        assert "quasi-separation" in repr(result)
