"""Tables that compare the arms' curves: differences, ratios, E-values and separable effects."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, one_of
from jaxipw._util.text import listing
from jaxipw.analysis.tables._curves import within_bounds
from jaxipw.analysis.tables._tables import (
    Columns,
    Tables,
    which_imputations,
)
from jaxipw.analysis.variance import VarianceMethod, watched
from jaxipw.core import (
    EFFECTS,
    SEPARABLE_EFFECTS,
    Quantity,
    curve_named,
    supported,
)
from jaxipw.inference import (
    FEW_EVENTS,
    SCALES,
    TRANSFORMS,
    Linearised,
    Moments,
    Term,
    against_reference,
    all_but,
    each_arm,
    exact_separable_limits,
)
from jaxipw.inputs import find_arm
from jaxipw.pipeline import Limits, transforms_for

_PLAIN = TRANSFORMS["plain"]


def contrast_table(tables: Tables, of: str | None, scale: str, reference: Any) -> pd.DataFrame:
    quantity, arms = curve_named(of, tables.fitted.data), tables.fitted.subjects.arms
    is_ratio, base = one_of("scale", scale, SCALES) == "ratio", find_arm(reference, arms)
    transform = tables.transform_among(transforms_for(quantity, scale), f"a {scale}")
    tables.check_size(quantity)
    rows, unknown = all_but(base, len(arms)), tables.unknown(quantity)
    unknown = unknown | unknown[base]

    @cache
    def moments(errors: VarianceMethod) -> Moments:
        found = errors.moments(quantity, base)
        return found._replace(estimate=within_bounds(found.estimate, quantity, errors.fitted))

    @cache
    def find(errors: VarianceMethod) -> Linearised:
        result = against_reference(moments(errors), scale, base)
        return watched(errors, quantity, result.without(unknown), rows)

    result = tables.found(find, transform)
    if (undefined := (np.isnan(result.estimate) & ~unknown)[rows]).any():
        has_zero = np.array(
            [np.isnan(find(x).estimate[rows][undefined]).any() for x in tables.errors]
        )
        tables.report(
            f"The ratio is NaN {tables.where(undefined, quantity.axis)}, because an arm's "
            f'estimate is 0 there{which_imputations(has_zero)}. scale="difference" is defined.'
        )
    limits = tables.limits(quantity, result, transform, rows, scale)
    if (counts := tables.evidence(quantity)) is not None:
        limits = limits.with_counts(result, counts, _each_arm(tables, moments))
    columns = _tested(tables, result, limits, float(is_ratio), quantity)
    return tidy(pair_axes(arms, base) | tables.axes(quantity.axis), columns)


def pair_axes(arms: tuple[Any, ...], reference: int) -> dict[str, Any]:
    return {"arm": arms[:reference] + arms[reference + 1 :], "reference": [arms[reference]]}


def e_value_table(tables: Tables, of: str | None, reference: Any) -> pd.DataFrame:
    if (quantity := curve_named(of, tables.fitted.data)).scale != "probability":
        raise InputError(f"An E-value is that of a ratio of risks, and {quantity.name} is no risk.")
    table = contrast_table(tables, of, "ratio", reference)
    nearest = np.minimum(np.maximum(table["lower"].to_numpy(), 1), table["upper"].to_numpy())
    return table.assign(
        e_value=_e_value(table["estimate"].to_numpy()), e_value_limit=_e_value(nearest)
    )


def _e_value(ratio: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    ratio = np.maximum(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def separable_table(tables: Tables, arm: Any) -> pd.DataFrame:
    fitted = tables.fitted
    supported(SEPARABLE_EFFECTS, fitted.data)
    if len(fitted.labels["cause"]) < 2:
        raise InputError("Separable effects need a competing cause, but the data have one cause.")
    tables.transform_among({"plain": _PLAIN}, "a difference")
    compared, cif = _compared_arm(fitted.subjects.arms, arm), curve_named("cif", fitted.data)
    tables.check_size(cif)
    unknown = np.logical_or(*tables.unknown(cif, [0, compared]))[None]
    rows = slice(len(EFFECTS) * (compared - 1), len(EFFECTS) * compared)

    def find(errors: VarianceMethod) -> Linearised:
        result = each_arm(*errors.moments(SEPARABLE_EFFECTS)[:2])
        return watched(errors, SEPARABLE_EFFECTS, result.without(unknown), rows)

    result = tables.found(find, _PLAIN)
    limits, counts = tables.limits(SEPARABLE_EFFECTS, result, _PLAIN, rows), tables.evidence(cif)
    if counts is not None and counts.events[[0, compared]].min() < FEW_EVENTS:
        each = Term(*_each_arm(tables, lambda errors: errors.moments(cif))[:2], counts)
        exact = exact_separable_limits(result.estimate[rows], result.se[rows], each, compared)
        limits = limits._replace(exact=exact)
    columns = _tested(tables, result, limits, 0.0, cif)
    return tidy({"effect": EFFECTS, **tables.axes("cause")}, columns)


def _compared_arm(arms: tuple[Any, ...], arm: Any) -> int:
    if arm is None and len(arms) == 2:
        return 1
    if arm is None or arm not in arms[1:]:
        raise InputError(
            f"arm must name the arm to compare with {arms[0]!r}: one of {listing(arms[1:])}."
        )
    return arms.index(arm)


def _each_arm(tables: Tables, moments: Callable[[VarianceMethod], Moments]) -> Linearised:
    return tables.found(lambda errors: each_arm(*moments(errors)[:2]), _PLAIN)


def _tested(
    tables: Tables, result: Linearised, limits: Limits, null: float, quantity: Quantity
) -> Columns:
    columns = tables.columns(result, limits, null)
    if (untestable := np.isnan(columns["p_value"]) & (columns["se"] == 0)).any():
        where = tables.where(untestable, quantity.axis)
        tables.report(f"The p-value is NaN {where}: the standard error is 0.")
    return columns
