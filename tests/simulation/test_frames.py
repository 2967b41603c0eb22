"""Studies in plain Python."""

import os
import pickle
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning
from jaxipw._util.digests import python_digest
from jaxipw.replicates import _cores
from tests.checks import assert_allclose, assert_array_equal, assert_frame_equal


def design(rng, n, shift=0.0):
    return pd.DataFrame({"y": rng.normal(shift, size=n), "g": rng.choice(["a", "b"], n)})


def mean(data):
    return {"estimate": data.y.mean(), "se": data.y.sem()}


def by_group(data):
    return data.groupby("g").y.agg(estimate="mean", se="sem")


def go(analyses=None, design=design, **options):
    options = {"n": 20, "replicates": 30, "truth": 0} | options
    return jaxipw.simulate_frames(design, analyses or {"mean": mean}, **options)


def frames(count, n=20, seed=0):
    return [design(rng, n) for rng in np.random.default_rng(seed).spawn(count)]


def test_the_measures_are_those_of_a_loop_over_the_documented_generators():
    def tested(data):
        return mean(data) | {"lower": data.y.min(), "upper": data.y.median(), "p_value": data.y[0]}

    study = go({"mean": mean, "own": tested, "bare": lambda data: data.y.median()}, seed=5)
    data = frames(30, seed=5)
    loop, medians = pd.DataFrame(map(tested, data)), [x.y.median() for x in data]
    assert_allclose(study.select(analysis="own").estimates()[list(loop)], loop)
    table = study.summary().set_index("analysis")
    covered = (loop.estimate.abs() < 1.959964 * loop.se).mean()
    expected = loop.estimate.mean(), loop.estimate.std(), loop.se.mean(), covered
    assert_allclose(table.loc["mean", ["bias", "sd", "se", "coverage"]].astype(float), expected)
    assert table.coverage["own"] == (loop.upper >= 0).mean()
    assert table.power["own"] == (loop.p_value < 0.05).mean()
    assert_allclose(table.relative_precision["bare"], np.var(loop.estimate) / np.var(medians))
    assert table.loc["bare", ["se", "coverage", "power"]].isna().all()
    assert pickle.loads(pickle.dumps(study)).summary().equals(study.summary())


def test_a_cell_of_a_grid_is_a_run_of_its_own_and_each_data_set_is_drawn_once():
    drawn = []

    def counting(rng, n, shift):
        drawn.append(n)
        return design(rng, n, shift)

    def spoiling(data):
        data["y"] += 100
        return 0.0

    options = {"n": [10, 20], "scenarios": {"shift": [0, 2]}, "truth": lambda shift: shift}
    grid = go({"spoils": spoiling, "mean": mean}, counting, **options)
    assert len(drawn) == 4 * 30
    assert list(grid.summary())[:4] == ["n", "shift", "analysis", "truth"]
    cell = grid.select(n=20, scenario={"shift": 0}, analysis="mean")
    assert_frame_equal(cell.summary(), go().summary())
    assert grid.truth.truth.tolist() == [0, 0, 2, 2] * 2
    assert len(grid.plot_grid("bias")) == 2
    plt.close("all")


def test_the_global_generators_follow_the_replicate_and_are_left_as_they_were():
    analyses = {"noise": lambda data: np.random.normal()}  # noqa: NPY002
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again = (go(analyses, replicates=count).estimates().estimate for count in (5, 9))
    assert_array_equal(first, again[:5])
    assert again.is_unique
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_an_error_costs_one_replicate_and_warnings_are_counted():
    def fragile(data):
        warnings.warn(f"The mean is {data.y.mean():.3f}", stacklevel=1)
        if data.y[0] > 0.5:
            raise ValueError(f"{data.y[0]:.2f} is too large")
        return mean(data)

    with pytest.warns(JaxipwWarning) as heard:
        study = go({"fragile": fragile, "mean": mean, "never": lambda data: None})
    lost = [k for k, data in enumerate(frames(30)) if data.y[0] > 0.5]
    assert len(heard) == 2
    assert study.n_failed == {"fragile": len(lost), "mean": 0, "never": 30}
    assert study.failures.reason[0].endswith("is too large")
    assert study.failures["first"][0] == lost[0]
    assert study.warnings[["analysis", "warned"]].to_numpy().tolist() == [["fragile", 30]]
    assert study.summary().replicates.tolist() == [30 - len(lost), 30, 0]
    assert np.flatnonzero(study.estimates().estimate[:30].isna()).tolist() == lost
    assert "It returned None" in repr(study)


