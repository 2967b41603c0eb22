"""`simulate`: from options to a finished study."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxipw._util.errors import one_of, warn, whole_number
from jaxipw._util.limits import MAX_REPLICATES, at_most
from jaxipw._util.manual import documented
from jaxipw.core import HAZARD_RATIOS, OF_CAUSES
from jaxipw.inputs import as_times
from jaxipw.models import PropensityModel, WeightModel
from jaxipw.replicates import Resources
from jaxipw.simulation._compiled_cell import notes_on
from jaxipw.simulation._designs import DESIGNS, Design
from jaxipw.simulation._grid import Choices, StudyGrid, read_analyses
from jaxipw.simulation._runner import Setup
from jaxipw.simulation._study import Study

_TIMES = range(1, 9)


@documented
def simulate(
    design: str | Design = "paper",
    *,
    n: int | Sequence[int] = 500,
    replicates: int = 1000,
    times: Any = _TIMES,
    of: str = "cif",
    scenarios: Any = None,
    analyses: Mapping[str, Mapping[str, Any]] | None = None,
    propensity: str | PropensityModel | WeightModel = "logistic",
    estimand: str | Callable[..., Any] = "ate",
    target: Any = None,
    method: str = "nelson-aalen",
    truncate: float | None = None,
    trim: float | None = None,
    max_weight: float | None = None,
    covariates: Sequence[int] | None = None,
    censoring: Sequence[int] | None = None,
    outcome: Sequence[int] | None = None,
    estimator: Callable[..., Any] | None = None,
    procedures: str | Iterable[str] | None = None,
    bootstrap: int = 0,
    truth: Any = None,
    seed: int = 0,
    executor: Any = None,
    checkpoint: Any = None,
    chunk_size: int | None = None,
    memory: float | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Study:
    """Study estimators on many simulated data sets, in one setting or over a grid.

    A grid has a cell for each sample size, scenario and analysis. Replicate `r` depends only on
    `seed` and `r`, so it has the same key in every cell, and a cell equals a run of its own. The
    options not listed here are those of `fit`.

    Args:
        design: "paper", "paper-text", or a pure JAX function of a key, `n` and any keywords that
            returns a `jaxipw.simulation.Data`. The paper's take `confounding`, `effect` and
            `censoring`, each a strength that is 1 by default and 0 for none.
        n: The number of subjects in each data set, or a list of such numbers.
        replicates: The number of data sets in each cell.
        times: Where the curves are estimated.
        of: "cif", "survival", "cumulative_hazard", "time_lost" or "restricted_mean". Or a hazard
            ratio: "cause-specific" or "subdistribution".
        scenarios: Keywords of the design: a dict of lists, which are crossed, or a data frame with
            a row for each scenario.
        analyses: Names, each with a dict of options from `propensity` to `truth` that replace those
            given here. All are applied to the same data sets.
        target: Another population. Either a second design, from which each replicate draws a
            sample of any size, or the means of the covariates that the weights see.
        covariates: Positions of the design's covariates that the propensity model sees. By
            default all of them.
        censoring: The same for a Cox model of censoring. By default there is none.
        outcome: The same for the Cox models of `method="doubly-robust"`.
        estimator: Your own function of `(theta, cohort, times)`, written in JAX. It returns
            arms by causes by times as `jaxipw.core.cif` does, or else a number or a vector.
        procedures: Some of "oracle", "naive", "corrected", "bootstrap", "weighted-aj" and
            "jackknife". By default all that are possible, but for the jackknife.
        bootstrap: The number of resamples of each data set.
        truth: The true values, as arms by causes by times, or a function of the times and any of
            the scenario's keywords. By default they are found from the design's potential outcomes.
            Hazard ratios are given as the other arms by causes, and a number or vector as such.
        seed: The same seed gives the same data sets, wherever they run.
        $resources

    Returns:
        A `Study`, which holds every replicate and summarises them.

    Examples:
        $study
        >>> study.summary()[["arm", "cause", "truth", "bias", "coverage"]].round(2)
           arm  cause  truth  bias  coverage
        0    0      1   0.37  -0.0      0.95
        1    0      2   0.35  -0.0      0.94
        2    1      1   0.24  -0.0      0.95
        3    1      2   0.24  -0.0      0.95
    """
    resources = Resources(executor, checkpoint, chunk_size, memory, devices, progress)
    has_times = times is not _TIMES
    times, seed = as_times(times, None), whole_number("seed", seed, least=0, bits=63)
    replicates = whole_number("replicates", replicates, least=1)
    at_most(MAX_REPLICATES, replicates, "The replicates", "Ask for fewer.")
    known = {name: each for name, each in OF_CAUSES.items() if each.is_curve} | HAZARD_RATIOS
    quantity = known[one_of("of", of, known)]
    name = design if isinstance(design, str) else getattr(design, "__name__", type(design).__name__)
    function = design if callable(design) else DESIGNS[one_of("design", design, DESIGNS)]
    weights = propensity, estimand, method, truncate, max_weight, trim, target
    usual = Choices(
        *weights, covariates, censoring, outcome, procedures, bootstrap, estimator, truth
    )
    grid = StudyGrid.read(function, n, scenarios, read_analyses(analyses, usual), "a key")
    if has_times and of in HAZARD_RATIOS and not any(x.estimator for x in grid.analyses.values()):
        warn("times has no effect: a hazard ratio is over all of follow-up.")
    cells, lab = Setup(function, grid, quantity, times, replicates).run(seed, resources)
    for note, is_serious in notes_on(cells):
        if is_serious:
            warn(note)
    return Study(name, cells, lab)
