"""Workers of a Dask cluster. Importing this module imports Dask."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, SchedulerPlugin, WorkerPlugin, get_worker

from jaxipw.replicates._engine import Assignment, Finished, Machine, assign
from jaxipw.replicates._job import Job, Resources
from jaxipw.replicates._workers import Parcel, machine_here, portable

_RECOUNT_SECONDS = 1.0
_DELIVERIES = 5  # attempts, since the parcel itself may be what kills the workers


class _Delivery(WorkerPlugin):
    """The scheduler gives a plugin once to every worker, including those that join later.

    Scattered data would be lost with the workers that hold it.
    """

    def __init__(self, parcel: Parcel) -> None:
        self.parcel = parcel


class Cluster:
    span_seconds = 1.0

    def __init__(
        self, client: Client, executor: Executor, name: str, jobs: list[Assignment]
    ) -> None:
        self.jobs = jobs
        self._client = client
        self._executor = executor
        self._name = name
        self._threads, self._recount_at = 0, 0.0

    def in_flight(self) -> int:
        if time.monotonic() >= self._recount_at:
            self._threads = sum(self._client.nthreads().values())
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        return 2 * max(self._threads, 1)

    def submit(self, index: int, span: range) -> Future[Finished]:
        return self._executor.submit(_compute_replicates, self._name, index, span.start, span.stop)


@contextmanager
def cluster_workers(jobs: Sequence[Job], resources: Resources) -> Iterator[Cluster]:
    client, devices = resources.executor, portable(resources.devices)
    # This waits for the first worker, which a batch queue may take a while to start.
    machine = client.submit(_describe_worker, devices, pure=False).result()
    assigned, threads = assign(jobs, resources, machine)
    parcel = Parcel(assigned, threads, devices)
    executor = client.get_executor(pure=False)
    try:
        client.register_plugin(_sweeper(client.id, parcel.name), name=parcel.name)
        _deliver(client, parcel)
        yield Cluster(client, executor, parcel.name, assigned)
    finally:
        # Failing to tidy a cluster that is going away must not cost the results or hide an error.
        with suppress(Exception):
            executor.shutdown(wait=False)
        with suppress(Exception):
            client.unregister_worker_plugin(parcel.name)
        with suppress(Exception):
            client.unregister_scheduler_plugin(parcel.name)


def _deliver(client: Client, parcel: Parcel) -> None:
    for attempts_left in reversed(range(_DELIVERIES)):
        try:
            client.register_plugin(_Delivery(parcel), name=parcel.name)
            return
        except OSError:  # a worker died before it could answer
            if not attempts_left or client.status != "running":
                raise


def _sweeper(owner: str, name: str) -> SchedulerPlugin:
    """Takes a parcel off the cluster if its client goes without doing so, as when it is killed."""

    # A local class travels by value, so the scheduler does not have to import JAX.
    class Sweeper(SchedulerPlugin):
        def remove_client(self, scheduler: Any, client: str) -> None:
            if client == owner:
                scheduler.remove_plugin(name)
                if name in scheduler.worker_plugins:
                    scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, name)

    return Sweeper()


def _describe_worker(devices: str | None) -> Machine:
    return machine_here(devices, get_worker().state.nthreads)


def _compute_replicates(name: str, index: int, start: int, stop: int) -> Finished:
    delivery: Any = get_worker().plugins[name]
    return delivery.parcel.open().compute(index, range(start, stop))