def test_rows_are_matched_by_their_labels():
    def shuffled(data):
        table = by_group(data).reset_index()
        return table.iloc[::-1] if data.y[0] > 0 else table[table.g == "b"]

    truth = pd.DataFrame({"g": ["b", "z", "a"], "truth": [2.0, 9, 3]})
    study = go({"whole": by_group, "shuffled": shuffled}, truth=truth)
    table = study.summary().set_index(["analysis", "g"])
    assert table.truth["shuffled"].to_dict() == {"a": 3, "b": 2}
    assert_allclose(table.loc[("shuffled", "b")], table.loc[("whole", "b")])
    assert table.replicates["shuffled", "a"] == sum(data.y[0] > 0 for data in frames(30))
    assert table.relative_precision["shuffled", "a"] == 1
    assert len(study.plot_coverage()) == 2
    plt.close("all")


def test_the_packages_own_tables_can_be_returned_and_stand_for_the_truth():
    def cohort(rng, n):
        event = rng.choice(["none", "relapse", "death"], n)
        return pd.DataFrame({"T": rng.exponential(size=n), "E": event, "A": rng.choice(2, n)})

    roles = {"time": "T", "event": "E", "treatment": "A", "censored": "none"}
    fit = partial(jaxipw.fit, **roles, propensity="constant")
    analyses = {"risks": lambda data: fit(data).cif([0.5, 1])}
    truth = fit(cohort(np.random.default_rng(0), 1000)).cif([0.5, 1])
    study = go(analyses, cohort, n=300, replicates=4, truth=truth)
    assert_array_equal(study.summary().truth, truth.estimate)
    assert (study.summary().bias_mcse > truth.se).all()
    assert len(study.plot_replicates(cause="death")) == len(study.plot_coverage(cause="death")) == 2
    plt.close("all")
    tests = go({"test": lambda data: fit(data).test()}, cohort, n=300, replicates=4, truth=None)
    assert tests.summary().replicates.tolist() == [4, 4]
    assert tests.summary().power.notna().all()


@pytest.mark.parametrize(
    ("analysis", "truth", "message"),
    [
        (by_group, pd.DataFrame({"g": ["a"], "truth": 0}), "no row for g = 'b'"),
        (by_group, pd.DataFrame({"G": ["a", "b"], "truth": 0}), "has the columns 'G'"),
        (by_group, pd.DataFrame({"g": ["a", "a", "b"], "truth": [0, 1, 0]}), "2 different values"),
        (mean, pd.DataFrame({"g": ["a", "b"], "truth": [0, 1]}), "Give the analysis's table 'g'"),
        (mean, pd.DataFrame({"n": [50], "truth": 0}), "none in this cell"),
        (mean, pd.DataFrame({"value": [0]}), "a column 'truth'"),
        (mean, [1, 2], "truth must be a number"),
        (mean, lambda effect: 0, "missing a required argument: 'effect'"),
        (lambda data: {"value": 1}, 0, "its columns are 'value'"),
        (lambda data: [1, 2], 0, "not a list"),
        (lambda data: {"estimate": "high"}, 0, "must be numbers"),
        (lambda data: {"estimate": [1, 2]}, 0, "several rows and no labels"),
        (lambda data: {"estimate": 1, "truth": 1}, 0, "Give the true values as truth="),
        (lambda data: {"estimate": 1, "k": "a", "loss": data.y[0]}, 0, "'loss' keeps changing"),
        ("mean", 0, "analyses must be a dict from names to functions"),
    ],
)
def test_a_mistake_is_named_before_the_study_has_run(analysis, truth, message):
    with pytest.raises(InputError, match=message):
        go({"mine": analysis}, truth=truth, replicates=10**6)


