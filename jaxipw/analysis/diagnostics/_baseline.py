"""The table of patients, by the user's own variables and levels, before and after weighting."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.errors import InputError
from jaxipw._util.tidy import tidy
from jaxipw.analysis.diagnostics._balance import compare_arms
from jaxipw.analysis.fitting import Fitted
from jaxipw.inputs import Characteristic, Labels, read_characteristics

MISSING = "(missing)"


def baseline_table(fitted: Fitted, data: Any, counted: bool = False) -> pd.DataFrame:
    """If `counted`, with the `count` of subjects at each level, or with a 1 among 0s and 1s."""
    designs = fitted.subjects.design, *fitted.cox_designs.values()
    variables: dict[Hashable, Characteristic] = {}
    for design in designs:
        for name, values in design.makings.variables.items():
            variables.setdefault(name, Characteristic(values))
    if data is not None:
        seen = _numbers_seen(fitted) | {name: each.values for name, each in variables.items()}
        variables |= read_characteristics(data, fitted.subjects, seen)
    if not variables:
        raise InputError("There is nothing to describe. Give covariates= to fit, or more columns.")
    parts = [
        (name, level, _row(fitted, values, known))
        for name, variable in variables.items()
        for level, values, known in _levels(variable)
    ]
    names, levels, rows = zip(*parts, strict=True)
    columns = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    table = tidy({"variable": names, "arm": fitted.subjects.arms}, columns)
    each_row = pd.Series(levels, dtype=object).repeat(fitted.data.n_arms)
    table.insert(1, "level", each_row.set_axis(table.index))
    return table if counted else table.drop(columns="count")


def _numbers_seen(fitted: Fitted) -> dict[Hashable, Any]:
    """The columns of numbers that the fit holds beside its covariates."""
    subjects, spells = fitted.subjects, fitted.spells
    time = np.zeros(len(subjects.arm))
    time[spells.subject] = spells.exit
    roles = {
        "time": time,
        "sampling_weights": subjects.case_weight,
        "known_weights": subjects.known_weight,
        "known_propensity": subjects.known_propensity,
    }
    return {name: roles[role] for role, name in subjects.columns.items() if role in roles}


def _levels(variable: Characteristic) -> Iterator[tuple[Any, Float[np.ndarray, " row"], Any]]:
    """Each level with its indicator, or None with the numbers, and the subjects that have those."""
    values, missing = variable
    everyone = slice(None)
    if not isinstance(values, Labels):
        yield None, values.astype(float), everyone if missing is None else ~missing
    else:
        codes = values.codes
        if missing is not None:
            codes = np.full(len(missing), -1)
            codes[~missing] = values.codes
        yield from ((level, 1.0 * (codes == k), everyone) for k, level in enumerate(values.values))
    if missing is not None:
        yield MISSING, 1.0 * missing, everyone


def _row(
    fitted: Fitted, values: Float[np.ndarray, " row"], known: Any
) -> dict[str, Float[np.ndarray, " arm"]]:
    row: dict[str, Any] = {}
    for when, (mean, variance, smd) in compare_arms(fitted, values[None], known).items():
        smd[:, 0] = np.nan  # the reference is compared with nothing
        row |= {f"mean_{when}": mean[0], f"sd_{when}": np.sqrt(variance[0]), f"smd_{when}": smd[0]}
    arm = fitted.subjects.arm
    sampled = (np.asarray(fitted.data.case_weight)[: len(arm)] > 0)[known]
    ones = np.bincount(arm[known], values * sampled, fitted.data.n_arms)
    return row | {"count": ones + (0 if np.all((values == 0) | (values == 1)) else np.nan)}
