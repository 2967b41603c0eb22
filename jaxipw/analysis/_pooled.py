"""`pool`: one result from the fits of several imputed data sets."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np

from jaxipw._backend import fingerprint
from jaxipw._util.errors import InputError, warn
from jaxipw._util.limits import bounded
from jaxipw._util.manual import documented
from jaxipw._util.text import count, listing, show
from jaxipw.analysis._causes_and_states import OfCauses, OfStates
from jaxipw.analysis._fits import Fit, MultistateFit, StrategyFit
from jaxipw.analysis._result import Result
from jaxipw.analysis._strategies import OfStrategies
from jaxipw.analysis._subgroups import Subgroups
from jaxipw.analysis.diagnostics import subject_counts
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables import (
    FitCollection,
    Imputations,
    in_each_subgroup,
    in_imputations,
    which_imputations,
)
from jaxipw.core import Histories, OwnTilt
from jaxipw.inputs import Subjects

_ROLES = (
    *("time", "id", "start", "stop", "state", "event", "treatment", "entry", "cluster"),
    *("sampling_weights", "known_weights", "known_propensity", "eligible"),
)
_LEAST_SHARED_TIMES = 0.1


class _Pooled(Result):
    def __init__(self, fits: tuple[Any, ...], notes: tuple[str, ...]) -> None:
        super().__init__(FitCollection.whole(*(each._fitted for each in fits), notes=notes))
        self._fits = fits

    @property
    def fits(self) -> tuple[Any, ...]:
        """The fit of each imputation."""
        return self._fits


class PooledFit(_Pooled, OfCauses):
    """The tables and figures of a `Fit`, pooled over imputations. Make one with `jaxipw.pool`."""


class PooledStrategyFit(PooledFit, OfStrategies):
    """Those of a `StrategyFit`, pooled over imputations. Make one with `jaxipw.pool`."""


class PooledMultistateFit(_Pooled, OfStates):
    """Those of a `MultistateFit`, pooled over imputations. Make one with `jaxipw.pool`."""


class PooledSubgroups(Subgroups):
    """Those of `Subgroups`, pooled over imputations. Make one with `jaxipw.pool`."""

    @property
    def fits(self) -> dict[Any, Any]:
        """The pooled fit of each subgroup that has one, by its label."""
        return {
            label: PooledFit(tuple(map(Fit, fits)), self._samples.pooling_notes[label])
            for label, fits in self._samples.groups.items()
        }


@overload
def pool(fits: Iterable[Subgroups]) -> PooledSubgroups: ...


@overload
def pool(fits: Iterable[Fit]) -> PooledFit: ...


@overload
def pool(fits: Iterable[MultistateFit]) -> PooledMultistateFit: ...


@documented
def pool(fits: Iterable[Any]) -> PooledFit | PooledMultistateFit | PooledSubgroups:
    """Pool the fits of multiply imputed data by Rubin's rules.

    Estimates are pooled on the scale of their intervals, such as the log for a ratio. Their tables
    gain `df`, the degrees of freedom of those intervals, and `missing_information`, the fraction of
    information that the missing values cost. Descriptions, such as balance, are averaged.

    Args:
        fits: A fit for each imputed data set, all made with the same options. They may be
            those of `fit_subgroups`, and their rows may differ, as when eligibility was imputed.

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
    each = [one._samples for one in given]
    for number, other in enumerate(each[1:], 2):
        if difference := next(_differences(each[0], other), None):
            raise InputError(f"Fits 1 and {number} cannot be pooled: they differ in {difference}")
    if isinstance(given[0], Subgroups):
        return PooledSubgroups(_of_subgroups(each))
    kind = PooledFit if isinstance(given[0], Fit) else PooledMultistateFit
    kind = PooledStrategyFit if isinstance(given[0], StrategyFit) else kind
    return kind(given, _notes(tuple(one.first for one in each)))


def _of_subgroups(each: list[FitCollection]) -> FitCollection:
    def pool_one(label: Any) -> tuple[Imputations, tuple[str, ...]]:
        if (lacking := np.array([label not in one.groups for one in each])).any():
            reason = each[lacking.argmax()].failures.get(label, "Nobody is in it.")
            raise InputError(f"It has no fit{which_imputations(lacking)}. {reason}")
        fits = tuple(one.groups[label][0] for one in each)
        for arm in each[0].arms:
            lacking = np.array([arm not in fitted.subjects.arms for fitted in fits])
            if lacking.any() and not lacking.all():
                raise InputError(f"Nobody in it is in arm {show(arm)}{which_imputations(lacking)}.")
        return fits, _notes(fits)

    labels = {label: label for one in each for label in (*one.groups, *one.failures)}
    made, failures = in_each_subgroup(pool_one, labels)
    return replace(
        each[0],
        groups={label: fits for label, (fits, _) in made.items()},
        notes=tuple(in_imputations([list(one.notes) for one in each])),
        failures=failures,
        overall=each[0].overall and FitCollection.whole(*(x.each_subject_once.first for x in each)),
        pooling_notes={label: notes for label, (_, notes) in made.items()},
    )


