"""Results with a row for each subject, on the user's index."""

from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util import limits
from jaxipw._util.errors import InputError, warn
from jaxipw.analysis.diagnostics import scores_used
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.results._delta_method import errors_of
from jaxipw.core import curve_named


def weight_series(fitted: Fitted) -> pd.Series:
    weight = fitted.weighting.weight * fitted.weighting.weight_unit
    weight = _on_input(fitted, weight)
    if fitted.subjects.set_aside is not None:
        weight[fitted.subjects.set_aside] = 0
    return pd.Series(weight, fitted.subjects.input_index, name="weight")


def score_frame(fitted: Fitted) -> pd.DataFrame:
    scores = _on_input(fitted, np.array(scores_used(fitted)))
    return pd.DataFrame(
        scores, fitted.subjects.input_index, pd.Index(fitted.subjects.arms, name="arm")
    )


def influence_frame(fitted: Fitted, times: Any, of: str | None, variance: str) -> pd.DataFrame:
    quantity, subjects = curve_named(of, fitted.data), fitted.subjects
    grid = fitted.grid(times, quantity)
    by_curve = {quantity.axis: fitted.labels[quantity.axis]} if quantity.axis else {}
    axes: dict[str, Any] = {"arm": subjects.arms, **by_curve, "time": grid.shown}
    cells = int(np.prod([len(labels) for labels in axes.values()]))
    if cells * len(subjects.arm) > limits.MAX_INFLUENCE_CELLS:
        raise InputError(
            f"The influence of {len(subjects.arm):,} subjects on {cells:,} estimates is past the "
            f"limit of {limits.MAX_INFLUENCE_CELLS:,} numbers. Ask for fewer times."
        )
    influence = errors_of(fitted, grid, variance).influence(quantity)
    if (late := grid.at > fitted.axis_of(quantity).known_until[:, :, None]).any():
        warn("Some times are past the end of an arm's follow-up, so their influence is NaN.")
        influence = np.where(late[:, None], np.nan, influence)
    columns = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    rows, index = influence.swapaxes(0, 1).reshape(-1, cells), subjects.index
    if subjects.kept is not None and subjects.set_aside is not None:
        listed = subjects.kept | subjects.set_aside
        rows, index = _on_input(fitted, rows, 0)[listed], subjects.input_index[listed]
    return pd.DataFrame(rows, index, columns, copy=False)


def _on_input(fitted: Fitted, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """With the rows that were not kept put back."""
    kept = fitted.subjects.kept
    if kept is None:
        return values
    every = np.full((len(kept), *values.shape[1:]), fill, float)
    every[kept] = values
    return every
