"""Options are checked, and a run stays within them."""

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
from jaxipw.replicates._program import Program
from jaxipw.replicates._sizing import CPU_CHUNK_BYTES, Budget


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
    ("budget", "platform", "chunk_and_threads"),
    [
        (Budget(1e12, CPU_CHUNK_BYTES / 8, None), "cpu", (8, 4)),
        (Budget(1e12, CPU_CHUNK_BYTES * 2, None), "cpu", (1, 4)),
        (Budget(1e6, 1e5, None), "cpu", (2, 4)),
        (Budget(1e9, 4e8, None), "cpu", (1, 2)),
        (Budget(1e9, 4e9, None), "cpu", (1, 1)),
        (Budget(1e9, 1e6, 300), "cpu", (300, 3)),
        (Budget(1e9, 1e6, None), "gpu", (250, 4)),
    ],
)
def test_the_budget_is_divided_among_threads(budget, platform, chunk_and_threads):
    assert budget.divide(platform, threads=4) == chunk_and_threads


def test_a_large_pool_computes_no_more_at_once_than_fits(monkeypatch):
    compute, active, most = Program.__call__, set(), []

    def watched(*args):
        active.add(threading.get_ident())
        time.sleep(0.005)
        most.append(len(active))
        outputs = compute(*args)
        active.remove(threading.get_ident())
        return outputs

    monkeypatch.setattr(Program, "__call__", watched)
    with ThreadPoolExecutor(8) as pool:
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
    monkeypatch.setattr("jaxipw.replicates._progress._UNASKED_DELAY_SECONDS", 0)
    go(np.int64(10), progress=progress)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("resamples" in err and "10/10" in err) if shown else err == ""
