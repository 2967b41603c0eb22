"""Sets up the cells of a study and runs them together, so that one's failure costs no other."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxipw._backend import Memo, pinned_settings
from jaxipw._util.errors import InputError, warn
from jaxipw._util.limits import MAX_STUDY_NUMBERS, at_most
from jaxipw._util.revisions import OtherStudy, Revision, first_that_opens, is_early, revisions_of
from jaxipw.core import Quantity
from jaxipw.models import BY_ARM, TILTS
from jaxipw.replicates import Job, Outputs, Resources, run_all, settings_in, verify
from jaxipw.simulation._compiled_cell import CompiledCell
from jaxipw.simulation._designs import QUANTITIES, Design, PaperDesign, check_strengths
from jaxipw.simulation._folders import Folders, scenario_of
from jaxipw.simulation._grid import Choices, StudyGrid
from jaxipw.simulation._pilot import Pilot, Trials, probe_of
from jaxipw.simulation._plan import Plan
from jaxipw.simulation._planning import Times, check_data, make_plan, numbers_stored, with_own
from jaxipw.simulation._procedures import Tests
from jaxipw.simulation._target import pilot_of, read_means
from jaxipw.simulation._truth import (
    Population,
    Truth,
    given_truth,
    keywords_of,
    read_truth,
    true_curves,
    truth_job,
)

_exact = Memo(size=256)  # true curves, whose quadrature takes as long as 300 data sets


@dataclass(frozen=True)
class StudyRunner:
    """What a study needs to run its data sets again."""

    seed: int
    resources: Resources
    folders: Folders | None

    def tests(
        self, cells: list[CompiledCell], of: str, horizon: float, executor: Any
    ) -> dict[CompiledCell, dict[Tests, Outputs]]:
        resources = self.resources.on(executor)
        job_for = cache(partial(self._job_of_tests, horizon, resources))
        wanted = {cell: Tests.of_plan(cell.plan, of) for cell in cells}
        with_jackknife = (cell for cell in cells if "jackknife" in cell.procedures)
        usual = {cell: Tests(cell.plan, of) for cell in with_jackknife}
        if old := {k: [x] for k, x in usual.items() if is_early(settings_in(job_for(k, x).folder))}:
            wanted |= old
            warn(
                "The checkpoint holds this test from an earlier release, which did not score the "
                "jackknife. It stays as it was stored. For the jackknife's, use a new folder."
            )
        pairs = [(cell, tests) for cell, each in wanted.items() for tests in each]
        outputs, errors = run_all([job_for(*pair) for pair in pairs], resources, "tests")
        for error in errors.values():
            raise error
        found = dict(zip(pairs, outputs, strict=True))
        return {cell: {tests: found[cell, tests] for tests in wanted[cell]} for cell in cells}

    def _job_of_tests(
        self, horizon: float, resources: Resources, cell: CompiledCell, tests: Tests
    ) -> Job:
        job = cell.job(self.seed)
        inputs = job.shared[0]._replace(times=np.array([horizon]))
        job = job._replace(task=tests, shared=inputs, family=None)
        if self.folders is None:
            return job
        name = [tests.of, horizon, "jackknife"] if tests.is_jackknife else [tests.of, horizon]
        settings = settings_of(cell) | {"kind": "test", "test": name}
        return self.folders.beside(job._replace(settings=settings), resources)


class Setup:
    """Checks all that can be checked, before anything is run."""

    def __init__(
        self, design: Design, grid: StudyGrid, quantity: Quantity, times: Times, replicates: int
    ) -> None:
        self._design, self._grid, self._quantity, self._times = design, grid, quantity, times
        self._replicates = replicates
        self._cells: list[CompiledCell] = []
        self._errors: dict[CompiledCell, Exception] = {}
        self._truths: list[Job] = []  # that are simulated
        self._truth_of: dict[CompiledCell, tuple[int, Population]] = {}
        self._sources: dict[
            CompiledCell, Pilot
        ] = {}  # of the subjects from whom a truth is simulated
        self._with_own: dict[Hashable, Plan] = {}

    def run(self, seed: int, resources: Resources) -> tuple[list[CompiledCell], StudyRunner]:
        with pinned_settings(), resources.on_device():
            self._prepare()
        root = resources.checkpoint
        folders = None if root is None else Folders(root, seed, self._grid.is_plain)
        if folders is not None:
            self._probe(self._sound(), seed, resources.here())
            for cell in self._sound():
                for folder in folders.stored_for(cell) if cell.plan.has_been_revised else ():
                    with suppress(OtherStudy):  # which comes again when the cell is run
                        self._follow_revision(cell, folder, seed, resources)
                        break
        cells = self._sound()
        jobs = [cell.job(seed) for cell in cells]
        truths = self._truths
        if folders is not None:
            settings = list(map(settings_of, cells))
            places = zip(jobs, folders.of_cells(cells, settings), settings, strict=True)
            jobs = [job._replace(folder=folder, settings=each) for job, folder, each in places]
            if not folders.is_one_cell:
                truths = [folders.beside(job, resources) for job in truths]

        outputs, errors = run_all([*jobs, *truths], resources, "simulation")
        for index, cell in enumerate(cells):
            source = len(jobs) + self._truth_of[cell][0] if cell in self._truth_of else index
            if error := errors.get(index) or errors.get(source):
                self._errors[cell] = error
                continue
            if cell in self._truth_of:
                with self._failing([cell]):
                    cell.truth = Truth.simulated(outputs[source], self._truth_of[cell][1])
            cell.outputs = outputs[index]
        sound = self._sound()
        for cell, error in self._errors.items():
            like = next((each for each in sound if each.analysis == cell.analysis), sound[0])
            cell.fail(error, getattr(cell, "plan", like.plan))
        return self._cells, StudyRunner(seed, resources.here(), folders)

    def _prepare(self) -> None:
        grid, trials, stored = self._grid, Trials(self._design), 0
        # At the least: two arms, one curve, one procedure and its evidence.
        self._check_size(grid.n_cells * self._replicates * len(self._times) * 12)
        if isinstance(self._design, PaperDesign):
            for scenario in grid.scenarios:
                check_strengths(scenario)
        for n, scenario in product(grid.sizes, grid.scenarios):
            cells = [
                CompiledCell(n, scenario, name, self._replicates, self._times)
                for name in grid.analyses
            ]
            self._cells += cells
            pilot = None
            with self._failing(cells):
                pilot = trials.pilot(n, scenario)
            if pilot is None:
                continue
            for cell, analysis in zip(cells, grid.analyses.values(), strict=True):
                with _naming(cell.analysis):
                    self._plan(cell, analysis, pilot)
                stored += numbers_stored(cell.plan, self._replicates, len(self._times))
                self._check_size(stored)
            _relate(cells)
            if self._replicates > 1 and not isinstance(self._design, PaperDesign):
                with self._failing(cells):
                    pilot.check_varies()
            self._find_truth([x for x in cells if not (hasattr(x, "truth") or x in self._errors)])
        for name in grid.analyses:  # an analysis that fails everywhere is itself at fault
            own = [cell for cell in self._cells if cell.analysis == name]
            if all(cell in self._errors for cell in own):
                with _naming(name):
                    raise self._errors[own[0]]
        self._warn_of_shared_truth()

    def _plan(self, cell: CompiledCell, analysis: Choices, pilot: Pilot) -> None:
        given, curves = read_truth(analysis.truth, self._times, cell.scenario), None
        if (
            given is not None
            and self._quantity.is_curve
            and (given.ndim > 1 or not analysis.estimator)
        ):
            curves = true_curves(given, self._times, self._quantity)
        cell.plan = make_plan(analysis, pilot, self._quantity, curves)
        cell.numbers, cell.probe, self._sources[cell] = pilot.numbers, pilot.probe, pilot
        target: Any = None
        if callable(analysis.target):
            self._sources[cell] = drawn = pilot_of(analysis.target, pilot, cell.scenario)
            cell.plan, cell.target = replace(cell.plan, target=drawn.sampler), drawn.numbers
            target = drawn.first
        elif analysis.target is not None:
            cell.target = target = read_means(analysis.target, cell.plan.covariates or ())
        with self._failing([cell]):
            check_data(cell.plan, pilot, target)
        if cell in self._errors:
            return
        if analysis.estimator is not None:
            if (key := (cell.plan, cell.analysis)) not in self._with_own:
                self._with_own[key] = with_own(cell.plan, analysis, pilot, target, self._times)
            cell.plan = self._with_own[key]
        if given is not None or cell.plan.own_shape is not None:
            cell.truth = Truth(given_truth(given, cell.plan, self._times), is_given=True)

    def _find_truth(self, cells: list[CompiledCell]) -> None:
        """For cells that have the same data. Those with the same subjects behind it share a job."""
        groups: dict[Hashable, dict[CompiledCell, Population]] = {}
        design, name = self._design, self._quantity.name
        for cell in cells:
            population, estimand = (
                Population.of(cell.plan, cell.target),
                cell.plan.analysis.estimand,
            )
            # Quadrature needs a smooth tilt.
            is_smooth = population.trim is None and estimand in (*BY_ARM, "overlap")
            if isinstance(design, PaperDesign) and name in QUANTITIES and is_smooth:
                key = design, tuple(self._times), estimand, name, *cell.scenario.items()
                find = partial(design.truth, self._times, str(estimand), of=name, **cell.scenario)
                cell.truth = Truth(_exact.get(key, find).copy())
            else:
                groups.setdefault(cell.plan.target, {})[cell] = population
        for group in groups.values():
            first, job = next(iter(group)), len(self._truths)
            self._truth_of |= {cell: (job, population) for cell, population in group.items()}
            distinct = tuple(sorted(set(group.values()), key=lambda each: each.name))
            self._truths.append(truth_job(first.plan, distinct, self._sources[first], self._times))

    def _follow_revision(
        self, cell: CompiledCell, folder: Path, seed: int, resources: Resources
    ) -> None:
        """A stored cell goes on as it began. Raises `OtherStudy` if the folder is not its own."""

        def attempt(revision: Revision) -> CompiledCell:
            trial = copy(cell)
            if revision != cell.plan.revision:
                trial.plan = replace(cell.plan, revision=revision)
                trial.probe = cell.probe[: -len(cell.plan.procedures)]
                self._probe([trial], seed, resources.here())
                self._errors.pop(trial, None)
            verify(trial.job(seed)._replace(folder=folder, settings=settings_of(trial)), resources)
            return trial

        found = first_that_opens(revisions_of(settings_in(folder)), attempt)
        cell.plan, cell.probe = found.plan, found.probe

    def _probe(self, cells: list[CompiledCell], seed: int, resources: Resources) -> None:
        """A checkpoint knows each cell's code by its first replicate."""
        firsts = [cell.job(seed)._replace(replicates=1) for cell in cells]
        outputs, errors = run_all(firsts, replace(resources, progress=False), "")
        for index, cell in enumerate(cells):
            if index in errors:
                self._errors[cell] = errors[index]
            else:
                cell.probe += probe_of([outputs[index][name] for name in cell.plan.procedures])

    def _sound(self) -> list[CompiledCell]:
        if len(self._errors) == len(self._cells):
            raise self._errors[self._cells[0]]
        return [cell for cell in self._cells if cell not in self._errors]

    @contextmanager
    def _failing(self, cells: Sequence[CompiledCell]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._errors |= {cell: error for cell in cells if cell not in self._errors}

    def _check_size(self, stored: int) -> None:
        remedy = "Ask for fewer replicates, times or cells."
        at_most(MAX_STUDY_NUMBERS, stored, "The numbers that the study stores", remedy)

    def _warn_of_shared_truth(self) -> None:
        given = [each for each in self._grid.analyses.values() if each.truth is not None]
        scenarios, cases = self._grid.scenarios, []
        if len(scenarios) > 1 and not all(keywords_of(x.truth, scenarios[0]) for x in given):
            cases.append("every scenario")
        if any(
            a.truth is b.truth
            and not ((a.estimand, a.trim) == (b.estimand, b.trim) and a.target is b.target)
            for a, b in product(given, given)
        ):
            cases.append("different estimands")
        if cases:
            warn(
                f"One truth stands for {' and for '.join(cases)}. If it differs among them, give a "
                "function that also takes the scenario's keywords, or give each analysis its own."
            )


def _relate(cells: list[CompiledCell]) -> None:
    """Say which analyses of the same data are to be computed together.

    One with a user's code stays apart, so that neither its failure nor an edit costs the others.
    So do those that differ only in numbers, which have one program between them as it is.
    """
    alike: Counter[Hashable] = Counter()
    for cell in cells:
        plan, analysis = cell.plan, cell.plan.analysis
        if plan.own is None and analysis.frozen is None and analysis.estimand in TILTS:
            alike[shape := (plan, jax.tree.structure(analysis))] += 1
            cell.kin = id(cells[0]), analysis.method, alike[shape]


@contextmanager
def _naming(analysis: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if analysis is None:
            raise
        raise InputError(f"In the analysis {analysis!r}: {error}") from error


def settings_of(cell: CompiledCell) -> dict[str, Any]:
    """What identifies a cell to its checkpoint. Code is known by what it computes."""
    plan, analysis = cell.plan, cell.plan.analysis
    # These are left out where they say nothing, as they are in checkpoints older than they.
    unusual = {
        "scenario": scenario_of(cell),
        "of": plan.quantity.name != "cif" and plan.quantity.name,
        "estimator": plan.own and "own",
        "max_weight": analysis.max_weight,
        "trim": analysis.trim,
        "target": isinstance(cell.target, np.ndarray) and cell.target[1:].tolist(),
    }
    return {
        "kind": "simulation",
        "revision": plan.revision.number,
        "n": plan.n,
        "times": cell.times.tolist(),
        "propensity": type(analysis.model).__qualname__,
        "estimand": str(analysis.estimand),
        "method": analysis.method,
        "truncate": analysis.truncate or None,
        **{
            name: getattr(plan, name)
            for name in ("covariates", "censoring", "outcome", "procedures", "bootstrap")
        },
        **{name: value for name, value in unusual.items() if value},
        "probe": cell.probe,
    }
