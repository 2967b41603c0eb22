import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning, core, simulate
from jaxipw.replicates._engine import Engine
from jaxipw.simulation import DESIGNS
from jaxipw.simulation._pilot import Trials
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import ROLES, unwarned

SMALL = {"n": 150, "replicates": 24, "times": [0.5, 1.0], "procedures": "corrected"}
ANALYSES = {"usual": {}, "clipped": {"truncate": 0.4}}


def design(key, n, effect=0.0, scale=1.0):
    keys = jax.random.split(key, 3)
    x = jax.random.normal(keys[0], (n,))
    propensity = jax.nn.sigmoid(x / 2)
    arm = jax.random.bernoulli(keys[1], propensity).astype(int)
    times = scale * jax.random.exponential(keys[2], (n, 1)) * jnp.exp(-effect * jnp.array([[0, 1]]))
    return {
        "time": times[jnp.arange(n), arm],
        "status": jnp.ones(n, int),
        "arm": arm,
        "covariates": x,
        "propensity": propensity,
        "potential_time": times,
        "potential_status": jnp.ones((n, 2), int),
    }


def truth(times, effect=0.0):
    return -np.expm1(-np.outer([1, np.exp(effect)], times))[:, None]


def run(**options):
    return simulate(design, **SMALL | {"truth": truth} | options)


def run_alone(**options):
    """One scenario of the grid, as a design of its own."""
    return simulate(partial(design, effect=0.5), **SMALL | options)


@pytest.fixture(scope="module")
def grid():
    return run(n=[150, 200], scenarios={"effect": [0, 0.5]}, analyses=ANALYSES, truth=None)


@pytest.fixture
def computed(monkeypatch):
    """Grows by the length of each span that is computed, but for a checkpoint's first replicate."""
    spans, compute = [], Engine.compute

    def counting(engine, index, span):
        spans.append(len(span) * (span != range(1)))
        return compute(engine, index, span)

    monkeypatch.setattr(Engine, "compute", counting)
    return spans


def test_a_cell_is_the_run_of_its_own(grid):
    assert list(grid.summary())[:5] == ["n", "effect", "analysis", "procedure", "arm"]
    alone = run_alone(truncate=0.4)
    cell = grid.select(n=150, scenario={"effect": 0.5}, analysis="clipped")
    assert_frame_equal(cell.estimates(), alone.estimates(), rtol=1e-10)
    assert_frame_equal(cell.contrast("ratio"), alone.contrast("ratio"), rtol=1e-8)
    assert_allclose(cell.truth.truth, truth(SMALL["times"], 0.5).ravel(), atol=6e-4)
    assert_frame_equal(pickle.loads(pickle.dumps(grid)).summary(), grid.summary())


@pytest.mark.slow
def test_analyses_of_the_same_data_are_computed_together_as_they_are_alone(computed):
    options = {"procedures": None, "bootstrap": 4, "replicates": 4}
    analyses = {
        "usual": {},
        "crude": {"propensity": "constant", "covariates": []},
        "entropy": {"propensity": "entropy", "estimand": "att"},
        "capped": {"max_weight": 2.5},
    }
    with warnings.catch_warnings(action="ignore"):  # of one truth for several estimands
        together = run(analyses=analyses, **options)
    assert 0 < sum(computed) <= 4
    for name in "crude", "entropy", "capped":
        alone = run(**analyses[name], **options).estimates()
        assert_frame_equal(together.select(analysis=name).estimates(), alone, rtol=1e-9)


def test_new_numbers_compile_nothing(grid, monkeypatch):
    for module in "_backend._calls", "replicates._engine":
        monkeypatch.setattr(f"jaxipw.{module}.executable", lambda *_: pytest.fail("it compiles"))
    scenarios = pd.DataFrame({"effect": [0, 2, -1]})
    assert run(scenarios=scenarios, truncate=0.1).truth.effect.unique().tolist() == [0, 2, -1]
    assert run(scenarios={"effect": [0.37, 0.73]}).truth.effect.unique().tolist() == [0.37, 0.73]


def test_only_what_must_be_constant_is():
    def picky(key, n, effect, width, link, scale):
        data = design(key, n, effect, scale if isinstance(scale, float) else 1.0)
        return data | {
            "covariates": jnp.tile(getattr(jnp, link)(data["covariates"])[:, None], width)
        }

    with jax.enable_x64(True):
        pilot = Trials(picky).pilot(5000, {"effect": 1, "width": 2, "link": "sin", "scale": 3.0})
    assert list(pilot.numbers) == ["effect"]
    assert pilot.data.covariates.shape[-1] == 2


