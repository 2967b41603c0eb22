import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning, simulate
from jaxipw.simulation import DESIGNS
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, unwarned
from tests.user_models import Cauchit

PAPER = {"n": 500, "times": [1, 4, 8], "bootstrap": 40}
SMALL = {"n": 100, "times": [0.5, 1.0], "procedures": "corrected"}


def exponential(key, n):
    """Three arms with constant hazards, so that the truth is known."""
    keys = jax.random.split(key, 4)
    x = jax.random.normal(keys[0], (n,))
    propensity = jax.nn.softmax(0.3 * jnp.outer(x, jnp.arange(3)))
    arm = jax.random.categorical(keys[1], jnp.log(propensity))
    time = jax.random.exponential(keys[2], (n, 1)) / jnp.array([[1.0, 0.5, 2.0]])
    return {
        "time": time[jnp.arange(n), arm],
        "status": jnp.ones(n, int),
        "arm": arm,
        "covariates": x,
        "propensity": propensity,
        "potential_time": time,
        "potential_status": jnp.ones((n, 3), int),
    }


def exponential_truth(times):
    return -np.expm1(-np.outer([1, 0.5, 2], times))[:, None]


@pytest.fixture(scope="module")
def paper():
    return simulate("paper", replicates=400, **PAPER)


@pytest.mark.parametrize(
    ("design", "control", "treated"),
    [
        ("paper", [0.147807, 0.370059, 0.473159], [0.020336, 0.242064, 0.463670]),
        ("paper-text", [0.082154, 0.469105, 0.526332], [0.033415, 0.482224, 0.491823]),
    ],
)
def test_true_curves_by_quadrature(design, control, treated):
    with jax.enable_x64(True):
        truth = DESIGNS[design].truth(np.array([1, 4, 8]), "ate")
    assert_allclose(truth[:, 0], [control, treated], atol=1e-6)


def test_the_papers_study_in_small(paper):
    table = paper.summary()
    assert list(table.procedure.unique()) == [
        "oracle",
        "naive",
        "corrected",
        "bootstrap",
        "weighted-aj",
    ]
    assert (table.replicates == 400).all()
    # The Nelson-Aalen form has a finite-sample bias of up to about 0.005 here.
    assert (table.bias.abs() < 0.005 + 3.5 * table.bias_mcse).all()
    assert ((table.se - table.sd).abs() < 0.03 * table.sd + 3.5 * table.sd_mcse).all()
    assert table.coverage.between(0.9, 0.99).all()
    se = table.pivot_table("se", ["arm", "cause", "time"], "procedure")
    assert (se.corrected < se.naive).all()
    difference = paper.contrast()
    assert difference.coverage.between(0.9, 0.99).all()
    assert (difference.query("time == 1").power > 0.95).all()


def test_a_replicate_is_what_fit_gives_on_its_data(paper):
    with jax.enable_x64(True):
        key = jax.random.split(jax.random.fold_in(jax.random.key(0), 5))[0]
        drawn = jax.tree.map(np.asarray, DESIGNS["paper"](key, 500))
    frame = pd.DataFrame(drawn.covariates, columns=list("xyz")).assign(
        t=drawn.time, e=drawn.status, a=drawn.arm
    )
    expected = jaxipw.fit(frame, time="t", event="e", treatment="a", covariates=list("xyz")).cif(
        PAPER["times"]
    )
    actual = paper.estimates().query("replicate == 5 and procedure == 'corrected'")
    assert_allclose(actual[list(expected)], expected, rtol=1e-9)


def awkward(key, n):
    """Few events, late entry and sampling weights."""
    data, keys = DESIGNS["paper"](key, n), jax.random.split(key, 3)
    entry = data.time * jax.random.uniform(keys[1], (n,)) * (jnp.arange(n) % 3 == 0)
    return data._replace(entry=entry, case_weight=1.0 * jax.random.randint(keys[2], (n,), 0, 4))


