"""Arrays with labelled axes to tidy tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.host import empty

Labels = Sequence[Any] | np.ndarray


def tidy(axes: Mapping[str, Labels], values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each combination of labels, the last axis varying fastest.

    The table takes the arrays of `values` for its own, without copying them.
    """
    return with_values(label_columns(axes), values)


def label_columns(axes: Mapping[str, Labels]) -> dict[str, Any]:
    sizes = [len(labels) for labels in axes.values()]
    return {
        name: _spread(labels, math.prod(sizes[:position]), math.prod(sizes[position + 1 :]))
        for position, (name, labels) in enumerate(axes.items())
    }


def with_values(labels: dict[str, Any], values: Mapping[str, Any]) -> pd.DataFrame:
    flat = {name: np.require(x, requirements=["C", "W"]).reshape(-1) for name, x in values.items()}
    return pd.DataFrame(labels | flat, copy=False)


def _spread(labels: Labels, rounds: int, run: int) -> Any:
    if isinstance(labels, np.ndarray) or {type(label) for label in labels} in ({int}, {float}):
        values = np.asarray(labels)
        column = empty((rounds, len(values), run), values.dtype)
        column[...] = values[:, None]
        return column.reshape(-1)
    return pd.Index(list(labels) * rounds, tupleize_cols=False).array.repeat(run)