def test_the_new_measures_follow_from_the_replicates(grid):
    rows = "n == 200 and effect == 0.5 and arm == 1 and time == 1"
    draws = grid.estimates().query(rows)
    usual, clipped = (draws[draws.analysis == name] for name in ANALYSES)
    row = grid.summary(relative_to="clipped").query(rows).iloc[0]
    widths, squares = usual.upper - usual.lower, (usual.estimate - row.truth) ** 2
    assert_allclose([row.width, row.width_mcse], [widths.mean(), widths.sem()])
    assert_allclose(row.rmse, np.sqrt(squares.mean()))
    assert_allclose(row.rmse_mcse, squares.sem() / (2 * row.rmse), rtol=0.01)
    assert_allclose(row.relative_precision, clipped.estimate.var() / usual.estimate.var())
    random = np.random.default_rng(0).integers(24, size=(4000, 24))
    ratios = clipped.estimate.to_numpy()[random].var(1) / usual.estimate.to_numpy()[random].var(1)
    assert_allclose(row.relative_precision_mcse, ratios.std(), rtol=0.3)


def frame_of(function, n, replicate, **scenario):
    with jax.enable_x64(True):
        key = jax.random.split(jax.random.fold_in(jax.random.key(0), replicate))[0]
        drawn = jax.device_get(function(key, n, **scenario))
    columns = {"T": drawn.time, "E": drawn.status, "A": drawn.arm}
    return pd.DataFrame(drawn.covariates, columns=list("xyz")).assign(**columns)


@pytest.mark.slow
@pytest.mark.parametrize("of", ["survival", "cumulative_hazard", "time_lost"])
def test_every_quantity_has_the_intervals_of_fit_and_its_own_truth(of):
    scenario, times = {"effect": -0.6, "confounding": 0.5, "censoring": 2}, [0.1, 2]
    options = SMALL | {"replicates": 1, "times": times, "of": of, "estimand": "att"}
    exact = simulate("paper", scenarios=scenario, **options)
    frame = frame_of(DESIGNS["paper"], 150, 0, **scenario)
    with unwarned():
        fit = jaxipw.fit(frame, **ROLES, covariates=list("xyz"), estimand="att")
        expected = getattr(fit, of)(times)
    assert_allclose(exact.estimates()[list(expected)], expected, rtol=1e-8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxipw.simulation._truth._SUBJECTS", 2**20)
        drawn = simulate(partial(DESIGNS["paper"], **scenario), **options)
    value, error = drawn._cells[0].true(None)
    assert (np.abs(value.ravel() - exact.truth.truth) < 4 * error.ravel()).all()
    assert (error < 0.01 * np.sqrt(value)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("of", "horizon"), [("hazard", None), ("cif", 1.5)])
def test_the_tests_are_those_of_fit(of, horizon):
    study = simulate("paper", **SMALL | {"replicates": 3}, scenarios={"effect": 0.2})
    with unwarned():
        frames = (frame_of(DESIGNS["paper"], 150, r, effect=0.2) for r in range(3))
        fits = [jaxipw.fit(frame, **ROLES, covariates=list("xyz")) for frame in frames]
        p_values = np.array([fit.test(of, horizon=horizon).p_value for fit in fits])
    for size in np.outer(p_values, [1 - 1e-7, 1 + 1e-7]).ravel():
        assert_allclose(study.test(of, horizon, level=1 - size).power, (p_values < size).mean(0))


def mine(theta, cohort, times):
    return core.cif(theta, cohort, times)


@pytest.mark.slow
def test_a_users_estimator_gets_every_procedure_as_ours_does():
    procedures = ["oracle", "naive", "corrected", "bootstrap"]
    analyses = {"ours": {"procedures": procedures}, "mine": {"estimator": mine}}
    study = run(analyses=analyses, procedures=None, bootstrap=4, replicates=4)
    ours, own = (study.select(analysis=name).estimates() for name in analyses)
    assert_frame_equal(own, ours, rtol=1e-9)
    with pytest.raises(InputError, match="has no test"):
        study.select(analysis="mine").test()


def test_a_failed_cell_costs_no_other(grid, monkeypatch):
    compute = Engine.compute

    def crash_on_three(engine, index, span):
        if engine._jobs[index].shared[0].numbers["scale"] == 3:
            raise MemoryError("too much")
        return compute(engine, index, span)

    monkeypatch.setattr(Engine, "compute", crash_on_three)
    with pytest.warns(JaxipwWarning, match="2 of 3 cells failed.*scale=-1.*time must be finite"):
        study = run(scenarios={"effect": 0.5, "scale": [-1, 1, 3]})
    assert study.failures.failed.tolist() == [24, 0, 24]
    assert study.failures.reason[2] == "MemoryError: too much"
    assert study.contrast().groupby("scale").replicates.max().tolist() == [0, 24, 0]
    expected = grid.select(n=150, scenario={"effect": 0.5}, analysis="usual").estimates()
    assert_frame_equal(study.select(scenario={"scale": 1}).estimates(), expected, rtol=1e-10)


def test_a_checkpoint_computes_only_what_is_new(tmp_path, computed):
    def new(**options):
        computed.clear()
        study = run(checkpoint=tmp_path, **options)
        count = sum(computed)
        assert_frame_equal(study.summary(), run(**options).summary(), check_exact=True)
        return count

    assert new(scenarios={"effect": [0, 1]}) == 48
    assert new(scenarios={"effect": [1.0, 2.0, 0.0]}) == 24
    assert new(scenarios={"effect": [0, 1]}, analyses=ANALYSES) == 48
    assert new(scenarios={"effect": [0, 1]}, analyses=ANALYSES, replicates=30) == 24
    with pytest.raises(InputError, match=r"truncate was 0\.4, is now 0\.1"):
        new(scenarios={"effect": [0]}, analyses={"clipped": {"truncate": 0.1}})
    with pytest.raises(InputError, match="seed was 0"):
        new(scenarios={"effect": [5]}, seed=1)


def test_a_single_runs_checkpoint_grows_into_a_grid(tmp_path, computed):
    stored = partial(run_alone, checkpoint=tmp_path, truth=partial(truth, effect=0.5))
    alone = stored()
    with pytest.raises(InputError, match="other settings"):
        stored(analyses={"clipped": ANALYSES["clipped"]})
    computed.clear()
    stored(analyses=ANALYSES)
    assert_frame_equal(stored().estimates(), alone.estimates())
    assert sum(computed) == 24


def test_figures_of_a_grid(grid):
    axes = grid.plot_grid("rmse", time=1.0)
    assert [ax.get_title() for ax in axes] == ["effect = 0", "effect = 0.5"]
    drawn = axes[1].containers[0].lines[0].get_ydata()
    expected = grid.summary().query("effect == 0.5 and analysis == 'usual' and arm == time == 1")
    assert_allclose(drawn.astype(float), expected.rmse)
    zipped = grid.select(n=200).plot_zip(scale="ratio", level=0.5)[0].collections[0]
    row = grid.contrast("ratio", level=0.5).query("n == 200").iloc[0]
    covers = [low <= row.truth <= high for (low, _), (high, _) in zipped.get_segments()]
    assert covers == sorted(covers, reverse=True)
    assert np.mean(covers) == pytest.approx(row.coverage)
    assert len(grid.plot_coverage()) == len(grid.select(n=150).plot_replicates(5)) == 8
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": {"efect": [1]}}, "'efect'. Its own keywords are: effect, scale"),
        ({"scenarios": {"time": [1]}}, "clashes with a column"),
        ({"scenarios": {"effect": []}}, "empty"),
        ({"scenarios": {"effect": [1, 1.0]}}, "Two scenarios"),
        ({"scenarios": pd.DataFrame({"effect": [1, None]})}, "missing value"),
        ({"scenarios": {"effect": range(200), "scale": range(200)}}, "40,000 cells"),
        ({"scenarios": {"effect": range(5000)}, "replicates": 10**6}, "the study stores"),
        ({"n": [100, 100]}, "different ones"),
        ({"analyses": {"a": {"trunc": 0.1}}}, "Did you mean 'truncate'"),
        ({"analyses": {"a": {}, "b": {"outcome": [0]}}}, "analysis 'b'.*doubly-robust"),
        (
            {"estimator": lambda *given: core.cif(*given)[0]},
            r"shape \(2, 1, 2\), not shape \(1, 2\)",
        ),
        ({"estimator": lambda *given: np.asarray(core.cif(*given))}, "cannot be traced"),
        ({"of": "hazard"}, "of must be one of"),
    ],
)
def test_bad_grids_are_refused_before_anything_runs(options, message, computed):
    with pytest.raises(InputError, match=message):
        run(**options)
    assert not computed


