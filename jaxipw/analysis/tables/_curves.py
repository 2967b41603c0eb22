"""The tables of each arm's curves, and of a user's own estimate."""

import math
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.display import label_columns, tidy, with_values
from jaxipw._util.errors import InputError
from jaxipw._util.host import empty
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables._tables import Columns, Tables
from jaxipw.analysis.variance import OwnEstimate, VarianceMethod, watched
from jaxipw.core import Quantity, curve_named
from jaxipw.inference import Cells, Linearised, Transform, each_arm
from jaxipw.pipeline import Intervals, Limits, transforms_for

_MOST_ROWS_AHEAD = 2**21  # a larger table waits until JAX has let go of its scratch memory


def curve_table(tables: Tables, of: str | None) -> pd.DataFrame:
    quantity = curve_named(of, tables.fitted.data)
    transform = tables.transform_among(transforms_for(quantity), quantity.name)
    tables.check_size(quantity)
    axes = {"arm": tables.fitted.subjects.arms, **tables.axes(quantity.axis)}
    if tables.is_pooled:
        return tidy(axes, _of_each_cell(tables, quantity, transform))
    return with_values(*_of_each_step(tables, quantity, transform, axes))


def _of_each_cell(tables: Tables, quantity: Quantity, transform: Transform) -> Columns:
    unknown = tables.unknown(quantity)

    def find(errors: VarianceMethod) -> Linearised:
        estimate, variance, _ = errors.moments(quantity)
        result = each_arm(within_bounds(estimate, quantity, errors.fitted), variance)
        return watched(errors, quantity, result.without(unknown))

    result = tables.found(find, transform)
    limits = tables.limits(quantity, result, transform).with_counts(
        result, tables.evidence(quantity)
    )
    return _checked(tables.columns(result, limits), quantity, tables)


def _of_each_step(
    tables: Tables, quantity: Quantity, transform: Transform, axes: dict[str, Any]
) -> tuple[dict[str, Any], Columns]:
    """A shortcut for one fit: the same, found once for each value that a curve takes."""
    (errors,) = tables.errors
    limits = Limits(quantity, tables.level, transform, errors.df)
    finish = cache(errors.start_curves(quantity))
    # Whatever needs no estimates is done while JAX finds them.
    unknown, counts = tables.unknown(quantity), tables.evidence(quantity)
    n_rows = math.prod(map(len, axes.values()))
    cells = empty((len(Intervals._fields), n_rows))
    if n_rows > _MOST_ROWS_AHEAD:
        finish()
    else:
        cells.fill(0)  # which takes their page faults
    labels, distinct = label_columns(axes), finish()
    result = each_arm(within_bounds(distinct.estimate, quantity, errors.fitted), distinct.variance)
    columns = distinct.spread(tables.pointwise(result, limits), unknown, cells)
    result = watched(
        errors, quantity, result._replace(estimate=columns["estimate"], se=columns["se"])
    )
    limits = limits.with_counts(result, counts)
    return labels, _checked(tables.finished(columns, result, limits), quantity, tables)


def within_bounds(estimate: Cells, quantity: Quantity, fitted: Fitted) -> Cells:
    """Without the rounding error that can take a probability past 0 or 1."""
    is_bounded = quantity.scale == "probability" and not fitted.data.is_doubly_robust
    return np.clip(estimate, 0, 1) if is_bounded else estimate


def _checked(columns: Columns, quantity: Quantity, tables: Tables) -> Columns:
    if quantity.scale != "probability":
        return columns
    estimate = columns["estimate"]
    if tables.fitted.data.is_doubly_robust and np.any((estimate < -1e-12) | (estimate > 1 + 1e-12)):
        tables.report(
            "Some doubly robust estimates lie outside [0, 1], as they can with few events. "
            "They are left as they are, with intervals at least as wide as plain Wald ones."
        )
    return columns


def own_table(tables: Tables, function: Any, arguments: tuple[Any, ...]) -> pd.DataFrame:
    own_of = cache(lambda fitted: OwnEstimate(fitted, function, arguments))
    first = own_of(tables.fitted)
    transform = tables.transform_among(transforms_for(first.quantity), "your own estimate")

    def find(errors: VarianceMethod) -> Linearised:
        own = own_of(errors.fitted)
        if own.shapes != first.shapes:
            raise InputError("Your function must return the same shapes in every imputation.")
        values, variance, _ = errors.moments(own)
        if (outside := (values < transform.low) | (values > transform.high)).any():
            raise InputError(
                f"transform={tables.transform!r} needs values from {transform.low:g} to "
                f"{transform.high:g}, but there are others, at {own.where(outside)}. "
                "Choose another transform."
            )
        return each_arm(values, variance)

    result = tables.found(find, transform)
    columns = tables.columns(result, tables.limits(first, result, transform))
    return with_values(first.labels(), columns)
