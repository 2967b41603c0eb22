"""Compiled studies of hazard ratios and of a user's own numbers, and the jackknife's tests."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning, core
from jaxipw.simulation import Data
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import unwarned

COLUMNS = ["estimate", "se", "lower", "upper"]


def design(key, n, frailty=0.0, end=3.0):
    """Without frailty the hazard ratios are 0.5 and 1.5, in every population."""
    keys = jax.random.split(key, 4)
    x = jax.random.normal(keys[0], (n, 1))
    score = jax.nn.sigmoid(0.5 * x[:, 0])
    arm = jax.random.bernoulli(keys[1], score).astype(int)
    rate = 0.3 * jnp.exp(frailty * x) * jnp.array([0.5, 1.5]) ** arm[:, None]
    latent = jax.random.exponential(keys[2], (n, 2)) / rate
    time = jnp.minimum(latent.min(axis=1), end * (0.5 + jax.random.uniform(keys[3], (n,))))
    return Data(time, (latent.argmin(axis=1) + 1) * (time == latent.min(axis=1)), arm, x, score)


def frame(replicate, n=200, **scenario):
    """The data set that `simulate` draws."""
    with jax.enable_x64(True):
        key = jax.random.split(jax.random.fold_in(jax.random.key(0), replicate))[0]
        data = jax.device_get(design(key, n, **scenario))
    return pd.DataFrame({"T": data[0], "E": data[1], "A": data[2], "x": data[3][:, 0]})


def fit(data):
    return jaxipw.fit(data, time="T", event="E", treatment="A", covariates=["x"])


def difference(theta, cohort, times):
    risks = core.cif(theta, cohort, times)
    return risks[1, 0, 0] - risks[0, 0, 0]


def differences(theta, cohort, times):
    risks = core.cif(theta, cohort, times)
    return risks[1, :, 0] - risks[0, :, 0]


@pytest.mark.parametrize("kind", ["cause-specific", "subdistribution"])
def test_the_same_data_give_the_same_hazard_ratios_by_both_routes(kind):
    truth = pd.DataFrame({"cause": [1, 2], "truth": [0.5, 1.5]})
    options = {"n": 200, "replicates": 3}
    compiled = jaxipw.simulate(design, of=kind, truth=[0.5, 1.5], procedures="corrected", **options)

    def redrawn(rng, n):
        return frame(rng.bit_generator.seed_seq.spawn_key[0], n)

    analyses = {"fit": lambda data: fit(data).hazard_ratio(kind)}
    plain = jaxipw.simulate_frames(redrawn, analyses, truth=truth, **options)
    for table in (lambda x: x.estimates(), lambda x: x.summary()):
        expected = table(compiled).drop(columns="procedure")
        assert_frame_equal(table(plain)[expected.columns], expected, rtol=1e-6)
    assert_frame_equal(compiled.contrast(), compiled.contrast("ratio"))
    assert_frame_equal(compiled.summary(), compiled.contrast("ratio"))
    with pytest.raises(InputError, match='only scale="ratio"'):
        compiled.contrast("difference")
    for study in compiled, plain:
        assert len(study.plot_coverage()) == len(study.plot_standard_errors()) == 2
        assert len(study.plot_grid("power", cause=2)) == len(study.plot_zip()) == 1
        with pytest.raises(InputError, match="no curves over time"):
            study.plot_replicates()
    plt.close("all")


@pytest.mark.slow
def test_a_true_hazard_ratio_is_that_of_the_true_weights_under_the_censoring():
    scenarios = pd.DataFrame({"frailty": [0, 1.5, 1.5], "end": [3, 0.3, 30]})
    options = {"of": "cause-specific", "n": 200, "replicates": 2, "procedures": "corrected"}
    truth = jaxipw.simulate(design, scenarios=scenarios, **options).truth.truth
    assert_allclose(truth[:2], [0.5, 1.5], rtol=0.01)
    for place, end in (2, 0.3), (4, 30):
        huge = fit(frame(0, 400_000, frailty=1.5, end=end)).hazard_ratio()
        assert np.all(np.abs(truth[place : place + 2] - huge.estimate.values) < 4 * huge.se.values)


def test_an_estimator_may_give_a_number_or_a_vector_of_either_sign():
    analyses = {
        "curves": {"truth": np.full((2, 2, 1), 0.3)},
        "one": {"estimator": difference, "truth": -0.1},
        "two": {"estimator": differences, "truth": lambda effect: [-0.1, effect]},
    }
    options = {"n": 200, "times": [1], "replicates": 3, "procedures": "corrected"}
    study = jaxipw.simulate(
        lambda key, n, effect: design(key, n),
        analyses=analyses,
        scenarios={"effect": 0.2},
        **options,
    )
    with unwarned():
        expected = pd.concat(fit(frame(r)).contrast([1], transform="plain") for r in range(3))
    assert_allclose(study.select(analysis="two").estimates()[COLUMNS], expected[COLUMNS])
    assert_allclose(study.select(analysis="one").estimates()[COLUMNS], expected[COLUMNS][::2])
    table = study.summary()
    assert list(table)[:7] == ["analysis", "procedure", "arm", "cause", "time", "index", "truth"]
    assert table.truth[4:].tolist() == [-0.1, -0.1, 0.2]
    assert table.power[4:].notna().all()
    assert len(study.select(analysis="two").plot_zip()) == 2
    plt.close("all")
    with pytest.warns(JaxipwWarning, match="is left out: the estimator gives no curves"):
        assert set(study.contrast().analysis) == {"curves"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": difference}, "Give truth="),
        ({"estimator": differences, "truth": -0.1}, r"of shape \(2,\), but is -0.1"),
        ({"estimator": core.cif, "truth": 0.1}, "arms by causes by times"),
        ({"of": "cause-specific", "truth": [-0.5, 1]}, "must be hazard ratios"),
        ({"of": "cause-specific", "censoring": [0]}, "not supported with censoring="),
        ({"of": "cause-specific", "procedures": "weighted-aj"}, "needs a curve"),
    ],
)
def test_what_cannot_be_scored_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxipw.simulate(design, n=200, replicates=2, **{"procedures": "corrected"} | options)


@pytest.mark.slow
@pytest.mark.parametrize("of", ["hazard", "cif"])
def test_the_jackknifes_test_is_that_of_a_fit(of, tmp_path):
    options = {"n": 60, "times": [1], "truth": np.full((2, 2, 1), 0.3), "checkpoint": tmp_path}
    study = jaxipw.simulate(design, replicates=1, procedures=["naive", "jackknife"], **options)
    with unwarned():
        p_value = fit(frame(0, 60)).test(of, variance="jackknife").p_value[0]
    for factor, power in (0.9999, 0), (1.0001, 1):
        table = study.test(of, level=1 - factor * p_value)
        assert table.procedure.tolist() == ["naive"] * 2 + ["jackknife"] * 2
        assert table.power[2] == power