def test_one_truth_for_several_scenarios_earns_a_warning():
    with pytest.warns(JaxipwWarning, match="One truth stands for every scenario"):
        run(scenarios={"effect": [0, 1]}, truth=truth(SMALL["times"]))


KILLED = """
import sys, warnings
from dask.distributed import Client, LocalCluster
import jaxipw.replicates._checkpoint, jaxipw.replicates._dask
from tests.simulation.test_grids import LONG, run

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jaxipw.replicates._checkpoint._LEAST_SECONDS = 0.02
    jaxipw.replicates._dask.Cluster.span_seconds = 0.02
    here = {"host": "127.0.0.1", "dashboard_address": None}
    here["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, **here)
    with cluster, Client(cluster) as client:
        run(executor=client, checkpoint=sys.argv[1], **LONG).summary().to_pickle(sys.argv[2])
"""
LONG = {"scenarios": {"effect": [0, 0.5]}, "analyses": ANALYSES, "replicates": 4000}


@pytest.mark.skipif(sys.platform == "win32", reason="it kills a process group")
@pytest.mark.slow
def test_a_grid_killed_on_a_dask_cluster_resumes_to_the_same_tables(tmp_path):
    (tmp_path / "job.py").write_text(KILLED)
    command = [sys.executable, tmp_path / "job.py", tmp_path / "study", tmp_path / "table"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        while not list(tmp_path.glob("study/cell-*/0*.npz")) and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    assert not (tmp_path / "table").exists()
    subprocess.run(command, env=environment, check=True, timeout=200)
    with unwarned():
        expected = run(**LONG).summary()
    assert_frame_equal(pd.read_pickle(tmp_path / "table"), expected, check_exact=True)
