"""Processes that are forked, or killed, at the worst moment."""

import os
import subprocess
import sys
import time

import distributed
import jax
import numpy as np
import pytest

from jaxipw.replicates import Resources, run
from tests.checks import assert_array_equal

FORKS = """
import multiprocessing, warnings
import jax, jaxipw
from tests.cohorts import cohort, fit

def analyse():
    return fit(cohort(200)).cif([1]).estimate.sum()

def in_core():
    with jax.enable_x64(True):
        return jaxipw.core.Cohort.from_arrays([1, 2], [1, 1], [0, 1])

def outcome(job):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(job).get(40)
        except jaxipw.InputError as error:
            return "spawn" in str(error) and "refused"

warnings.simplefilter("ignore")
jaxipw.fit
before, result = outcome(analyse), fit(cohort(200))

def resample():
    return result.bootstrap([1], 4)

print(before == analyse(), *map(outcome, [analyse, resample, in_core]))
"""
ENDLESS = """
import sys, time
import distributed, jax, numpy as np
from jaxipw.replicates import Resources, run

def task(key, shared):
    jax.debug.callback(lambda _: time.sleep(0.01), jax.random.key_data(key))
    return {"x": shared[0]}

resources = Resources(executor=distributed.Client(sys.argv[1]), chunk_size=1)
run(task, np.ones(9), replicates=10**6, seed=0, bytes_per_replicate=1, resources=resources)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking is usual only on Linux")
def test_a_process_forked_after_a_fit_is_told_to_spawn(python, request):
    printed = python(FORKS, PYTHONPATH=str(request.config.rootpath))
    assert printed.split() == ["True", "refused", "refused", "refused"]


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


def holders(client):
    """How many of the scheduler's two lists of plugins, and of the workers, have one of ours."""
    scheduler = client.cluster.scheduler
    workers = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    places = list(scheduler.plugins), list(scheduler.worker_plugins), *workers
    return sum(any(name.startswith("jaxipw") for name in names) for names in places)


def comes_true(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()


@pytest.mark.slow
def test_the_data_leave_the_cluster_with_a_client_that_is_terminated(client):
    with subprocess.Popen([sys.executable, "-c", ENDLESS, client.scheduler.address]) as other:
        try:
            assert comes_true(lambda: holders(client) >= 3)
        finally:
            other.terminate()
    assert comes_true(lambda: holders(client) == 0)


@pytest.mark.slow
def test_a_run_survives_a_worker_that_dies_as_the_job_is_delivered(client):
    def die_on_delivery(dask_worker):
        dask_worker.handlers["plugin-add"] = lambda **_: os._exit(1)

    def go(**options):
        resources = Resources(chunk_size=4, **options)
        options = {"replicates": 20, "seed": 0, "bytes_per_replicate": 1, "resources": resources}
        return run(lambda key, shared: {"x": jax.random.normal(key)}, np.ones(9), **options)["x"]

    victim = next(iter(client.nthreads()))
    client.run(die_on_delivery, workers=[victim])
    assert_array_equal(go(executor=client), go())
    assert victim not in client.nthreads()
    assert comes_true(lambda: holders(client) == 0)