def test_a_design_that_always_fails_and_a_truth_that_stands_for_too_much():
    with pytest.raises(InputError, match=r"No data set could be drawn.*ZeroDivisionError"):
        go(design=lambda rng, n: 1 / 0)
    with pytest.warns(JaxipwWarning, match="every scenario and for rows that differ in 'g'"):
        go({"groups": by_group}, truth=0.5, scenarios={"shift": [0, 1]})


def test_a_result_that_is_taken_for_a_label_earns_a_warning():
    with pytest.warns(JaxipwWarning, match="'converged' changes between replicates"):
        go({"mean": lambda data: mean(data) | {"kind": "a", "converged": data.y[0] > -1}})


def test_an_interval_may_run_through_infinity():
    analyses = {"needed": lambda data: {"estimate": 20, "lower": 10, "upper": -30}}
    tables = [go(analyses, truth=truth).summary() for truth in (25, -40, 5)]
    assert [table.coverage[0] for table in tables] == [1, 1, 0]
    assert tables[0].width[0] == np.inf


def test_a_checkpoint_grows_by_replicates_cells_and_analyses(tmp_path, monkeypatch):
    log = tmp_path / "log"

    def logged(data):
        with log.open("a") as file:
            file.write(".")
        return mean(data)

    go({"mean": logged}, replicates=20, checkpoint=tmp_path / "study")
    log.unlink()
    analyses, options = {"mean": logged, "groups": by_group}, {"n": [20, 30], "truth": None}
    grown = go(analyses, checkpoint=tmp_path / "study", **options)
    assert len(log.read_text()) == 2 + 10 + 30  # some are checked, and the others are new
    assert_frame_equal(grown.estimates(), go(analyses, **options).estimates(), check_exact=True)
    with pytest.raises(InputError, match="seed was 0, is now 1"):
        go(checkpoint=tmp_path / "study", seed=1)


def test_an_edit_is_never_silent(tmp_path):
    def capped(limit):
        return {"mean": lambda data: min(data.y.mean(), limit)}

    run = partial(go, checkpoint=tmp_path / "study")
    run(capped(50))
    with pytest.warns(JaxipwWarning, match="a change to the analysis 'mean'"):
        run(capped(60))
    with pytest.raises(InputError, match="a change to the analysis 'mean', and its replicate"):
        run(capped(0))
    with pytest.raises(InputError, match="a change to the design"):
        run(capped(50), partial(design, shift=1))
    path = tmp_path / "number"
    for text in "1", "1":
        path.write_text(text)
        run({"file": lambda data: float(path.read_text())})
    path.write_text("2")
    with pytest.raises(InputError, match="what the code reads, such as a file"):
        run({"file": lambda data: float(path.read_text())})


def test_an_edit_that_moves_only_a_late_replicate_is_refused(tmp_path):
    run = partial(go, replicates=120, checkpoint=tmp_path)
    means = run({"mean": lambda data: data.y.mean()}).estimates().estimate
    with pytest.raises(InputError, match="its replicate 100 now comes out differently"):
        run({"mean": lambda data: data.y.mean() + (data.y.mean() == means[100])})


def test_a_failed_replicate_is_tried_again(tmp_path):
    def needy(data):
        return mean(data) if data.y[0] < 0 or (tmp_path / "mended").stat() else None

    with pytest.warns(JaxipwWarning, match="FileNotFoundError"):
        go({"mean": needy}, checkpoint=tmp_path / "study")
    (tmp_path / "mended").touch()
    assert_frame_equal(go({"mean": needy}, checkpoint=tmp_path / "study").summary(), go().summary())


