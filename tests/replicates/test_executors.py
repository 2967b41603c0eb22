"""Other processes give the same replicates."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import distributed
import jax
import numpy as np
import psutil
import pytest

from jaxipw import InputError
from jaxipw.replicates import Resources, run
from jaxipw.replicates._job import Results
from tests.checks import assert_array_equal

SHARED = np.arange(2e6)  # beyond the size at which Dask warns of a large graph


def local_task():
    """A task that no worker can import: a local class that holds a closure."""
    scale = 4

    @dataclass(frozen=True)
    class Task:
        transform: object

        def __call__(self, key, shared):
            return {"x": self.transform(shared[jax.random.key_data(key)[0] % len(shared)])}

    return Task(lambda value: scale * value)


TASK = local_task()


def go(task=TASK, replicates=300, seed=1, shared=SHARED, **options):
    resources = Resources(chunk_size=4, **options)
    return run(
        task, shared, replicates=replicates, seed=seed, bytes_per_replicate=1, resources=resources
    )["x"]


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["pool", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


def test_workers_give_the_local_result_run_after_run(executor):
    assert_array_equal(go(executor=executor), go(), strict=True)
    other = {"seed": 2, "shared": -SHARED}
    assert_array_equal(go(executor=executor, devices="cpu", **other), go(**other))


def test_a_worker_traces_a_task_once_across_runs(executor, tmp_path):
    log = tmp_path / "traces"

    def task(key, shared):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return {"x": jax.random.uniform(key)}

    for seed in range(3):
        go(task, seed=seed, shared=(), executor=executor)
    workers = log.read_text().split()
    assert len(workers) == len(set(workers))
    assert str(os.getpid()) not in workers


def test_a_workers_error_reaches_the_caller(executor):
    def broken(key, shared):
        raise ZeroDivisionError("in the design")

    with pytest.raises(ZeroDivisionError, match="in the design"):
        go(broken, executor=executor)


def test_what_cannot_travel_is_refused(executor):
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent.*lock"):
        go(lambda key, shared: {"x": lock.locked()}, executor=executor)
    with pytest.raises(InputError, match="platform name"):
        go(executor=executor, devices=jax.devices())


def test_a_checkpoint_moves_between_executors(executor, tmp_path):
    go(replicates=101, checkpoint=tmp_path)
    assert_array_equal(go(executor=executor, checkpoint=tmp_path), go())


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_a_forking_pool_is_refused():
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(1, context) as pool, pytest.raises(InputError, match="spawn"):
        Resources(executor=pool)


def test_a_cancelled_run_says_so_and_can_be_resumed(tmp_path):
    class Closing(ThreadPoolExecutor):
        def submit(self, function, index, span):
            if span.stop < 300:
                return super().submit(function, index, span)
            job = Future()
            job.cancel()
            return job

    with Closing(1) as pool, pytest.raises(BrokenExecutor, match="shut down"):
        go(executor=pool, checkpoint=tmp_path)
    assert list(tmp_path.glob("*.npz"))
    assert_array_equal(go(checkpoint=tmp_path), go())


def test_the_data_leave_the_cluster_with_the_run(client):
    go(executor=client)
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert len(plugins) == 2
    assert not any(name.startswith("jaxipw") for names in plugins.values() for name in names)


@pytest.mark.slow
@pytest.mark.parametrize("victims", [1, 2])
def test_a_run_survives_killed_workers(client, monkeypatch, victims):
    def slow(key, shared):
        jax.debug.callback(lambda _: time.sleep(0.01), jax.random.key_data(key))
        return TASK(key, shared)

    expected = go()
    client.wait_for_workers(2, timeout=120)
    doomed = [psutil.Process(pid) for pid in client.run(os.getpid).values()][:victims]
    store, done_at_kill = Results.store, []

    def store_then_kill(results, span, outputs):
        store(results, span, outputs)
        if not done_at_kill:
            done_at_kill.append(results.done.sum())
            for process in doomed:
                process.kill()

    monkeypatch.setattr(Results, "store", store_then_kill)
    assert_array_equal(go(slow, executor=client), expected)
    assert 0 < done_at_kill[0] < 300
    assert not any(process.is_running() for process in doomed)
