"""A fit keeps the values that it was made with."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit

DATA = cohort(200)
SETTINGS = {"slope": 1.0, "offset": np.zeros(3)}


class ReadsSettings(jaxipw.PropensityModel):
    def __init__(self, own):
        self.own = own

    def init(self, n_features, n_arms):
        return jnp.zeros(n_features)

    def log_prob(self, theta, x):
        predictor = SETTINGS["slope"] * self.own["slope"] * (x @ (theta + SETTINGS["offset"]))
        return jax.nn.log_sigmoid(jnp.stack([-predictor, predictor]))


@pytest.fixture
def model():
    yield ReadsSettings({"slope": 1.0})
    SETTINGS.update(slope=1.0, offset=np.zeros(3))


def test_tables_use_the_model_as_it_was(model):
    ours, logistic = fit(DATA, propensity=model), fit(DATA)
    model.own["slope"], SETTINGS["slope"], SETTINGS["offset"][:] = 2.0, 3.0, 1.0
    assert_allclose(ours.cif(TIMES), logistic.cif(TIMES), rtol=1e-6)
    assert_allclose(*(each.bootstrap([1], 2).replicates for each in (ours, logistic)), rtol=1e-6)
    with jax.enable_x64(True):
        weights = jaxipw.core.weights(ours.theta, ours.cohort, estimand="ate")
    assert_allclose(weights, logistic.weights, rtol=1e-6)


def test_a_model_that_can_no_longer_be_copied_as_it_was_is_not_saved(model):
    ours = fit(DATA, propensity=model)
    model.own["slope"] = 2.0
    assert_allclose(pickle.loads(pickle.dumps(ours)).cif(TIMES), ours.cif(TIMES))
    SETTINGS["slope"] = 3.0
    with pytest.raises(jaxipw.InputError, match="has changed since the fit"):
        pickle.dumps(ours)


def test_changing_the_data_or_a_result_changes_nothing():
    columns = {name: column.to_numpy(copy=True) for name, column in DATA.items()}
    options = {"sampling_weights": "s", "entry": "entry", "covariates": "x + I(x * z)"}
    ours, untouched = fit(columns, **options), fit(DATA, **options)
    for array in (*columns.values(), ours.theta, ours.cohort.time, ours.cohort.case_weight):
        array[...] = 1
    for result in (ours.weights, ours.propensity_scores):
        result.iloc[:] = 0.5
    assert_allclose(ours.cif(TIMES), untouched.cif(TIMES))
    assert repr(ours) == repr(untouched)