@pytest.mark.parametrize(
    "template",
    [
        "def f(x): return x + {}",
        "K = {}\ndef f(x): return [y + K for y in x]",
        "K = dict(a=[{}])\ndef g(): return K\ndef f(x): return g()",
        "import pandas\nT = pandas.DataFrame(dict(a=[{}], b='c'))\ndef f(x): return T",
        "import functools\n@functools.cache\ndef g(k={}): return k\nf = functools.partial(g)",
        "import jax\nf = jax.jit(lambda x: x in {{'a', 'b', {}}})",
        "class C:\n  @property\n  def p(self): return {}\n  def m(self): pass\nf = C().m",
        "import pandas\nT = pandas.Timestamp(2020, {}, 1)\ndef f(x): return T",
        "import datetime\nT = datetime.timedelta({})\ndef f(x): return T",
        "import pandas\nT = pandas.Series([0], [{}])\ndef f(x): return T",
        "import numpy\nT = numpy.random.default_rng({})\ndef f(x): return T",
        "T = divmod(125, 10 ** {})\ndef f(x): return T",
        "import scipy.stats\nD = scipy.stats.norm({})\ndef f(x): return D",
    ],
)
def test_the_digest_sees_what_a_function_refers_to_and_not_where_it_stands(template):
    def digest(value, before=""):
        namespace = {"__name__": "__main__"}
        exec(before + template.format(value), namespace)
        return python_digest(namespace["f"])

    assert digest(1) == digest(1, "# A comment\n\n") != digest(2)


def where(data):
    time.sleep(0.02)
    warnings.warn("here" if str(os.getpid()) == os.environ["CALLER"] else "there", stacklevel=1)
    return mean(data)


@pytest.fixture
def _eager(monkeypatch):
    monkeypatch.setenv("CALLER", str(os.getpid()))
    monkeypatch.setattr(_cores, "_SECONDS_EACH", 0.01)
    monkeypatch.setattr(_cores, "available_cores", lambda: 2)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    judge = _cores.Cores.in_flight

    def waiting(self):  # for the other processes, however slowly they start
        if self._trial:
            self._trial[1].exception()
        return judge(self)

    monkeypatch.setattr(_cores.Cores, "in_flight", waiting)


@pytest.mark.slow
@pytest.mark.usefixtures("_eager")
def test_a_long_run_moves_to_other_processes_if_they_agree():
    with pytest.warns(JaxipwWarning, match="`warnings` has"):
        study = go({"mean": where}, replicates=80)
    assert set(study.warnings.message) == {"UserWarning: here", "UserWarning: there"}
    with ThreadPoolExecutor(2) as pool:
        assert_frame_equal(study.estimates(), go(replicates=80, executor=pool).estimates())
    with pytest.warns(JaxipwWarning, match="runs on one core.*comes out differently"):
        study = go({"pid": lambda data: time.sleep(0.02) or os.getpid()}, replicates=80)
    assert set(study.estimates().estimate) == {os.getpid()}


KILLED = """
import sys, time
import jaxipw.replicates._checkpoint
from tests.simulation.test_frames import *
jaxipw.replicates._checkpoint._LEAST_SECONDS = 0.1
slow_grid(sys.argv[1])
"""


def slow_grid(checkpoint, **options):
    analyses = {"slow": lambda data: time.sleep(0.01) or mean(data), "groups": by_group}
    return go(analyses, n=[20, 30], replicates=150, truth=None, checkpoint=checkpoint, **options)


@pytest.mark.slow
def test_a_killed_grid_resumes_on_a_cluster_to_the_identical_result(tmp_path):
    from distributed import Client, LocalCluster

    with subprocess.Popen(
        [sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[2]
    ) as run:
        while run.poll() is None and not any(tmp_path.glob("cell-*/0*.npz")):
            time.sleep(0.01)
        run.kill()
    stored = [np.load(path)["ranges"] for path in tmp_path.glob("cell-*/0*.npz")]
    assert 0 < np.diff(np.concatenate(stored)).sum() < 600
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        resumed = slow_grid(tmp_path, executor=client)
    assert_frame_equal(resumed.estimates(), slow_grid(None).estimates(), check_exact=True)
