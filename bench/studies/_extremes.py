"""What the manual reports of a study's summary."""

import pandas as pd


def extremes(cells: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """The worst of each group's cells."""
    ratios = cells.assign(bias=cells["bias"].abs() / cells["sd"], se=cells["se"] / cells["sd"])
    return ratios.groupby(groups, sort=False, as_index=False).agg(
        cells=("bias", "size"),
        max_bias_in_sd=("bias", "max"),
        min_se_over_sd=("se", "min"),
        max_se_over_sd=("se", "max"),
        min_coverage=("coverage", "min"),
        max_coverage=("coverage", "max"),
    )
