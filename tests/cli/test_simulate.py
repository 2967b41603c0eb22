"""`jaxipw simulate`, on this machine and on a cluster."""

import socket
import sys
from concurrent.futures import BrokenExecutor
from pathlib import Path

import dask
import pandas as pd
import pytest
from distributed import KilledWorker, LocalCluster
from distributed.comm import CommClosedError

import jaxipw
from tests.checks import assert_frame_equal
from tests.cohorts import small_study

STUDY = "simulate --n 200 --replicates 20 --times 2,4 --procedures corrected"


@pytest.fixture(scope="module")
def study():
    return small_study()


@pytest.fixture(scope="module")
def address():
    settings = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with LocalCluster(
        **settings, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster.scheduler_address


def test_flags_become_keywords(keywords):
    flags = (
        "paper-text --seed 4 --bootstrap 9 --procedures naive,bootstrap --covariates 0,2 "
        "--censoring 1 --checkpoint saved --chunk-size 2 --memory 1e9 --devices cpu --no-progress"
    )
    assert keywords("simulate", f"simulate {flags}") == {
        "design": "paper-text",
        "seed": 4,
        "bootstrap": 9,
        "procedures": ["naive", "bootstrap"],
        "covariates": [0, 2],
        "censoring": [1],
        "checkpoint": "saved",
        "chunk_size": 2,
        "memory": 1e9,
        "devices": "cpu",
        "progress": False,
        "executor": None,
    }


def test_it_prints_and_writes_the_studys_tables(command, study):
    table = command(f"{STUDY} --design paper --transform plain --format csv --out results").table
    assert_frame_equal(table, study.summary("plain"))
    assert_frame_equal(pd.read_csv("results/contrast.csv"), study.contrast(transform="plain"))
    assert len(list(Path("results").glob("*.png"))) == 3


def test_a_cluster_gives_the_same_summary(command, study, address):
    table = command(f"{STUDY} --scheduler {address} --format csv").table
    assert_frame_equal(table, study.summary())


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (KilledWorker("task", None, 3), "Lower --memory or --chunk-size"),
        (BrokenExecutor(), "went away or cancelled"),
        (CommClosedError(), "went away or cancelled"),
    ],
)
def test_a_broken_cluster_exits_1_with_advice(command, address, monkeypatch, error, message):
    def fail(**_):
        raise error

    monkeypatch.setattr(jaxipw, "simulate", fail)
    status, out, err = command(f"simulate --scheduler {address}")
    assert (status, out) == (1, "")
    assert message in err.splitlines()[-1]


def test_an_unreachable_scheduler_exits_2(command):
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))  # it does not listen, so connections are refused
        status, _, err = command(f"simulate --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert status == 2
    assert err.splitlines()[-1].startswith("Error: Cannot reach a Dask scheduler")


def test_a_missing_extra_is_named(command, address, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "jaxipw[dask]" in command(f"simulate --scheduler {address}").error


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("paper --design paper-text", "--design has no effect"),
        ("papr", "Did you mean 'paper'"),
        ("--covariates age", "--covariates takes whole numbers"),
        ("--level 2", "--level must be"),
        ("--scheduler ''", "--scheduler is empty"),
    ],
)
def test_bad_flags_exit_2(command, flags, message):
    assert message in command(f"simulate {flags}").error


DESIGN = """
import jaxipw

def design(key, n, effect, link="same"):
    return jaxipw.simulation.DESIGNS["paper"](key, n, effect=effect)

def truth(times, effect):
    return jaxipw.simulation.DESIGNS["paper"].truth(times, "ate", effect=effect)
"""


def test_a_grid_with_a_design_from_a_file(command, study):
    Path("mine.py").write_text(DESIGN)
    grid = "mine.py --truth mine.py:truth --scenario effect=0,1 --scenario link=same"
    analyses = "--analysis a --analysis 'b: truncate=0.3'"
    status, _, err = command(f"{STUDY} {grid} {analyses} --out results")
    assert status == 0, err
    table = pd.read_csv("results/summary.csv").query("effect == 1 and analysis == 'a'")
    expected = study.summary()
    assert_frame_equal(table[list(expected)].reset_index(drop=True), expected, check_dtype=False)
    assert Path("results/zip.png").exists()


def test_an_analysis_has_the_commands_flags_but_for_its_own(keywords):
    flags = "--propensity ridge --analysis 'a: penalty=2'"
    flags += " --analysis 'b: propensity=cbps covariates=0,1'"
    assert keywords("simulate", f"simulate {flags}")["analyses"] == {
        "a": {"propensity": jaxipw.propensity.Ridge(2)},
        "b": {"propensity": "cbps", "covariates": [0, 1]},
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("absent.py", "no file"),
        ("mine.py:other", "defines ['design', 'truth']"),
        ("--scenario effect", "--scenario takes"),
        ("--scenario effect=high", "must be a number"),
        ("--analysis 'a: truncate'", "--analysis takes"),
        ("--analysis 'a: truncate=x'", "truncate cannot be 'x'"),
        ("--analysis a --relative-to b", "--relative-to must be one of 'a'"),
    ],
)
def test_a_bad_grid_is_named(command, flags, message):
    Path("mine.py").write_text(DESIGN)
    status, _, err = command(f"simulate {flags}")
    assert (status, message in err) == (2, True), err


def test_the_check_of_a_gpu_tells_agreement_from_disagreement(command, monkeypatch):
    def jobs(rows):
        values = iter([1.0] * 7 + [1.001])
        return dict.fromkeys("AB", lambda **_: pd.DataFrame({"estimate": [next(values)], "se": 0}))

    monkeypatch.setattr("jaxipw.cli._gpu.jobs", jobs)
    status, out, err = command("check-gpu --platform cpu")
    assert (status, err.split()[:3]) == (1, ["Error:", "B", "differ"])
    assert "0e+00" in out
    assert "cuda12" in command("check-gpu --platform abacus")[2]
