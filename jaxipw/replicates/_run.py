"""Runs the replicates of some jobs that a checkpoint does not already hold."""

from collections.abc import Collection, Generator, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from itertools import chain
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxipw._util.errors import warn, whole_number
from jaxipw._util.limits import MAX_CHUNK_BYTES, MAX_REPLICATES, at_most
from jaxipw._util.progress import replicates_bar
from jaxipw.replicates._checkpoint import Checkpoint, settings_in
from jaxipw.replicates._cores import own_cores
from jaxipw.replicates._files import Manifest
from jaxipw.replicates._job import Job, Outputs, Resources, Results, Task, is_dask_client, spans_of
from jaxipw.replicates._python import PythonTask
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
                    errors.setdefault(index, _of_one_job(outputs, jobs[index]))
                    if len(errors) == len(jobs):
                        raise errors[0]
                    continue
                if index in checkpoints:
                    outputs = checkpoints[index].admit(outputs, jobs[index].optional)
                results[index].store(span, outputs)
                if (vet := jobs[index].vet) is not None:
                    vet(outputs)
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
            isinstance(job.task, PythonTask),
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
    if changes := dict.fromkeys(x for each in checkpoints.values() for x in each.confirm()):
        warn(
            f"Since the checkpoint was filled, there has been a change to {' and '.join(changes)}. "
            "Its first replicates still come out the same, so it is used. If the change could "
            "move any of the others, choose another folder."
        )
    return checkpoints


def _compute(
    jobs: Sequence[Job], spans: list[list[range]], resources: Resources, label: str, done: int = 0
) -> Generator[list[Ended]]:
    """Those spans of each job, under a progress bar that starts at `done`."""
    if not any(spans):
        return
    counted = (each for each, job in zip(spans, jobs, strict=True) if job.is_counted)
    total = done + sum(map(len, chain(*counted)))
    groups = _sharing_draws(jobs, spans)
    joined, gaps = (
        [_joined([jobs[k] for k in each]) for each in groups],
        [spans[x[0]] for x in groups],
    )
    with (
        _workers(resources, joined, gaps) as workers,
        replicates_bar(resources.progress, label, done=int(done), total=int(total)) as advance,
        closing(compute_spans(workers, gaps)) as batches,
    ):
        for batch in batches:
            ended = [x for k, *found in batch for x in _apart(groups[k], joined[k].task, *found)]
            yield ended
            kept = ((job, span) for job, span, x in ended if not isinstance(x, BaseException))
            advance(sum(len(span) for job, span in kept if jobs[job].is_counted))


def _sharing_draws(jobs: Sequence[Job], spans: list[list[range]]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for index, (job, gaps) in enumerate(zip(jobs, spans, strict=True)):
        key = index if job.family is None else (job.family, job.seed, *gaps)
        groups.setdefault(key, []).append(index)
    return list(groups.values())


def _joined(jobs: list[Job]) -> Job:
    if len(jobs) == 1:
        return jobs[0]
    tasks: list[Any] = [job.task for job in jobs]
    return jobs[0]._replace(
        task=tasks[0].joined(tasks),
        shared=sum((job.shared for job in jobs), ()),
        bytes_per_replicate=max(job.bytes_per_replicate for job in jobs),
    )


def _apart(group: list[int], task: Any, span: Any, outputs: Any) -> Iterator[Ended]:
    is_whole = len(group) == 1 or isinstance(outputs, BaseException)
    for place, index in enumerate(group):
        yield index, span, outputs if is_whole else task.apart(outputs, place)


def _checked(job: Job, chunk_size: int | None) -> Job:
    replicates = whole_number("replicates", job.replicates, least=1, bits=31)
    at_most(MAX_REPLICATES, replicates, "The replicates", "Ask for fewer.")
    if (chunk := min(int(chunk_size or 1), replicates)) > 1:
        what = f"The bytes of working memory for chunk_size={chunk}"
        at_most(MAX_CHUNK_BYTES, chunk * job.bytes_per_replicate, what, "Lower it.")
    return job._replace(replicates=replicates, shared=jax.tree.map(_as_array, job.shared))


def _of_one_job(error: BaseException, job: Job) -> Exception:
    """Raises the error instead if it is the end of the workers, or of the way to them.

    A Python task keeps the errors of its replicates to itself, so any other is the study's.
    """
    is_fatal = isinstance(error, BrokenExecutor | OSError) or isinstance(job.task, PythonTask)
    if is_fatal or not isinstance(error, Exception):
        raise error
    return error


def _as_array(leaf: Any) -> Any:
    # Weak types do not survive the trip to another process, so no worker is given one.
    return leaf if isinstance(leaf, jax.Array) and not leaf.weak_type else np.asarray(leaf)


def _workers(
    resources: Resources, jobs: Sequence[Job], spans: list[list[range]]
) -> AbstractContextManager[Workers]:
    if resources.executor is None and isinstance(jobs[0].task, PythonTask):
        return own_cores(jobs, spans)
    if resources.is_local:
        return thread_workers(jobs, resources)
    if is_dask_client(resources.executor):
        from jaxipw.replicates._dask import cluster_workers

        return cluster_workers(jobs, resources)
    return nullcontext(Processes(jobs, resources))
