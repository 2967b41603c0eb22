"""Arrays with labelled axes to tidy tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

Labels = Sequence[Any] | np.ndarray


def tidy(axes: Mapping[str, Labels], values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each combination of labels, the last axis varying fastest.

    The table takes the arrays of `values` for its own, without copying them.
    """
    sizes = [len(labels) for labels in axes.values()]
    columns: dict[str, Any] = {}
    for position, (name, labels) in enumerate(axes.items()):
        columns[name] = _spread(
            labels, math.prod(sizes[:position]), math.prod(sizes[position + 1 :])
        )
    for name, array in values.items():
        columns[name] = np.require(array, requirements=["C", "W"]).reshape(-1)
    return pd.DataFrame(columns, copy=False)


def _spread(labels: Labels, rounds: int, run: int) -> Any:
    if isinstance(labels, np.ndarray) or {type(label) for label in labels} in ({int}, {float}):
        return np.repeat(np.tile(labels, rounds), run) if run > 1 else np.tile(labels, rounds)
    return pd.Index(list(labels) * rounds, tupleize_cols=False).array.repeat(run)
