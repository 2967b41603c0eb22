"""Tests that all arms have the same curve, and that an effect is the same in every subgroup."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, one_of, warn
from jaxipw._util.text import listing, show
from jaxipw.analysis.diagnostics import loss_warnings
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.tables._collection import FitCollection, Imputations
from jaxipw.analysis.tables._evidence import count_events, evidence
from jaxipw.analysis.tables._hazard_ratios import breslow_warnings, hazard_ratio_named
from jaxipw.analysis.tables._tables import SCARCE_EVENTS, in_each_imputation
from jaxipw.analysis.variance import errors_of, watch_contrasts
from jaxipw.core import HAZARD_RATIOS, LOG_RANK, curve_named, quantities_of, supported
from jaxipw.inference import (
    SCALES,
    Contrasts,
    EventCounts,
    Moments,
    critical_value,
    each_arm,
    equality,
    exact_arm_limits,
    pooled_test,
    wald_test,
)
from jaxipw.inputs import Subjects, as_horizon, find_arm
from jaxipw.pipeline import null_covariance

TESTED_VARIANCES = "corrected", "naive", "jackknife"


def equality_test(fits: Imputations, of: str, horizon: Any, variance: str) -> pd.DataFrame:
    one_of("variance", variance, TESTED_VARIANCES)
    end = as_horizon(horizon, of, fits[0].time_unit)
    if of == "hazard":
        supported(LOG_RANK, fits[0].data, 'test(of="hazard")')
    elif end is None:
        end = min(
            x.spells.exit[x.spells.arm == k].max() for x in fits for k in range(x.data.n_arms)
        )
    else:
        _check_horizon(fits, fits[0].grid(end))
    parts = in_each_imputation(lambda fitted: _contrasts(fitted, end, variance), fits)
    each, degrees = zip(*parts, strict=True)
    found: Any = pooled_test(each, degrees) if len(fits) > 1 else wald_test(each[0], degrees[0])
    causes = np.array(fits[0].labels["cause"], object)
    if np.isnan(found[0]).any():
        warn(
            f"The test is NaN for cause {listing(causes[np.isnan(found[0])])}: "
            "too few events or clusters leave its variance singular."
        )
    names = "statistic", "df", "p_value", "missing_information"
    columns = {name: np.broadcast_to(x, len(causes)) for name, x in zip(names, found, strict=False)}
    return tidy(fits[0].labels, columns)


def _contrasts(fitted: Fitted, horizon: float | None, variance: str) -> tuple[Contrasts, Any]:
    """Of the areas up to a horizon or, without one, of the log-rank test. Also their df."""
    is_log_rank, grid = horizon is None, fitted.grid(horizon or 0)
    quantity = LOG_RANK if is_log_rank else curve_named("time_lost", fitted.data)
    errors, end = errors_of(fitted, grid, variance), np.inf if is_log_rank else grid.at[0]
    estimate, covariance = errors.arm_covariance(quantity)
    if not is_log_rank:
        watch_contrasts(errors, quantity, Moments.among(estimate, covariance), "difference", 0)
    by_cause = np.moveaxis(covariance[..., 0], -1, 0)
    null = null_covariance(fitted.spells, fitted.scores, fitted.data, None if is_log_rank else end)
    # Weighted events are per unit of weight, so that those of imputations can be pooled.
    unit = fitted.spells.weight.mean() if is_log_rank else 1.0
    size = fitted.spells.weight.max() if is_log_rank else end
    scaled = estimate[..., 0].T / unit, by_cause / unit**2, null / unit**2, size / unit
    return equality(*scaled, sums_to_zero=is_log_rank), errors.df


def _check_horizon(fits: Imputations, grid: Grid) -> None:
    ends = np.min([fitted.calendar.known_until[:, 0] for fitted in fits], axis=0)
    if grid.at[0] > ends.min():
        raise InputError(
            f"The horizon {grid.at[0]:g} is past the end of follow-up in arm "
            f"{fits[0].subjects.arms[ends.argmin()]!r}. Choose one up to {ends.min():g}."
        )
    for warning in loss_warnings(fits[0], curve_named("time_lost", fits[0].data), grid.at):
        warn(warning)


class Effect(NamedTuple):
    """A contrast of curves at some times, or a hazard ratio."""

    of: str
    scale: str
    times: Any
    reference: Any
    ties: str

    @classmethod
    def checked(
        cls,
        fitted: Fitted,
        of: str | None,
        scale: str | None,
        times: Any,
        reference: Any,
        ties: str,
    ) -> "Effect":
        curves = [name for name, each in quantities_of(fitted.data).items() if each.is_curve]
        of = one_of("of", "cif" if of is None else of, [*curves, *HAZARD_RATIOS])
        if of not in HAZARD_RATIOS:
            if times is None:
                raise InputError("Name the time at which to compare the subgroups' curves.")
            if ties != "breslow":
                raise InputError(f"ties={ties!r} would have no effect: it is for hazard ratios.")
            scale = one_of("scale", "difference" if scale is None else scale, SCALES)
            return cls(of, scale, fitted.grid(times).shown, reference, ties)
        if times is not None or scale not in (None, "ratio"):
            raise InputError(
                "A hazard ratio is over all of follow-up. Leave out the time and scale."
            )
        return cls(of, "ratio", None, reference, ties)

    @property
    def is_hazard_ratio(self) -> bool:
        return self.times is None


class _InSubgroup(NamedTuple):
    """The contrasts of its other arms with the reference. A ratio is on the log scale."""

    arms: list[Any]
    estimate: Float[np.ndarray, "arm cause time"]  # NaN or infinite where there is none
    covariance: Float[np.ndarray, "arm arm cause time"]  # less any that `by_cluster` gives
    by_cluster: pd.DataFrame | None  # the influence on them, if clusters span subgroups
    df: int | None
    is_scarce: bool


def interaction_test(samples: FitCollection, effect: Effect, variance: str) -> pd.DataFrame:
    one_of("variance", variance, TESTED_VARIANCES)
    find_arm(effect.reference, samples.arms)
    if samples.overall is None:
        return _interaction(samples, effect, variance)
    tables = {}
    for name, own in samples.of_each_variable().items():
        if len(own.groups) > 1:
            tables[name] = _interaction(own, effect, variance)
        else:
            warn(f"There is no test for {show(name)}, which has under two subgroups with a fit.")
    if not tables:
        raise InputError("A test of interaction needs two subgroups, and no variable has them.")
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "variable", [name for name, own in tables.items() for _ in range(len(own))])
    return table


def _interaction(samples: FitCollection, effect: Effect, variance: str) -> pd.DataFrame:
    spans = any(map(_clusters_span, zip(*samples.groups.values(), strict=True)))

    def contrasts(fits: Imputations) -> list[_InSubgroup]:
        return in_each_imputation(lambda x: _in_subgroup(x, effect, variance, spans), fits)

    each = samples.each(contrasts)
    if len(each) < 2:
        raise InputError(
            f"A test of interaction needs two subgroups, and only {listing([*each])} is left."
        )
    imputations, fitted = list(zip(*each.values(), strict=True)), samples.first
    estimate = np.array([np.concatenate([x.estimate for x in parts]) for parts in imputations])
    covariance = np.array([_covariance(parts) for parts in imputations])
    arms = np.array([samples.arms.index(arm) for part in imputations[0] for arm in part.arms])
    df = min((x.df for parts in imputations for x in parts if x.df is not None), default=None)
    found = np.empty((4, *estimate.shape[2:]))
    for j, t in np.ndindex(estimate.shape[2:]):
        found[:, j, t] = _test(estimate[..., j, t], covariance[..., j, t], arms, df)
    _warn_of(each, np.isnan(found[0]).any())
    axis = "cause" if effect.is_hazard_ratio else curve_named(effect.of, fitted.data).axis
    axes = dict(fitted.labels) if axis else {}
    axes |= {} if effect.is_hazard_ratio else {"time": effect.times}
    columns = {"statistic": found[0], "df": found[1].astype(int), "p_value": found[2]}
    if len(imputations) > 1:
        columns["missing_information"] = found[3]
    return tidy(axes, columns)


def _clusters_span(fits: Sequence[Fitted]) -> bool:
    """The rows of a target that subgroups share are like such clusters."""
    clusters = [x.subjects.cluster_labels for x in fits if x.subjects.cluster is not None]
    clusters += [x.subjects.target.index for x in fits if x.subjects.target is not None]
    return bool(clusters) and clusters[0].append(clusters[1:]).has_duplicates


def _unit_labels(subjects: Subjects) -> pd.Index:
    """Of the sample. They mean the same in every subgroup."""
    sample, (_, rows) = subjects.sample, subjects.within or ((), np.arange(len(subjects.arm)))
    if sample.cluster is not None:
        return sample.cluster_labels[sample.cluster]
    own = pd.Index(rows if subjects.kept is None else rows[subjects.kept])
    return own.append(sample.index[len(own) :])


def _in_subgroup(fitted: Fitted, effect: Effect, variance: str, spans: bool) -> _InSubgroup:
    arms, base = fitted.subjects.arms, find_arm(effect.reference, fitted.subjects.arms)
    if effect.is_hazard_ratio:
        quantity, _ = hazard_ratio_named(effect.of, fitted, effect.reference, effect.ties)
        grid = fitted.grid(0)
    else:
        quantity, grid = curve_named(effect.of, fitted.data), fitted.grid(effect.times)
    errors = errors_of(fitted, grid, variance)
    values, covariance = errors.arm_covariance(quantity)
    events = count_events(fitted, [np.inf] if effect.is_hazard_ratio else grid.at)
    is_scarce = (events if quantity.axis else events.sum(axis=1, keepdims=True)) < SCARCE_EVENTS
    slope, lacking = np.ones_like(values), np.zeros_like(values)
    if effect.is_hazard_ratio:
        variances = Moments.among(values, covariance).variance
        values = np.where(np.isnan(variances), np.nan, values)
        if effect.ties == "breslow":
            for warning in breslow_warnings(fitted, effect.of, values, np.sqrt(variances)):
                warn(warning)
    else:
        values = np.where(grid.at > fitted.calendar.known_until[:, :, None], np.nan, values)
        watch_contrasts(
            errors, quantity, Moments.among(values, covariance, base), effect.scale, base
        )
        if effect.scale == "ratio":
            values = np.where(values > 0, values, np.nan)
            values, slope = np.log(values), np.nan_to_num(1 / values)
        elif is_scarce.any():
            moments = Moments.among(values, covariance)
            lacking = is_scarce * _lacking(moments, evidence(fitted, quantity, grid.at))
    others = np.delete(np.arange(len(arms)), base)
    slopes = (np.eye(len(arms))[others] - np.eye(len(arms))[base])[:, :, None, None] * slope
    by_cluster = None
    if spans:
        influence = np.einsum("xact,aict->ixct", slopes, np.nan_to_num(errors.influence(quantity)))
        by_row = pd.DataFrame(influence.reshape(len(influence), -1), _unit_labels(fitted.subjects))
        by_cluster = by_row.groupby(level=0, sort=False).sum()
        covariance = np.zeros_like(covariance)
    covariance = np.nan_to_num(covariance + np.eye(len(arms))[..., None, None] * lacking)
    return _InSubgroup(
        [arms[k] for k in others],
        values[others] - values[base],
        np.einsum("xact,abct,ybct->xyct", slopes, covariance, slopes),
        by_cluster,
        errors.df,
        bool(is_scarce.any()),
    )


def _lacking(moments: Moments, counts: EventCounts) -> Float[np.ndarray, "arm cause time"]:
    """By how much an arm's variance falls short of what the farther of its exact limits implies.

    With hardly any events the variance is near 0, which would make a subgroup seem to stand out.
    """
    estimate, se, z = *each_arm(*moments[:2])[:2], critical_value(0.95)
    lower, upper = estimate.copy(), estimate.copy()
    exact_arm_limits(estimate, se, counts).replace_limits(lower, upper, z)
    return np.maximum((np.maximum(upper - estimate, estimate - lower) / z) ** 2 - se**2, 0)


def _covariance(parts: Sequence[_InSubgroup]) -> Float[np.ndarray, "contrast contrast cause time"]:
    ends, shape = np.cumsum([len(part.arms) for part in parts]), parts[0].estimate.shape[1:]
    covariance = np.zeros((ends[-1], ends[-1], *shape))
    if parts[0].by_cluster is not None:
        joined = pd.concat([part.by_cluster for part in parts], axis=1, sort=False).fillna(0)
        influence = joined.to_numpy().reshape(-1, ends[-1], *shape)
        covariance += np.einsum("uxct,uyct->xyct", influence, influence)
    for part, end in zip(parts, ends, strict=True):
        own = slice(end - len(part.arms), end)
        covariance[own, own] += part.covariance
    return covariance


def _test(
    estimate: Float[np.ndarray, "imputation contrast"],
    covariance: Float[np.ndarray, "imputation contrast contrast"],
    arms: Int[np.ndarray, " contrast"],
    df: int | None,
) -> tuple[Any, int, Any, Any]:
    """Each arm's contrast in every subgroup that has one, against that in the first of them."""
    known = np.flatnonzero(np.isfinite(estimate).all(axis=0))
    same_arm = arms[known, None] == arms[known]
    first = same_arm.argmax(axis=1) if len(known) else known
    matrix = (np.eye(len(known)) - np.eye(len(known))[first])[first != np.arange(len(known))]
    if not len(matrix):
        return np.nan, 0, np.nan, np.nan
    each = [
        Contrasts(matrix @ values, matrix @ spread @ matrix.T, np.abs(values).max())
        for values, spread in zip(
            estimate[:, known], covariance[:, known[:, None], known], strict=True
        )
    ]
    return pooled_test(each, [df]) if len(each) > 1 else (*wald_test(each[0], df), 0)


def _warn_of(each: dict[Any, list[_InSubgroup]], is_undefined: bool) -> None:
    if gaps := [
        k for k, parts in each.items() if not np.isfinite([x.estimate for x in parts]).all()
    ]:
        warn(
            f"Subgroup {listing(gaps)} lacks some contrasts, which are past its follow-up or are "
            "ratios without events. Those tests are of the other subgroups, with fewer df."
        )
    if scarce := [label for label, parts in each.items() if any(x.is_scarce for x in parts)]:
        warn(
            f"In subgroup {listing(scarce)} an arm has under {SCARCE_EVENTS} events of some cause, "
            "so the test of interaction for that cause is only a rough one."
        )
    if is_undefined:
        warn("Some tests of interaction are NaN: too few events or clusters leave nothing to test.")
