"""Tables that compare the arms: differences, ratios, E-values, their parts, and hazard ratios."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, one_of
from jaxipw._util.text import count, listing, show
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables._curves import within_bounds
from jaxipw.analysis.tables._tables import (
    SCARCE_EVENTS,
    Columns,
    Tables,
    count_events,
    which_imputations,
)
from jaxipw.analysis.variance import VarianceMethod, watched
from jaxipw.core import (
    EFFECTS,
    HAZARD_RATIOS,
    SEPARABLE_EFFECTS,
    TIES,
    Quantity,
    curve_named,
    hazard_ratio_against,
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
from jaxipw.pipeline import Jumps, Limits, from_logarithms, transforms_for

_PLAIN = TRANSFORMS["plain"]

# Ties matter if they move a limit by this much of a standard error, and by this much of itself.
_NOTICED_ERRORS, _NOTICED_CHANGE = 0.25, 0.01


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


def hazard_ratio_named(
    kind: str, fitted: Fitted, reference: Any, ties: str
) -> tuple[Quantity, int]:
    """The logarithms of the ratios, and the number of the arm that they are against."""
    usual = HAZARD_RATIOS[one_of("kind", kind, HAZARD_RATIOS)]
    supported(usual, fitted.data, f"A {usual.name}")
    base = find_arm(reference, fitted.subjects.arms)
    return hazard_ratio_against(kind, base, one_of("ties", ties, TIES)), base


def hazard_ratio_table(tables: Tables, kind: str, reference: Any, ties: str) -> pd.DataFrame:
    fitted, log = tables.fitted, TRANSFORMS["log"]
    quantity, base = hazard_ratio_named(kind, fitted, reference, ties)

    def find(errors: VarianceMethod) -> Linearised:
        return from_logarithms(*errors.moments(quantity)[:2])

    if (draws := tables.draws) is not None:
        tables = replace(tables, draws=lambda quantity: np.exp(draws(quantity)))
    result, rows = tables.found(find, log), all_but(base, fitted.data.n_arms)
    columns = tables.columns(result, tables.limits(quantity, result, log, rows), null=1.0)
    estimate = columns["estimate"]
    unbounded = np.isin(estimate, (0, np.inf)) | (np.isnan(columns["lower"]) & ~np.isnan(estimate))
    columns["lower"][unbounded], columns["upper"][unbounded] = 0, np.inf
    events = np.stack([count_events(x.fitted, [np.inf])[..., 0] for x in tables.errors], axis=-1)
    for warning in _warnings(result.estimate[..., 0], result.se[..., 0], events, fitted, base):
        tables.report(warning)
    if ties == "breslow":
        with np.errstate(all="ignore"):
            on_log_scale = np.log(result.estimate), result.se / result.estimate
        for warning in breslow_warnings(fitted, kind, *(x[rows] for x in on_log_scale)):
            tables.report(warning)
    return tidy(pair_axes(fitted.subjects.arms, base) | fitted.labels, columns)


def _warnings(
    ratio: Float[np.ndarray, "arm cause"],
    se: Float[np.ndarray, "arm cause"],
    events: Int[np.ndarray, "arm cause imputation"],
    fitted: Fitted,
    base: int,
) -> Iterator[str]:
    arms, causes = fitted.subjects.arms, fitted.labels["cause"]
    for arm, cause in np.ndindex(ratio.shape):
        if arm == base:
            continue
        value, poorer = ratio[arm, cause], min((arm, base), key=lambda k: events[k, cause].min())
        fewest = int(events[poorer, cause].min())
        where = which_imputations(events[poorer, cause] == fewest)
        pair = f"arm {show(arms[arm])} to {show(arms[base])}"
        subject = f"For cause {show(causes[cause])}, the hazard ratio of {pair}"
        if not se[arm, cause] > 0:
            size = "infinite" if value == np.inf else "NaN" if np.isnan(value) else f"{value:.3g}"
            reason = "the data do not bound it, as when the arms are not at risk together"
            if not fewest:
                reason = f"arm {show(arms[poorer])} has no such events{where}"
            elif 0 < value < np.inf:
                reason = "it is 0 or infinite without a few of the subjects"
            yield f"{subject} is {size}, with no usable error: {reason}. Compare the risks instead."
        elif fewest < SCARCE_EVENTS:
            yield (
                f"{subject} rests on {count(fewest, 'event')} in arm {show(arms[poorer])}{where}, "
                "so its interval is only a rough one. Contrasts of the risks have exact limits."
            )


def breslow_warnings(
    fitted: Fitted,
    kind: str,
    log_ratio: Float[np.ndarray, "arm cause 1"],
    se: Float[np.ndarray, "arm cause 1"],
) -> Iterator[str]:
    """Breslow's method shrinks a log ratio, and its error, by about half the share that fails."""
    spells = fitted.spells
    if len(fitted.calendar.event_times) == np.count_nonzero(spells.status):
        return
    every = Jumps.of(spells)
    surviving = np.append(1, every.survival[:-1])
    for cause, label in enumerate(fitted.labels["cause"]):
        failed = spells.status == cause + 1
        place = np.searchsorted(every.time, spells.exit[failed])
        number, events = (
            np.bincount(place, x, len(surviving)) for x in (None, spells.weight[failed])
        )
        hazard = events / every.at_risk
        if kind == "subdistribution":
            gain = surviving * hazard
            hazard = gain / np.maximum(1 - np.cumsum(gain) + gain, 1e-300)
        shrinkage = events @ (hazard * (1 - 1 / np.maximum(number, 1))) / (2 * events.sum() or 1)
        size, error = np.abs(log_ratio[:, cause]), se[:, cause]
        with np.errstate(invalid="ignore"):
            moved = shrinkage * (size + 2 * error)
        if np.any(moved > np.maximum(_NOTICED_ERRORS * error, _NOTICED_CHANGE)):
            yield (
                f"For cause {show(label)}, {number.sum():,} events fall at "
                f"{count(int(np.count_nonzero(number)), 'time')}. With so many ties, Breslow's "
                'method pulls the hazard ratio and its limits toward 1. Use ties="efron", which '
                'does so far less, or compare the risks that method="aalen-johansen" gives.'
            )
