"""`simulate_frames`: a study whose design and analyses are plain Python."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from jaxipw._backend import name_of
from jaxipw._util.digests import python_digest
from jaxipw._util.errors import InputError, warn, whole_number
from jaxipw._util.limits import MAX_STUDY_NUMBERS, at_most
from jaxipw._util.manual import documented
from jaxipw._util.text import show
from jaxipw.replicates import Job, PythonTask, Resources, run_all
from jaxipw.simulation._folders import Folders, scenario_of
from jaxipw.simulation._frame_cell import FrameCell, notes_on_frames
from jaxipw.simulation._frame_tables import encoded, true_values
from jaxipw.simulation._grid import Scenario, StudyGrid
from jaxipw.simulation._runner import StudyRunner
from jaxipw.simulation._study import Study

_NUMBERS_EACH = 40  # in a replicate's results, at the least


@documented
def simulate_frames(
    design: Callable[..., Any],
    analyses: Mapping[str, Callable[[Any], Any]],
    *,
    truth: Any = None,
    n: int | Sequence[int] = 500,
    scenarios: Any = None,
    replicates: int = 1000,
    seed: int = 0,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Study:
    """Study any analyses of any simulated data frames, in one setting or over a grid.

    Nothing is compiled, so the functions may use any package. An analysis that raises loses that
    replicate alone, and warnings are counted.

    Args:
        design: A function of a NumPy generator, `n` and any keywords that returns a data frame.
            Replicate `r` has the generator `numpy.random.default_rng(seed).spawn(r + 1)[r]`.
        analyses: Names, each with a function of that frame. It returns a table with `estimate` and,
            if it has them, `se`, `lower`, `upper` and `p_value`. Any other columns say what each
            row estimates. A dict or a number stands for a table of one row.
        truth: A number, or a frame with a column `truth` and the labels of the rows. Or a function
            that returns one of those, from any of `n` and the scenario's keywords. Without it
            there is no bias or coverage.
        n: The number of subjects in each data set, or a list of such numbers.
        scenarios: Keywords of the design: a dict of lists, which are crossed, or a data frame with
            a row for each scenario.
        replicates: The number of data sets in each cell.
        seed: The same seed gives the same data sets, wherever they run.
        executor: A `concurrent.futures.Executor` or a Dask client. By default the study starts in
            this process, and moves to a process for each core if it is going to take long.
        checkpoint: A folder for finished replicates, from which a run resumes or is extended.
        progress: Whether to draw a bar. By default, in terminals and notebooks.

    Returns:
        A `Study`, whose `summary` scores each row of each analysis.

    Examples:
        $frames
        >>> study.summary()[["analysis", "bias", "sd", "coverage"]].round(2)
          analysis  bias    sd  coverage
        0     mean  0.01  0.14      0.96
        1   median  0.01  0.16       NaN
    """
    resources = Resources(executor, checkpoint, chunk_size=1, progress=progress)
    seed = whole_number("seed", seed, least=0, bits=63)
    replicates = whole_number("replicates", replicates, least=1)
    if not callable(design):
        raise InputError(
            f"design must be a function, as in design(rng, n), not {show(design)}. For the "
            "built-in designs, use simulate."
        )
    grid = StudyGrid.read(design, n, scenarios, _checked(analyses), "a generator")
    size, remedy = grid.n_cells * replicates * _NUMBERS_EACH, "Ask for fewer replicates or cells."
    at_most(MAX_STUDY_NUMBERS, size, "The numbers that the study stores", remedy)
    cells, jobs, truth_for = [], [], true_values(truth, grid)
    for size, scenario in product(grid.sizes, grid.scenarios):
        draw = partial(_draw, design, size, scenario)
        for name, analysis in grid.analyses.items():
            cells.append(cell := FrameCell(size, scenario, name, replicates))
            cell.truth = truth_for(cell.labels, scenario)
            task = PythonTask(draw, ((analysis, partial(encoded, str(name))),))
            jobs.append(Job(task, (), replicates, seed, 1, vet=cell.vet, family=draw))
    if checkpoint is not None:
        jobs = _stored(jobs, cells, design, grid, Folders(checkpoint, seed, is_plain=False))
    for cell, outputs in zip(cells, run_all(jobs, resources, "simulation")[0], strict=True):
        cell.take(outputs)
    if all(cell.has_no_data for cell in cells):
        raise InputError(f"No data set could be drawn. {cells[0].failures()['reason'][0]}")
    for note, is_serious in notes_on_frames(cells):
        if is_serious:
            warn(note)
    return Study(name_of(design), cells, StudyRunner(seed, resources.here(), None))


def _checked(analyses: Any) -> dict[str | None, Any]:
    is_valid = isinstance(analyses, Mapping) and all(
        isinstance(name, str) and callable(function) for name, function in analyses.items()
    )
    if not (is_valid and analyses):
        raise InputError(
            "analyses must be a dict from names to functions of the data, such as "
            f'{{"mean": lambda data: data["y"].mean()}}, not {show(analyses)}.'
        )
    return dict(analyses)


def _draw(design: Callable[..., Any], n: int, scenario: Scenario, rng: np.random.Generator) -> Any:
    return design(rng, n, **scenario)


def _stored(
    jobs: list[Job], cells: list[FrameCell], design: Any, grid: StudyGrid, folders: Folders
) -> list[Job]:
    """The truth is no part of a checkpoint, so it can be mended at no cost."""
    of_design, of_analysis = python_digest(design), cache(lambda k: python_digest(grid.analyses[k]))
    settings = [
        {"kind": "frames", "n": x.n, "scenario": scenario_of(x), "analysis": x.analysis}
        for x in cells
    ]
    return [
        job._replace(
            folder=folder,
            settings=own,
            code={
                "the design": of_design,
                "the scenario": python_digest(sorted(cell.scenario.items())),
                f"the analysis {cell.analysis!r}": of_analysis(cell.analysis),
            },
        )
        for job, cell, folder, own in zip(
            jobs, cells, folders.of_cells(cells, settings), settings, strict=True
        )
    ]
