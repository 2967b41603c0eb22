"""`pool`: one result from the fits of several imputed data sets."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from jaxipw._backend import fingerprint
from jaxipw._errors import InputError, warn
from jaxipw._manual import documented
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.results._fits import Fit, MultistateFit
from jaxipw.analysis.results._of_causes import OfCauses
from jaxipw.analysis.results._of_states import OfStates
from jaxipw.analysis.results._result import Result
from jaxipw.analysis.results._samples import Samples
from jaxipw.core import Histories
from jaxipw.inputs import listing, show

_ROLES = (
    *("time", "id", "start", "stop", "state", "event", "treatment", "entry", "cluster"),
    *("sampling_weights", "known_weights", "known_propensity"),
)
_LEAST_SHARED_TIMES = 0.1


class _Pooled(Result):
    def __init__(self, fits: tuple[Any, ...], notes: tuple[str, ...]) -> None:
        super().__init__(Samples.whole(*(each._fitted for each in fits), notes=notes))
        self._fits = fits

    @property
    def fits(self) -> tuple[Any, ...]:
        """The fit of each imputation."""
        return self._fits


class PooledFit(_Pooled, OfCauses):
    """The tables and figures of a `Fit`, pooled over imputations. Make one with `jaxipw.pool`."""


class PooledMultistateFit(_Pooled, OfStates):
    """Those of a `MultistateFit`, pooled over imputations. Make one with `jaxipw.pool`."""


@overload
def pool(fits: Iterable[Fit]) -> PooledFit: ...


@overload
def pool(fits: Iterable[MultistateFit]) -> PooledMultistateFit: ...


@documented
def pool(fits: Iterable[Any]) -> PooledFit | PooledMultistateFit:
    """Pool the fits of multiply imputed data by Rubin's rules.

    Estimates are pooled on the scale of their intervals, such as the log for a ratio. Their tables
    gain `df`, the degrees of freedom of those intervals, and `missing_information`, the fraction of
    information that the missing values cost. Descriptions, such as balance, are averaged.

    Args:
        fits: A fit for each imputed data set, all made with the same options.

    Returns:
        An object with the tables and figures of a fit, but no bands and no bootstrap.

    Raises:
        InputError: The fits differ in more than their imputed values.

    Examples:
        $imputed
        >>> pooled.contrast([5])[["cause", "estimate", "se", "missing_information"]].round(3)
                cause  estimate     se  missing_information
        0       death    -0.013  0.013                0.024
        1  recurrence    -0.103  0.031                0.000
    """
    given = _checked(fits)
    first, *others = (each._fitted for each in given)
    for number, other in enumerate(others, 2):
        for (name, own), (_, theirs) in zip(_settings(first), _settings(other), strict=True):
            if own != theirs:
                raise InputError(
                    f"Fits 1 and {number} cannot be pooled: they differ in {name} ({own} against "
                    f"{theirs}). Fit every imputed data set with the same rows and options."
                )
    notes = list(_time_doubts(first, others))
    for note in notes:
        warn(note)
    if not notes and all(_has_same_weights(first, other) for other in others):
        notes.append("The fits are all the same, so imputation adds nothing to their errors.")
    kind = PooledFit if isinstance(given[0], Fit) else PooledMultistateFit
    return kind(given, tuple(notes))


def _checked(fits: Any) -> tuple[Any, ...]:
    fits = fits.values() if isinstance(fits, Mapping) else fits
    given = tuple(fits) if isinstance(fits, Iterable) else (fits,)
    for number, each in enumerate(given, 1):
        if not isinstance(each, Fit | MultistateFit):
            raise InputError(
                f"pool takes the results of fit or of fit_multistate, but item {number} is of type "
                f"{type(each).__name__}. For subgroups, pool the `fits` of each subgroup in turn."
            )
    if len(given) < 2:
        raise InputError(f"pool needs the fits of at least 2 imputations, but has {len(given)}.")
    return given


@dataclass(frozen=True)
class _Setting:
    """Compared by its value, and shown by its text."""

    value: Any
    text: str = field(compare=False)

    def __str__(self) -> str:
        return self.text


def _settings(fitted: Fitted) -> Iterator[tuple[str, Any]]:
    subjects, data, estimator = fitted.subjects, fitted.data, fitted.data.estimator
    yield (
        "their kind",
        f"clock={data.clock!r}" if isinstance(data, Histories) else "competing risks",
    )
    for role in _ROLES:
        yield f"the {role} column", show(subjects.columns.get(role))
    yield "the reference arm", show(subjects.arms[0])
    for name, labels in ({"arm": subjects.arms} | fitted.labels).items():
        yield f"their {name}s", _Setting(tuple(labels), listing(labels, 10))
    yield "the estimand", show(estimator.estimand)
    yield "the method", show(estimator.method)
    yield "the propensity model", _Setting(fingerprint(estimator.model), repr(estimator.model))
    yield "truncate", estimator.truncate or None
    designs = {"covariates": subjects.design} | fitted.cox_designs
    for option in ("covariates", "censoring", "outcome"):
        terms = sorted(designs[option].makings.terms) if option in designs else None
        yield f"the terms of {option}", "none" if terms is None else " + ".join(terms) or "1"
    yield "the unit of time", fitted.time_unit
    yield "the number of subjects", f"{len(subjects.arm):,}"


def _time_doubts(first: Fitted, others: list[Fitted]) -> Iterator[str]:
    """Imputations are of one cohort, whatever the order of its rows."""
    own = first.spells.exit
    for number, other in enumerate(others, 2):
        if np.isin(own, other.spells.exit).mean() < _LEAST_SHARED_TIMES:
            raise InputError(
                f"Fits 1 and {number} cannot be pooled: they differ in nearly all their times, so "
                "they are of different subjects or in different units. Impute one cohort."
            )
    differ = [not np.array_equal(np.sort(own), np.sort(other.spells.exit)) for other in others]
    if any(differ):
        yield (
            f"Fits 1 and {2 + differ.index(True)} differ in their follow-up times. Pooling is "
            "right only if those were imputed, and not if the fits are of different subjects."
        )


def _has_same_weights(first: Fitted, other: Fitted) -> bool:
    pairs = (first.spells.weight, other.spells.weight), (first.spells.status, other.spells.status)
    return all(np.array_equal(*pair) for pair in pairs) and not first.cox_designs