@pytest.mark.slow
@pytest.mark.parametrize("procedure", ["corrected", "oracle"])
def test_few_events_get_the_intervals_that_fit_gives(procedure):
    options = {"method": "aalen-johansen", "truncate": 0.2}
    times, truth = [0.2, 2, 5], np.zeros((2, 2, 3))
    with jax.enable_x64(True), unwarned():
        study = simulate(awkward, n=90, replicates=1, times=times, truth=truth, **options)
        drawn = awkward(jax.random.split(jax.random.fold_in(jax.random.key(0), 0))[0], 90)
        frame = pd.DataFrame(drawn.covariates, columns=list("xyz")).assign(
            T=drawn.time, E=drawn.status, A=drawn.arm, e=drawn.entry, s=drawn.case_weight
        )
        options |= {"known_propensity": "p"} if procedure == "oracle" else {}
        frame["p"], roles = np.asarray(drawn.propensity), {"entry": "e", "sampling_weights": "s"}
        fit = jaxipw.fit(frame, **ROLES, covariates=list("xyz"), **roles, **options)
    expected, contrast = fit.cif(times), fit.contrast(times)
    chosen = f"procedure == '{procedure}'"
    assert_allclose(study.estimates().query(chosen)[list(expected)], expected, rtol=1e-8)
    assert_allclose(study.contrast().query(chosen).power, contrast.p_value < 0.05)
    assert (expected.upper > 0).all()


@pytest.mark.parametrize(
    ("design", "n", "message"),
    [
        (lambda key, n: exponential(jax.random.key(1), n), 100, "ignores its key"),
        (lambda key, n: exponential(jax.random.key(1), n), 30_000, "ignores its key"),
        (
            lambda key, n: exponential(key, n) | {"time": np.random.default_rng().random(n)},
            100,
            "other numbers each time.*NumPy",
        ),
    ],
)
def test_a_design_that_ignores_its_key_is_refused(design, n, message):
    with pytest.raises(InputError, match=message):
        simulate(design, replicates=5, truth=exponential_truth, **SMALL | {"n": n})


def test_summary_figures_follow_from_the_replicates(paper):
    cell = "procedure == 'naive' and arm == 1 and cause == 2 and time == 4"
    draws, row = (
        paper.estimates("plain", level=0.8).query(cell),
        paper.summary("plain", level=0.8).query(cell).iloc[0],
    )
    covered = (draws.lower <= row.truth) & (row.truth <= draws.upper)
    expected = [
        draws.estimate.mean() - row.truth,
        draws.estimate.sem(),
        draws.estimate.std(),
        draws.se.mean(),
        covered.mean(),
    ]
    assert_allclose(row[["bias", "bias_mcse", "sd", "se", "coverage"]].astype(float), expected)


@pytest.mark.slow
def test_a_users_design_with_the_truth_from_its_potential_outcomes():
    study = simulate(
        exponential, replicates=200, **SMALL | {"n": 600, "procedures": ["oracle", "corrected"]}
    )
    assert_allclose(study.truth.truth, exponential_truth(SMALL["times"]).ravel(), atol=6e-4)
    assert study.summary().coverage.mean() == pytest.approx(0.95, abs=0.03)
    assert len(study.contrast()) == 2 * 2 * 2


@pytest.mark.slow
def test_a_stored_checkpoint_opens_and_is_extended(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("checkpoint-v1"), tmp_path / "study")
    options = {"n": 100, "times": [2], "bootstrap": 4, "seed": 1}
    stored = {path.name: path.read_bytes() for path in folder.iterdir()}
    with unwarned():
        extended, fresh = (
            simulate("paper", replicates=6, checkpoint=c, **options) for c in (folder, None)
        )
    assert_frame_equal(extended.estimates("plain"), fresh.estimates("plain"), rtol=1e-9)
    # It holds no counts of events, so it keeps Wald's intervals, and says so.
    assert_frame_equal(extended.contrast(), fresh.contrast(transform="plain"))
    assert (extended.estimates("log").eval("lower * upper - estimate**2").abs() < 1e-12).all()
    assert "holds no counts of events" in repr(extended)
    assert "holds no counts of events" not in repr(fresh)
    with pytest.raises(InputError, match=r"(?i)checkpoint"):
        simulate("paper-text", replicates=6, checkpoint=folder, **options)
    assert all((folder / name).read_bytes() == content for name, content in stored.items())


