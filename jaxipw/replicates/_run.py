"""Runs the replicates of some jobs that a checkpoint does not already hold."""

from collections.abc import Collection, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from itertools import chain
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxipw._util.errors import whole_number
from jaxipw._util.limits import MAX_CHUNK_BYTES, MAX_REPLICATES, at_most
from jaxipw._util.progress import replicates_bar
from jaxipw.replicates._checkpoint import Checkpoint, settings_in
from jaxipw.replicates._files import Manifest
from jaxipw.replicates._job import Job, Outputs, Resources, Results, Task, is_dask_client, spans_of
from jaxipw.replicates._workers import Ended, Processes, Workers, compute_spans, thread_workers

_DEFAULT_RESOURCES = Resources()


def run(
    task: Task,
    shared: PyTree,
    *,
    replicates: int,
    seed: int,
    bytes_per_replicate: float,
    settings: dict[str, Any] | None = None,
    resources: Resources = _DEFAULT_RESOURCES,
    label: str = "replicates",
    optional: Collection[str] = (),
    code: Mapping[str, Any] = {},
) -> Outputs:
    """One `Job`, in the checkpoint of `resources`. `label` is the title of the progress bar."""
    seed = whole_number("seed", seed, least=0, bits=63)
    job = Job(
        task,
        shared,
        replicates,
        seed,
        bytes_per_replicate,
        resources.checkpoint,
        settings,
        optional,
        code=code,
    )
    return run_all([job], resources, label)[0][0]


def run_all(
    jobs: Sequence[Job], resources: Resources, label: str
) -> tuple[list[Outputs], dict[int, Exception]]:
    """Each job's outputs, and the errors of those that failed. If all do, the first is raised.

    The workers share out the spans of all the jobs, under one progress bar.
    """
    jobs = [_checked(job, resources.chunk_size) for job in jobs]
    results = [Results(job.replicates) for job in jobs]
    checkpoints = _open(jobs, results, resources)
    errors: dict[int, Exception] = {}
    gaps = [spans_of(~each.done) for each in results]
    with ExitStack() as stack:
        for checkpoint in checkpoints.values():
            stack.callback(checkpoint.save)  # also after Ctrl-C or an error
        done = sum(r.done.sum() for r, job in zip(results, jobs, strict=True) if job.is_counted)
        for ended in stack.enter_context(closing(_compute(jobs, gaps, resources, label, done))):
            for index, span, outputs in ended:
                if isinstance(outputs, BaseException):
                    errors.setdefault(index, _of_one_job(outputs))
                    if len(errors) == len(jobs):
                        raise errors[0]
                    continue
                if index in checkpoints:
                    outputs = checkpoints[index].admit(outputs, jobs[index].optional)
                results[index].store(span, outputs)
            for checkpoint in checkpoints.values():
                checkpoint.save_if_due()
    return [each.outputs for each in results], errors


def verify(job: Job, resources: Resources) -> None:
    """Raise `OtherStudy` if the job's folder holds what the job does not compute."""
    if settings_in(job.folder) is not None:
        _open([_checked(job, resources.chunk_size)], [Results(job.replicates)], resources)


def _open(
    jobs: Sequence[Job], results: list[Results], resources: Resources
) -> dict[int, Checkpoint]:
    """Restore what the jobs' folders hold, once it is known to be what they would compute."""
    checkpoints = {
        index: Checkpoint(
            job.folder,
            Manifest.describe(job.seed or 0, job.settings),
            job.digests(),
            results[index],
        )
        for index, job in enumerate(jobs)
        if job.folder is not None
    }
    spans = [checkpoints[k].to_recheck() if k in checkpoints else [] for k in range(len(jobs))]
    with closing(_compute(jobs, spans, resources, "checking the checkpoint")) as batches:
        for index, span, outputs in chain.from_iterable(batches):
            if isinstance(outputs, BaseException):
                raise outputs
            checkpoints[index].compare(span, outputs)
    for checkpoint in checkpoints.values():
        checkpoint.confirm()
    return checkpoints


def _compute(
    jobs: Sequence[Job], spans: list[list[range]], resources: Resources, label: str, done: int = 0
) -> Generator[list[Ended]]:
    """Those spans of each job, under a progress bar that starts at `done`."""
    if not any(spans):
        return
    counted = (each for each, job in zip(spans, jobs, strict=True) if job.is_counted)
    total = done + sum(map(len, chain(*counted)))
    with (
        _workers(resources, jobs) as workers,
        replicates_bar(resources.progress, label, done=int(done), total=int(total)) as advance,
        closing(compute_spans(workers, spans)) as batches,
    ):
        for ended in batches:
            yield ended
            kept = ((job, span) for job, span, x in ended if not isinstance(x, BaseException))
            advance(sum(len(span) for job, span in kept if jobs[job].is_counted))


def _checked(job: Job, chunk_size: int | None) -> Job:
    replicates = whole_number("replicates", job.replicates, least=1, bits=31)
    at_most(MAX_REPLICATES, replicates, "The replicates", "Ask for fewer.")
    if (chunk := min(int(chunk_size or 1), replicates)) > 1:
        what = f"The bytes of working memory for chunk_size={chunk}"
        at_most(MAX_CHUNK_BYTES, chunk * job.bytes_per_replicate, what, "Lower it.")
    return job._replace(replicates=replicates, shared=jax.tree.map(_as_array, job.shared))


def _of_one_job(error: BaseException) -> Exception:
    """Raises the error instead if it is the end of the workers, or of the way to them."""
    if isinstance(error, BrokenExecutor | OSError) or not isinstance(error, Exception):
        raise error
    return error


def _as_array(leaf: Any) -> Any:
    # Weak types do not survive the trip to another process, so no worker is given one.
    return leaf if isinstance(leaf, jax.Array) and not leaf.weak_type else np.asarray(leaf)


def _workers(resources: Resources, jobs: Sequence[Job]) -> AbstractContextManager[Workers]:
    if resources.is_local:
        return thread_workers(jobs, resources)
    if is_dask_client(resources.executor):
        from jaxipw.replicates._dask import cluster_workers

        return cluster_workers(jobs, resources)
    return nullcontext(Processes(jobs, resources))
