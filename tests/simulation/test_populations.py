"""Open weights in a study: a replicate is what `fit` gives, and the truth follows the estimand."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxipw import InputError, simulate
from jaxipw.simulation import Data, _truth
from tests.checks import assert_allclose
from tests.cohorts import fit, unwarned
from tests.user_models import Raking

N = 200


def design(key, n, share=0.5):
    """The score is 0.2 or 0.6, and by time 1 only those with x = 51 fail, if they are treated."""
    uniform = jax.random.uniform(key, (4, n))
    x = 1.0 * (uniform[0] < share)
    propensity = 0.2 + 0.4 * x
    arm = (uniform[1] < propensity).astype(int)
    potential = uniform[2][:, None] + jnp.stack([jnp.ones(n), 1 - x], axis=1)
    covariates = jnp.stack([50 + x, uniform[3]], axis=1)
    time, status = potential[jnp.arange(n), arm], jnp.ones((n, 2), int)
    return Data(time, status[:, 0], arm, covariates, propensity, potential, status)


def registry(key, n):
    return design(key, 80, share=0.3)


def tilt(propensity, x):
    return propensity[1] ** 2 * (x[1] - 49)


# The options, and the share of the population that has x = 51.
CASES = {
    "matching": ({"estimand": "matching"}, 2 / 3),
    "tilt": ({"estimand": tilt, "max_weight": 1.5}, 0.72 / 0.76),
    "trimmed": ({"trim": 0.208}, 1.0),
    "rows": ({"target": registry}, 0.3),
    "means": ({"target": [50.8, 0.5], "propensity": "entropy"}, 0.8),
    "own model": ({"propensity": Raking()}, 0.5),
}


@pytest.fixture(autouse=True)
def _small_truth(monkeypatch):
    monkeypatch.setattr(_truth, "_SUBJECTS", 2**17)


def run(**options):
    with unwarned():
        return simulate(design, **{"n": N, "replicates": 1, "times": [1, 1.5]} | options)


def frame_of(drawn):
    frame = pd.DataFrame(drawn.covariates, columns=["x", "z"])
    return frame.assign(T=drawn.time, E=drawn.status, A=drawn.arm)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_replicate_is_the_fit_and_the_truth_is_the_populations(name):
    options, share = CASES[name]
    study = run(procedures="corrected", **options)
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.key(0), 0)
        data = frame_of(jax.device_get(design(jax.random.split(key)[0], N)))
        rows = frame_of(jax.device_get(registry(jax.random.fold_in(key, 2), N)))
    targets = {"rows": {"target": rows}, "means": {"target": {"x": 50.8, "z": 0.5}}}
    with unwarned():
        result = fit(data, **options | targets.get(name, {}))
        expected = result.cif([1, 1.5])
    assert name != "trimmed" or (result.weights == 0).any()
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(study.estimates()[columns], expected[columns], rtol=1e-6)
    assert_allclose(study.truth.truth, [0, 0.5, share, (1 + share) / 2], atol=0.006)


def test_trimming_goes_by_the_true_scores_for_the_truth_and_the_oracle():
    study = run(trim=0.3, procedures="oracle", method="aalen-johansen")
    assert_allclose(study.truth.truth, [0, 0.5, 1, 1], atol=0.01)
    assert_allclose(study.estimates().estimate[2:], 1)
    assert "the ATE after trimming at 0.3" in repr(study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": [50.5], "propensity": "entropy"}, "the means of the 2 covariates"),
        ({"target": np.ones((9, 2))}, "give a function that draws them"),
        ({"target": [50.5, 0.5]}, 'needs propensity="entropy"'),
        ({"target": registry, "procedures": "oracle"}, "unknown with a target"),
        ({"target": lambda key, n: design(key, n)._replace(covariates=None)}, "has 0 covariates"),
    ],
)
def test_a_bad_target_is_named(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


@pytest.mark.parametrize("option", [{"trim": 0.1}, {"estimand": "matching"}, {"estimand": tilt}])
def test_a_truth_that_rests_on_scores_needs_them(option):
    with pytest.raises(InputError, match="needs the design to return propensity"):
        simulate(lambda key, n: design(key, n)._replace(propensity=None), n=N, **option)


@pytest.mark.slow
def test_a_checkpoint_knows_its_tilt_and_its_cap(tmp_path):
    options = {"procedures": "naive", "checkpoint": tmp_path, "estimand": tilt, "max_weight": 9}
    run(**options)
    for change in {"estimand": lambda propensity, x: propensity[0]}, {"max_weight": 8}:
        with pytest.raises(InputError, match="belongs to a study with other settings"):
            run(**options | change)
