"""A user's own way to find weights."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxipw
from jaxipw import EstimationError, InputError, JaxipwWarning, WeightModel
from jaxipw.propensity import check
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, TIMES, cohort, fit, unwarned
from tests.user_models import Raking

DATA = cohort(200)


class ByEquations(WeightModel):
    init, log_weight = Raking.init, Raking.log_weight

    def estimating_function(self, theta, x, arm):
        own = jnp.arange(len(theta)) == arm
        return jnp.outer(own * jnp.exp(theta[arm] @ x) - 1, x)


@pytest.mark.parametrize("model", [Raking(), ByEquations()], ids=repr)
def test_entropy_balancing_by_hand_equals_the_built_in_one(model):
    check(model, n_arms=3)
    options = {"sampling_weights": "s", "cluster": "site"}
    own, built_in = (fit(DATA, propensity=each, **options) for each in (model, "entropy"))
    assert_allclose(own.weights, built_in.weights)
    assert_frame_equal(own.contrast(TIMES), built_in.contrast(TIMES))
    assert f"the weight model {model!r}" in repr(own)
    with pytest.raises(InputError, match="there are no propensity scores"):
        own.plot_overlap()


def test_it_is_resampled_and_pickled():
    own, built_in = (fit(DATA, propensity=each) for each in (ByEquations(), "entropy"))
    with unwarned():
        assert_allclose(*(each.bootstrap(TIMES, 16).replicates for each in (own, built_in)))
    assert_allclose(pickle.loads(pickle.dumps(own)).weights, own.weights)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_weight": lambda self, theta, x, arm: theta @ x}, "log_weight must return one"),
        ({"log_weight": lambda self, theta, x, arm: jnp.log(theta[arm] @ x)}, "log_weight is NaN"),
        ({"log_weight": lambda self, theta, x, arm: np.exp(x[0])}, "log_weight cannot be traced"),
        ({"loss": WeightModel.loss}, "needs a loss or an estimating_function"),
        ({"init": lambda self, *sizes: jnp.zeros(0)}, "For fixed weights use known_weights"),
    ],
)
def test_check_says_what_is_wrong(changes, message):
    with pytest.raises(InputError, match=f"Weight model Faulty: .*{message}"):
        check(type("Faulty", (Raking,), changes)())


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"estimand": "matching"}, "is defined by propensity scores"),
        ({"estimand": lambda propensity, x: x[1] ** 2}, "is defined by propensity scores"),
        ({"trim": 0.1}, "trim= goes by propensity scores"),
        ({"truncate": 0.1}, "Cap its weights with max_weight="),
    ],
)
def test_what_needs_scores_is_refused(option, message):
    with pytest.raises(InputError, match=message):
        fit(DATA, propensity=Raking(), **option)


def test_an_estimand_that_its_weights_belie_earns_a_warning():
    with pytest.warns(JaxipwWarning, match="changes none of the weights of ByEquations"):
        jaxipw.fit(DATA, **ROLES, covariates="x + z", propensity=ByEquations(), estimand="att")


def test_equations_without_a_solution_are_reported_with_the_covariate():
    with pytest.raises(EstimationError, match=r"ByEquations\(\)\. Arm 0 cannot reach .* 'x'"):
        fit(DATA.assign(x=DATA.x + 20 * DATA.A), propensity=ByEquations())
