"""The sample sizes, scenarios and analyses of a study, checked."""

import inspect
import itertools
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, one_of, whole_number
from jaxipw._util.limits import (
    MAX_GRID_CELLS,
    MAX_SIMULATED_SUBJECTS,
    MAX_TIMES,
    at_most,
    bounded,
    sized,
)
from jaxipw.simulation._designs import Design
from jaxipw.simulation._performance import MEASURES

Scenario = dict[str, Any]

_COLUMNS = {
    *("n", "analysis", "procedure", "replicate", "arm", "reference", "cause", "time", "truth"),
    *("estimate", "lower", "upper", "replicates", "failed", "reason"),
    *MEASURES,
    *(f"{measure}_mcse" for measure in MEASURES),
}


class Choices(NamedTuple):
    """The options of `simulate` that say what is done with a data set, as they were given."""

    propensity: Any
    estimand: Any
    method: Any
    truncate: Any
    max_weight: Any
    trim: Any
    target: Any
    covariates: Any
    censoring: Any
    outcome: Any
    procedures: Any
    bootstrap: Any
    estimator: Any
    truth: Any


class StudyGrid(NamedTuple):
    sizes: list[int]
    scenarios: list[Scenario]
    analyses: dict[str | None, Any]  # `Choices`, or functions of a frame

    @classmethod
    def read(
        cls, design: Design, n: Any, scenarios: Any, analyses: dict[str | None, Any], source: str
    ) -> "StudyGrid":
        """`source` says what the design draws from."""
        grid = cls(_sizes(n), _scenarios(scenarios), analyses)
        _check_count(grid.n_cells)
        _check_keywords(design, list(grid.scenarios[0]), source)
        return grid

    @property
    def n_cells(self) -> int:
        return len(self.sizes) * len(self.scenarios) * len(self.analyses)

    @property
    def is_plain(self) -> bool:
        """Whether it is one setting, asked for without any of a grid's options."""
        return len(self.sizes) == 1 and self.scenarios == [{}] and None in self.analyses


def label_of(value: Any) -> Any:
    """A scenario's value as a table shows it."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | Real):
        return value
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        sized("A scenario's value", value, MAX_TIMES)
        items = value if isinstance(value, list | tuple) else np.asarray(value).tolist()
        return tuple(map(label_of, items)) if isinstance(items, list | tuple) else items
    return getattr(value, "__name__", None) or repr(value)


def _sizes(n: Any) -> list[int]:
    sizes = [whole_number("n", size, least=2) for size in _listed(n)]
    if not sizes or len(set(sizes)) < len(sizes):
        raise InputError(f"n must be a sample size, or a list of different ones, not {n!r}.")
    at_most(MAX_SIMULATED_SUBJECTS, max(sizes), "The subjects in a data set", "Lower n.")
    return sizes


def _scenarios(given: Any) -> list[Scenario]:
    if given is None:
        return [{}]
    if isinstance(given, pd.DataFrame):
        _check_count(len(given))
        names, rows = list(given), list(given.itertuples(index=False, name=None))
    elif isinstance(given, Mapping):
        names, columns = list(given), [_listed(values) for values in given.values()]
        _check_count(math.prod(map(len, columns)))
        rows = list(itertools.product(*columns))
    else:
        raise InputError(
            'scenarios must be a dict of values to cross, such as {"effect": [0, 1]}, or a data '
            f"frame with a row for each scenario, not a {type(given).__name__}."
        )
    if not rows:
        raise InputError("scenarios is empty. Give each keyword a value, or leave it out.")
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1:
            raise InputError(f"scenarios must be named by different keywords, not by {name!r}.")
        if name in _COLUMNS:
            remedy = "Give sizes as n=[...]." if name == "n" else "Rename the design's keyword."
            raise InputError(f"The scenario keyword {name!r} clashes with a column. {remedy}")
    scenarios, seen = [dict(zip(names, row, strict=True)) for row in rows], set()
    for scenario in scenarios:
        if any(x is pd.NA or (isinstance(x, Real) and math.isnan(x)) for x in scenario.values()):
            raise InputError(f"The scenario {scenario} has a missing value.")
        if (labels := tuple(map(label_of, scenario.values()))) in seen:
            shown = dict(zip(names, labels, strict=True))
            raise InputError(f"Two scenarios would both be shown as {shown}. Drop or rename one.")
        seen.add(labels)
    return scenarios


def read_analyses(given: Any, usual: Choices) -> dict[str | None, Choices]:
    if isinstance(usual.procedures, Iterable) and not isinstance(usual.procedures, str):
        usual = usual._replace(procedures=tuple(bounded("procedures", usual.procedures)))
    if given is None:
        return {None: usual}
    is_valid = isinstance(given, Mapping) and all(
        isinstance(name, str) and isinstance(options, Mapping) for name, options in given.items()
    )
    if not (is_valid and given):
        raise InputError(
            "analyses must be a dict from names to dicts of options, such as "
            f'{{"usual": {{}}, "balancing": {{"propensity": "cbps"}}}}, not {given!r}.'
        )
    analyses: dict[str | None, Choices] = {}
    for name, options in given.items():
        for option in options:
            one_of(f"An option of the analysis {name!r}", option, Choices._fields)
        analysis = usual._replace(**options)
        if options.get("procedures") is not None and "bootstrap" not in options:
            named = _listed(bounded("procedures", options["procedures"]))
            resamples = usual.bootstrap if "bootstrap" in named else 0
            analysis = analysis._replace(procedures=named, bootstrap=resamples)
        analyses[name] = analysis
    return analyses


def _listed(values: Any) -> list[Any]:
    if not pd.api.types.is_list_like(values) or isinstance(values, Mapping):
        return [values]
    return list(itertools.islice(values, MAX_GRID_CELLS + 1))


def _check_count(cells: int) -> None:
    if cells > MAX_GRID_CELLS:
        raise InputError(
            f"The grid has at least {cells:,} cells, and the limit is {MAX_GRID_CELLS:,}. Use "
            "fewer sample sizes, scenarios or analyses."
        )


def _check_keywords(design: Design, names: list[str], source: str) -> None:
    try:
        signature = inspect.signature(design)
    except (TypeError, ValueError):  # it has none, so only a call can tell
        return
    try:
        signature.bind("key", "n", **dict.fromkeys(names))
    except TypeError as error:
        taken = ", ".join(list(signature.parameters)[2:]) or "none"
        raise InputError(
            f"The design is called with {source}, n and the keywords of scenarios, which fails: "
            f"{error}. Its own keywords are: {taken}."
        ) from None