def _checked(fits: Any) -> tuple[Any, ...]:
    fits = fits.values() if isinstance(fits, Mapping) else fits
    given = tuple(bounded("fits", fits)) if isinstance(fits, Iterable) else (fits,)
    for number, each in enumerate(given, 1):
        if not isinstance(each, Fit | MultistateFit | Subgroups) or type(each) is PooledSubgroups:
            raise InputError(
                "pool takes the results of fit, fit_subgroups, fit_multistate or fit_strategies, "
                f"but item {number} is of type {type(each).__name__}."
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


def _differences(first: FitCollection, other: FitCollection) -> Iterator[str]:
    """Those that imputation cannot explain."""
    for (name, own), (_, theirs) in zip(_settings(first), _settings(other), strict=True):
        if own != theirs:
            yield f"{name} ({own} against {theirs}). Give every fit the same options."
    if _n_rows(first) == _n_rows(other) and _is_incomplete(first) != _is_incomplete(other):
        yield (
            "their missing values, for which only one of them lost rows. Leave out the incomplete "
            "original, and pool only the imputed data sets."
        )
    fewer, more = sorted(
        (np.concatenate([fitted.spells.exit for fitted in x.fits]) for x in (first, other)), key=len
    )
    if np.isin(fewer, more).mean() < _LEAST_SHARED_TIMES:
        yield (
            "nearly all their times, so they are of different subjects or in different units. "
            "Impute one cohort."
        )


def _n_rows(samples: FitCollection) -> int:
    subjects = samples.first.subjects
    return len(subjects.input_index if subjects.within is None else subjects.within[0])


def _is_incomplete(samples: FitCollection) -> bool:
    return bool(samples.notes) or any(subject_counts(fitted)[1] for fitted in samples.fits)


def _settings(samples: FitCollection) -> Iterator[tuple[str, Any]]:
    fitted = samples.first
    subjects, data, analysis = fitted.subjects, fitted.data, fitted.data.analysis
    yield (
        "their kind",
        f"clock={data.clock!r}" if isinstance(data, Histories) else "competing risks",
    )
    protocol = subjects.protocol
    yield "their strategies", protocol and (protocol.rules, protocol.before, protocol.periods.every)
    yield "the column of subgroups", show(samples.by)
    for role in _ROLES:
        yield f"the {role} column", show(subjects.columns.get(role))
    yield "the reference arm", show(subjects.arms[0])
    for name, labels in ({"arm": samples.arms} | fitted.labels).items():
        yield f"their {name}s", _Setting(tuple(labels), listing(labels, 10))
    yield "the estimand", _Setting(analysis.estimand, repr(analysis.estimand))
    if isinstance(analysis.estimand, OwnTilt) and analysis.estimand.reads_row:
        yield "the row that the estimand reads", listing(subjects.design.names, 1_000)
    yield "the target", _target(subjects)
    yield "the classifier", subjects.learner
    yield "the method", show(analysis.method)
    yield "the propensity model", _Setting(fingerprint(analysis.model), repr(analysis.model))
    yield "truncate", analysis.truncate or None
    yield "trim", analysis.trim
    yield "max_weight", analysis.max_weight
    designs = {"covariates": subjects.design} | fitted.cox_designs
    designs = designs if protocol is None else protocol.periods.designs
    for option in ("covariates", "censoring", "outcome"):
        terms = sorted(designs[option].makings.terms) if option in designs else None
        yield f"the terms of {option}", "none" if terms is None else " + ".join(terms) or "1"
    yield "the unit of time", fitted.time_unit


def _target(subjects: Subjects) -> Any:
    """Its rows may have been imputed too, so only their number is compared."""
    if (target := subjects.target) is None:
        return None
    if len(target.index):
        return count(len(target.index), "row")
    # They were found through each imputation's design, whose rounding moves a mean of 0.
    is_zero = np.abs(target.means) < 1e-9 * subjects.design.columns.std(axis=1)
    means = [float(f"{x:.8g}") for x in np.where(is_zero, 0, target.means)[1:]]
    return f"the means {listing(means, 1_000)}"


def _notes(fits: Imputations) -> tuple[str, ...]:
    first, *others = fits
    sizes, times = [subject_counts(x)[0] for x in fits], [np.sort(_ends(x)) for x in fits]
    differ = [not np.array_equal(times[0], other) for other in times]
    if first.data.analysis.trim is not None and (min(sizes) < max(sizes) or any(differ)):
        return ("Each imputation is trimmed by its own scores, so their subjects differ.",)
    if min(sizes) < max(sizes):
        warning = (
            f"The imputations have from {min(sizes):,} to {max(sizes):,} subjects. Pooling is "
            "right only if what decides who is included, such as eligibility or a subgroup, was "
            "imputed."
        )
    elif any(differ):
        warning = (
            f"Fits 1 and {1 + differ.index(True)} differ in their follow-up times. Pooling is "
            "right only if those were imputed, or what decides who is included."
        )
    elif all(_is_same(first, other) for other in others):
        return ("The fits are all the same, so imputation adds nothing to their errors.",)
    else:
        return ()
    warn(warning)
    return (warning,)


def _ends(fitted: Fitted) -> np.ndarray:
    """Those of clones may rest on imputed values, so with strategies they are the people's."""
    protocol = fitted.subjects.protocol
    return fitted.spells.exit if protocol is None else protocol.periods.stop


def _is_same(first: Fitted, other: Fitted) -> bool:
    arrays: list[Any] = [(*x.spells, x.subjects.cluster) for x in (first, other)]
    return all(map(np.array_equal, *arrays)) and not first.cox_designs
