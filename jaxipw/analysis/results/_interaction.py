"""Wald's test that the effect of treatment is the same in every subgroup."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._errors import InputError, warn
from jaxipw._options import one_of
from jaxipw._tidy import tidy
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.results._delta_method import errors_of
from jaxipw.analysis.results._evidence import SCARCE_EVENTS, count_events, evidence
from jaxipw.analysis.results._hazard_ratios import hazard_ratio_named
from jaxipw.analysis.results._hypotheses import TESTED_VARIANCES
from jaxipw.analysis.results._samples import Imputations, Samples
from jaxipw.core import HAZARD_RATIOS, curve_named, quantities_of
from jaxipw.inference import (
    SCALES,
    Contrasts,
    Evidence,
    Moments,
    critical_value,
    each_arm,
    of_each_arm,
    wald_test,
)
from jaxipw.inputs import find_arm, listing


class Effect(NamedTuple):
    """A contrast of curves at some times, or a hazard ratio."""

    of: str
    scale: str
    times: Any
    reference: Any

    @classmethod
    def checked(
        cls, fitted: Fitted, of: str | None, scale: str | None, times: Any, reference: Any
    ) -> "Effect":
        curves = [name for name, each in quantities_of(fitted.data).items() if each.is_curve]
        of = one_of("of", "cif" if of is None else of, [*curves, *HAZARD_RATIOS])
        if of not in HAZARD_RATIOS:
            if times is None:
                raise InputError("Name the time at which to compare the subgroups' curves.")
            scale = one_of("scale", "difference" if scale is None else scale, SCALES)
            return cls(of, scale, fitted.grid(times).shown, reference)
        if times is not None or scale not in (None, "ratio"):
            raise InputError(
                "A hazard ratio is over all of follow-up. Leave out the time and scale."
            )
        return cls(of, "ratio", None, reference)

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


def interaction_test(samples: Samples, effect: Effect, variance: str) -> pd.DataFrame:
    one_of("variance", variance, TESTED_VARIANCES)
    find_arm(effect.reference, samples.arms)
    clusters = [x.subjects.cluster_labels for x in samples.fits if x.subjects.cluster is not None]
    spans = bool(clusters) and clusters[0].append(clusters[1:]).has_duplicates

    def contrasts(fits: Imputations) -> _InSubgroup:
        return _in_subgroup(fits[0], effect, variance, spans)

    each = samples.each(contrasts)
    if len(each) < 2:
        raise InputError(
            f"A test of interaction needs two subgroups, and only {listing([*each])} is left."
        )
    parts, fitted = list(each.values()), samples.first
    estimate, covariance = np.concatenate([part.estimate for part in parts]), _covariance(parts)
    arms = np.array([samples.arms.index(arm) for part in parts for arm in part.arms])
    df = min((part.df for part in parts if part.df is not None), default=None)
    found = np.empty((3, *estimate.shape[1:]))
    for j, t in np.ndindex(estimate.shape[1:]):
        found[:, j, t] = _test(estimate[:, j, t], covariance[:, :, j, t], arms, df)
    _warn_of(each, np.isnan(found[0]).any())
    axis = "cause" if effect.is_hazard_ratio else curve_named(effect.of, fitted.data).axis
    axes = dict(fitted.labels) if axis else {}
    axes |= {} if effect.is_hazard_ratio else {"time": effect.times}
    return tidy(axes, {"statistic": found[0], "df": found[1].astype(int), "p_value": found[2]})


def _in_subgroup(fitted: Fitted, effect: Effect, variance: str, spans: bool) -> _InSubgroup:
    arms, base = fitted.subjects.arms, find_arm(effect.reference, fitted.subjects.arms)
    if effect.is_hazard_ratio:
        quantity, grid = hazard_ratio_named(effect.of, fitted, effect.reference)[0], fitted.grid(0)
    else:
        quantity, grid = curve_named(effect.of, fitted.data), fitted.grid(effect.times)
    errors = errors_of(fitted, grid, variance)
    values, covariance = errors.arm_covariance(quantity)
    events = count_events(fitted, [np.inf] if effect.is_hazard_ratio else grid.at)
    is_scarce = (events if quantity.axis else events.sum(axis=1, keepdims=True)) < SCARCE_EVENTS
    slope, lacking = np.ones_like(values), np.zeros_like(values)
    if effect.is_hazard_ratio:
        values = np.where(np.isnan(Moments.among(values, covariance).variance), np.nan, values)
    else:
        values = np.where(grid.at > fitted.calendar.known_until[:, :, None], np.nan, values)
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
        labels = fitted.subjects.cluster_labels[fitted.subjects.cluster]
        by_cluster = pd.DataFrame(influence.reshape(len(labels), -1), labels).groupby(level=0).sum()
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


def _lacking(moments: Moments, counts: Evidence) -> Float[np.ndarray, "arm cause time"]:
    """By how much an arm's variance falls short of what the farther of its exact limits implies.

    With hardly any events the variance is near 0, which would make a subgroup seem to stand out.
    """
    estimate, se, z = *each_arm(*moments[:2])[:2], critical_value(0.95)
    lower, upper = estimate.copy(), estimate.copy()
    of_each_arm(estimate, se, counts).mend(lower, upper, z)
    return np.maximum((np.maximum(upper - estimate, estimate - lower) / z) ** 2 - se**2, 0)


def _covariance(parts: list[_InSubgroup]) -> Float[np.ndarray, "contrast contrast cause time"]:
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
    estimate: np.ndarray, covariance: np.ndarray, arms: np.ndarray, df: int | None
) -> tuple[Any, int, Any]:
    """Each arm's contrast in every subgroup that has one, against that in the first of them."""
    known = np.flatnonzero(np.isfinite(estimate))
    same_arm = arms[known, None] == arms[known]
    first = same_arm.argmax(axis=1) if len(known) else known
    matrix = (np.eye(len(known)) - np.eye(len(known))[first])[first != np.arange(len(known))]
    if not len(matrix):
        return np.nan, 0, np.nan
    spread = matrix @ covariance[np.ix_(known, known)] @ matrix.T
    return wald_test(Contrasts(matrix @ estimate[known], spread, np.abs(estimate[known]).max()), df)


def _warn_of(each: dict[Any, _InSubgroup], is_undefined: bool) -> None:
    if gaps := [label for label, part in each.items() if not np.isfinite(part.estimate).all()]:
        warn(
            f"Subgroup {listing(gaps)} lacks some contrasts, which are past its follow-up or are "
            "ratios without events. Those tests are of the other subgroups, with fewer df."
        )
    if scarce := [label for label, part in each.items() if part.is_scarce]:
        warn(
            f"In subgroup {listing(scarce)} an arm has under {SCARCE_EVENTS} events of some cause, "
            "so the test of interaction for that cause is only a rough one."
        )
    if is_undefined:
        warn("Some tests of interaction are NaN: too few events or clusters leave nothing to test.")
