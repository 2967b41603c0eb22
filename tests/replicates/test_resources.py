"""Options are checked, and a run stays within them."""

import os
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxipw import InputError
from jaxipw.replicates import Resources, run
from jaxipw.replicates._engine import CPU_CHUNK_BYTES, Machine, Program, divide
from jaxipw.replicates._workers import machine_here
from tests.checks import assert_array_equal


def noise(key, shared):
    return {"x": jax.random.uniform(key, (100,))}


def go(replicates=10, seed=0, cost=1, **options):
    return run(
        noise,
        (),
        replicates=replicates,
        seed=seed,
        bytes_per_replicate=cost,
        resources=Resources(**options),
        label="resamples",
    )


@pytest.mark.parametrize(
    ("option", "value", "remedy"),
    [
        ("replicates", 0, "at least 1"),
        ("replicates", 2.5, "integer"),
        ("replicates", True, "integer"),
        ("seed", -1, "at least 0"),
        ("seed", 2**63, "below"),
        ("seed", None, "integer"),
        ("chunk_size", 0, "at least 1"),
        ("chunk_size", "8", "integer"),
        ("memory", 512, "bytes"),
        ("memory", "2GB", "2e9"),
        ("memory", float("nan"), "bytes"),
        ("memory", float("inf"), "bytes"),
        ("executor", 4, "Client"),
        ("checkpoint", True, "folder"),
        ("checkpoint", "", "folder"),
        ("devices", 2, "jax.devices"),
        ("devices", [], "jax.devices"),
        ("devices", "abacus", "no such device"),
        ("progress", "yes", "True, False or None"),
    ],
)
def test_a_bad_option_is_named(option, value, remedy):
    with pytest.raises(InputError, match=f"^{option}.*{remedy}"):
        go(**{option: value})


@pytest.mark.parametrize(
    ("resources", "cost", "platform", "replicates", "chunk_and_threads"),
    [
        (Resources(memory=1e12), CPU_CHUNK_BYTES / 8, "cpu", 9999, (8, 4)),
        (Resources(memory=1e12), CPU_CHUNK_BYTES * 2, "cpu", 9999, (1, 4)),
        (Resources(memory=1e6), 1e5, "cpu", 9999, (2, 4)),
        (Resources(memory=1e9), 4e8, "cpu", 9999, (1, 2)),
        (Resources(memory=1e9), 4e9, "cpu", 9999, (1, 1)),
        (Resources(memory=1e9, chunk_size=300), 1e6, "cpu", 9999, (300, 3)),
        (Resources(memory=1e9), 1e6, "gpu", 9999, (128, 4)),
        (Resources(), 1e6, "gpu", 99_999, (2048, 4)),
        (Resources(), 1e3, "gpu", 1000, (256, 4)),
        (Resources(), 1e3, "gpu", 1100, (256, 4)),
        (Resources(), 1e3, "gpu", 2, (1, 4)),
    ],
)
def test_the_budget_is_divided_among_threads(
    resources, cost, platform, replicates, chunk_and_threads
):
    assert divide(resources, Machine(platform, 4, 1e10), cost, replicates) == chunk_and_threads


@pytest.mark.parametrize(
    ("memory", "cost", "chunk"), [(1e9, 1e3, 16), (1e9, 1e6, 16), (1e7, 1e6, 2), (1e12, 1e8, 1)]
)
def test_replicates_that_share_data_fill_the_lanes_if_they_fit(memory, cost, chunk):
    assert divide(Resources(memory=memory), Machine("cpu", 4), cost, 9999, True)[0] == chunk


def hungry(key, shared):
    return {"x": jax.numpy.sort(jax.random.uniform(key, (20_000,)))[:2]}


def test_a_chunk_shrinks_to_what_its_program_really_needs(monkeypatch, one_by_one):
    compute, needs = Program.__call__, []
    monkeypatch.setattr(
        Program, "__call__", lambda self, *a: needs.append(self.working_bytes) or compute(self, *a)
    )
    found = run(
        hungry, (), replicates=9, seed=0, bytes_per_replicate=1, resources=Resources(memory=4e6)
    )
    assert 4e5 < max(needs) <= 4e6
    assert_array_equal(found["x"], one_by_one(hungry, (), 9, 0)["x"])


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    compute, expected, room = Program.__call__, go(50)["x"], [4]

    def short_of_memory(program, *arguments):
        if program._chunk > room[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes")
        return compute(program, *arguments)

    monkeypatch.setattr(Program, "__call__", short_of_memory)
    assert_array_equal(go(50, chunk_size=16)["x"], expected)
    room[0] = 0
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        go(50, chunk_size=2)


def test_a_worker_starts_jax_without_taking_the_whole_card(monkeypatch):
    name, seen = "XLA_PYTHON_CLIENT_PREALLOCATE", []
    monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(
        jax, "local_devices", lambda: seen.append(os.environ[name]) or jax.devices()
    )
    machine_here(None, 1)
    assert seen == ["false"]
    assert name not in os.environ


@pytest.mark.slow
def test_devices_govern_the_whole_of_a_run(python):
    printed = python(
        """
        import jax, jaxipw, warnings
        from jaxipw._backend import _calls
        from jaxipw.replicates import _engine

        warnings.simplefilter("ignore")
        data = jaxipw.datasets.rotterdam().iloc[::10]
        roles = dict(time="time", event="event", censored="censored", treatment="hormon")
        fit, used = jaxipw.fit(data, **roles, covariates="age"), set()
        for module in _calls, _engine:
            compile = module.executable
            module.executable = lambda *x, compile=compile: used.add(x[-1].id) or compile(*x)
        second = jax.devices()[1:]
        fit.bootstrap([900], 4, devices=second).separable_effects()
        design = lambda key, n: jaxipw.simulation.DESIGNS["paper"](key, n)
        jaxipw.simulate(design, n=50, replicates=2, times=1, procedures="oracle", devices=second)
        print(used)
        """,
        JAX_NUM_CPU_DEVICES="2",
    )
    assert printed == "{1}"


def test_a_large_pool_computes_no_more_at_once_than_fits(monkeypatch):
    compute, active, most = Program.__call__, set(), []

    def watched(*args):
        if not threading.current_thread().name.startswith("watched"):
            return compute(*args)  # left over from a run that was stopped
        active.add(threading.get_ident())
        time.sleep(0.005)
        most.append(len(active))
        outputs = compute(*args)
        active.remove(threading.get_ident())
        return outputs

    monkeypatch.setattr(Program, "__call__", watched)
    with ThreadPoolExecutor(8, "watched") as pool:
        go(40, cost=1e6, memory=2e6, executor=pool)
    assert max(most) <= 2


def test_host_memory_does_not_grow_beyond_the_results():
    with ThreadPoolExecutor(1) as pool:
        go(executor=pool)
        tracemalloc.start()
        result = go(250_000, executor=pool)["x"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert result.shape == (250_000, 100)
    assert peak < result.nbytes + 50e6


@pytest.mark.parametrize(
    ("progress", "place", "shown"),
    [
        (None, "pipe", False),
        (None, "terminal", True),
        (None, "notebook", True),
        (True, "pipe", True),
        (False, "terminal", False),
    ],
)
def test_progress_goes_to_standard_error_when_watched(capsys, monkeypatch, progress, place, shown):
    shell = SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.setattr("jaxipw._util.progress._REPLICATES_DELAY_SECONDS", 0)
    go(np.int64(10), progress=progress)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("resamples" in err and "10/10" in err) if shown else err == ""
