"""A fault in a user's code is named, and is not put down to the data or to something else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipw
from jaxipw import EstimationError, InputError
from tests.cohorts import cohort, fit
from tests.user_models import NamedLogit

DATA = cohort(200)


class Lasso(NamedLogit):
    def loss(self, theta, x, arm):
        return super().loss(theta, x, arm) + 0.1 * jnp.linalg.norm(theta["slopes"], 1)


class Absolute(NamedLogit):
    def loss(self, theta, x, arm):
        return jnp.abs(jnp.exp(self.log_prob(theta, x)[1]) - arm)


class Normalised(NamedLogit):
    def log_prob(self, theta, x):
        scores = jnp.append(0, theta["intercept"] + x[1:] @ theta["slopes"])
        return scores - jax.nn.logsumexp(scores)


class Module(NamedLogit):
    """Its parameters have a static leaf, as an Equinox module's do."""

    def __init__(self, static):
        self.static = static

    def init(self, n_features, n_arms):
        return super().init(n_features, n_arms) | {"setting": self.static}


class Sliced(Module):
    def log_prob(self, theta, x):
        return super().log_prob(theta, x[: theta["setting"]])


@pytest.mark.parametrize("model", [Lasso(), Absolute()], ids=repr)
def test_an_l1_loss_is_named(model):
    with pytest.raises(EstimationError, match=r"L1 loss.*not smooth") as caught:
        fit(DATA, propensity=model)
    assert "separation" not in str(caught.value)


def test_a_smooth_model_on_separated_data_is_not_blamed():
    with pytest.raises(EstimationError, match="separation"):
        fit(DATA.assign(A=1 * (DATA.x > 0)), propensity=Normalised())


@pytest.mark.parametrize(
    ("model", "error", "kind"),
    [
        (Module(lambda x: x), InputError, "function"),
        (Module(True), InputError, "bool"),
        (Module(jax.random.key(0)), InputError, "key"),
        (Sliced(3), InputError, "int"),
        (Module(3), EstimationError, "int"),
    ],
)
def test_a_static_leaf_is_named(model, error, kind):
    with pytest.raises(error, match=rf"theta\['setting'\] is of type {kind}.*eqx.partition"):
        fit(DATA, propensity=model)


@pytest.mark.parametrize(("table", "kind"), [(np.ones(9), "NumPy array"), ([1.0] * 9, "list")])
def test_indexing_what_is_not_a_jax_array_is_named(table, kind):
    def design(key, n):
        return table[jax.random.randint(key, (), 0, 9)]

    message = rf"X\[index\] where X is a {kind}.*jnp.asarray\(X\)\[index\]"
    with pytest.raises(InputError, match=message):
        jaxipw.simulate(design, n=50, replicates=2, times=[1.0])
    with pytest.raises(InputError, match=message):
        fit(DATA).estimate(lambda theta, cohort: table[cohort.arm[0]])