@pytest.mark.slow
def test_a_users_design_and_model_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    def design(key, n):
        return DESIGNS["paper-text"](key, n)

    options = SMALL | {"replicates": 8, "propensity": Cauchit(), "truth": np.full((2, 2, 2), 0.1)}
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        remote = simulate(design, executor=client, **options)
    assert_frame_equal(remote.estimates(), simulate(design, **options).estimates())


def test_failed_replicates_are_counted():
    with pytest.warns(JaxipwWarning) as caught:
        study = simulate(exponential, replicates=100, truth=exponential_truth, **SMALL | {"n": 8})
    failed = study.n_failed["corrected"]
    assert 0 < failed < 100
    assert f"{failed} (corrected) of 100 replicates failed" in str(caught[0].message)
    assert (study.summary().replicates == 100 - failed).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"censoring": [0]}, {"method": "doubly-robust", "outcome": [1, 2]}]
)
def test_censoring_estimators_have_a_place(options):
    with unwarned():
        table = simulate(
            "paper", n=300, times=[3], replicates=60, procedures="corrected", **options
        ).summary()
    assert (table.bias.abs() < 0.003 + 3.5 * table.bias_mcse).all()
    assert ((table.se - table.sd).abs() < 3.5 * table.sd_mcse).all()


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("papers", {}, "Did you mean 'paper'"),
        ("paper", {"procedures": "bootstrap"}, "needs bootstrap="),
        ("paper", {"bootstrap": 10}, 'and "bootstrap" if'),
        ("paper", {"covariates": [3]}, "among the design's 3 covariates"),
        ("paper", {"truth": [0.1, 0.2]}, "arms by causes by times"),
        (lambda key, n: (1, 2), {}, "must return a jaxipw.simulation.Data"),
        (lambda key, n: exponential(key, 5), {}, "needs n = 100 rows"),
        (lambda key, n: np.asarray(jax.random.normal(key)), {}, "cannot be traced"),
        (lambda key, n: exponential(key, n) | {"time": -jnp.ones(n)}, {}, "In the design: time"),
        (lambda key, n: exponential(key, n) | {"potential_time": None}, {}, "truth is unknown"),
    ],
)
def test_bad_input(design, options, message):
    with pytest.raises(InputError, match=message):
        simulate(design, **SMALL | options)


@pytest.mark.slow
def test_a_stored_doubly_robust_study_goes_on_as_it_began(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("checkpoint-v1-robust"), tmp_path / "study")
    options = {"n": 200, "times": [2], "method": "doubly-robust", "outcome": [1]}
    with pytest.warns(JaxipwWarning, match="stays as it was stored"):
        study = simulate(
            replicates=4, procedures=["naive", "corrected"], checkpoint=folder, **options
        )
    se = study.estimates().groupby("procedure").se
    assert_allclose(se.get_group("corrected"), se.get_group("naive"))


@pytest.mark.slow
def test_a_test_stored_without_the_jackknife_stays_as_it_was(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("checkpoint-v1-tested"), tmp_path / "study")
    stored = set(folder.rglob("*"))
    study = simulate(n=60, times=[2], replicates=2, procedures="jackknife", checkpoint=folder)
    with pytest.warns(JaxipwWarning, match="did not score the jackknife"):
        assert study.test().procedure.tolist() == ["corrected"] * 2
    assert set(folder.rglob("*")) == stored
    assert study.test("cif").procedure.tolist() == ["jackknife"] * 2
