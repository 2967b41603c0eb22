"""A table that holds imputed data sets one after another, divided into them."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw.inputs._column import Column, read_column
from jaxipw.inputs._messages import Mask, listing, show
from jaxipw.inputs._request import open_request
from jaxipw.inputs._spelling import TEXT_MARK
from jaxipw.inputs._table import Table
from jaxipw.inputs._variables import holds_levels, is_best_tabulated

_MODELS = "covariates", "censoring", "outcome"
_ROLES = (
    *("time", "event", "treatment", "entry", "id", "start", "stop", "state"),
    *("known_propensity", "known_weights", "sampling_weights", "cluster"),
)


def split_imputations(
    frame: pd.DataFrame, name: Hashable, options: dict[str, Any], described: list[Hashable]
) -> dict[Any, pd.DataFrame]:
    """For a fit with these options, and a baseline table with the columns `described`."""
    labels = frame[name]
    most = min(len(frame) / 2, limits.MAX_IMPUTATIONS)
    if labels.isna().any() or not 2 <= labels.nunique() <= most:
        raise InputError(
            f"Column {show(name)} must put every row in one of 2 to {limits.MAX_IMPUTATIONS:,} "
            f"imputations, but has {labels.nunique():,} distinct values and "
            f"{labels.isna().sum():,} missing."
        )
    parts = {x: (labels == x).to_numpy(bool) for x in labels.drop_duplicates().tolist()}
    roles = {role: options[role] for role in _ROLES if role in options}
    models = {model: options.get(model) for model in _MODELS}
    request = open_request(frame, roles, {}, models, "raise", options.get("censored"))
    further = [*described, *([Table(frame).find(options["by"], "by")] if "by" in options else [])]
    columns = [read_column(x, frame[x], request.rows) for x in further if x not in request.columns]
    _refuse_original([*(column for column, _ in request.holes), *columns], parts)

    judges = {x: is_best_tabulated for x in described if x not in request.roles.values()}
    judges |= {x: holds_levels for model in request.models.values() for x in model.columns}
    frame = frame.copy(deep=False)
    frame.attrs[TEXT_MARK] = frame.attrs.get(TEXT_MARK, []) + [
        x
        for x, judge in judges.items()
        if _is_disputed(read_column(x, frame[x], request.rows), judge, [*parts.values()])
    ]
    return {label: frame[rows] for label, rows in parts.items()}


def _refuse_original(columns: list[Column], parts: dict[Any, Mask]) -> None:
    """mice, Stata and SPSS save the data as observed beside the imputations."""
    gaps: dict[Any, list[Hashable]] = {}
    for column in columns:
        if (missing := column.missing) is None:
            continue
        counts = {label: np.count_nonzero(missing[rows]) for label, rows in parts.items()}
        *others, worst = sorted(counts, key=counts.__getitem__)
        # Gaps that were never imputed can vary too, where the rows differ between imputations.
        is_likely = worst in (0, next(iter(parts))) or counts[others[-1]] == 0
        if is_likely and counts[others[0]] == counts[others[-1]] < counts[worst]:
            gaps.setdefault(worst, []).append(column.name)
    for label, names in gaps.items():
        raise InputError(
            f"In imputation {show(label)}: Column {listing(names)} has missing values that the "
            "others have filled in, so this looks like the incomplete original. Leave the original "
            "out of the file, and keep in each imputation the rows that needed no imputing."
        )


def _is_disputed(column: Column, judge: Callable[[Column], bool], parts: list[Mask]) -> bool:
    """Whether the texts would be levels in the whole or in some parts, and numbers in others."""
    if column.kind != "text":
        return False
    known = np.ones(len(column.values), bool) if column.missing is None else ~column.missing
    samples = [known, *(known & rows for rows in parts)]
    return len({judge(column.take(rows, column.rows)) for rows in samples if rows.any()}) > 1
