"""Repeat an analysis on fresh data, and score its tables against the truth."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from tqdm import trange


def generators(replicates: int, label: str) -> Iterator[np.random.Generator]:
    """A stream for each replicate, which depends only on the label and the replicate's number."""
    for replicate in trange(replicates, desc=label, disable=None, leave=False):
        yield np.random.default_rng([replicate, *label.encode()])


def repeat(
    analyse: Callable[[np.random.Generator], pd.DataFrame], replicates: int, label: str
) -> pd.DataFrame:
    return pd.concat([analyse(rng) for rng in generators(replicates, label)], ignore_index=True)


def performance(rows: pd.DataFrame, cells: list[str]) -> pd.DataFrame:
    """Bias, SD, mean SE and coverage in each cell. A missing interval does not cover."""
    scored = rows.assign(
        error=rows["estimate"] - rows["truth"],
        covered=rows["truth"].between(rows["lower"], rows["upper"]),
    )
    return scored.groupby(cells, sort=False, as_index=False).agg(
        truth=("truth", "first"),
        bias=("error", "mean"),
        sd=("estimate", "std"),
        se=("se", "mean"),
        coverage=("covered", "mean"),
    )


def extremes(cells: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """The worst of the `performance` of each group's cells."""
    ratios = cells.assign(bias=cells["bias"].abs() / cells["sd"], se=cells["se"] / cells["sd"])
    return ratios.groupby(groups, sort=False, as_index=False).agg(
        cells=("bias", "size"),
        max_bias_in_sd=("bias", "max"),
        min_se_over_sd=("se", "min"),
        max_se_over_sd=("se", "max"),
        min_coverage=("coverage", "min"),
        max_coverage=("coverage", "max"),
    )
