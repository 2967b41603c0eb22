"""The options of a fit that say how to weight, and what they do to the subjects beforehand.

Trimming and an outside learner act once, on the data. The pipeline then sees fewer subjects, or
known scores, and so every variance holds both fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxipw._backend import bucket
from jaxipw._util.errors import InputError, gathering
from jaxipw._util.text import count, listing, show
from jaxipw.analysis.fitting._weighting import PendingWeighting
from jaxipw.core import Analysis, OwnTilt
from jaxipw.inputs import Subjects
from jaxipw.models import CrossFit, cross_fitted_scores, title_of_learner

# Takes `without=`, a mask of the input's subjects. Returns the subjects, and what happened to them.
Reader = Callable[..., tuple[Subjects, Any]]


@dataclass(frozen=True)
class Recipe:
    """As the user gave them."""

    covariates: Any
    propensity: Any
    estimand: Any
    method: str
    truncate: Any
    max_weight: Any
    trim: Any

    def applied(
        self, read: Reader, whole: Subjects | None = None
    ) -> tuple[Subjects, Any, Analysis]:
        """A subgroup is part of a `whole`."""
        if self.trim is None:
            subjects, course = read()
        else:
            with gathering():  # the second reading says it again
                first, _ = read()
            whole, (subjects, course) = whole or first, self._trimmed(first, read)
        analysis = self.analysis(subjects)
        _require_same_row(analysis, subjects, whole or subjects)
        subjects = self._scored(subjects)
        if subjects.learner is not None and not analysis.truncate:
            _require_overlap(subjects)
        return subjects, course, analysis

    def analysis(self, subjects: Subjects) -> Analysis:
        is_learnt = isinstance(self.propensity, CrossFit)
        if is_learnt and not subjects.estimates_propensity:
            known = "known_propensity" if subjects.known_weight is None else "known_weights"
            raise InputError(f"propensity would have no effect beside {known}. Give only one.")
        if is_learnt and len(subjects.design.names) == 1:
            raise InputError("CrossFit has no covariates to learn from. Give covariates=.")
        analysis = Analysis.checked(
            "logistic" if is_learnt else self.propensity,
            self.estimand,
            self.method,
            self.truncate,
            self.max_weight,
            self.trim,
            n_arms=len(subjects.arms),
            n_features=len(subjects.design.names),
            has_target=subjects.target is not None,
        )
        has_covariates = self.covariates is not None and bool(np.size(self.covariates))
        analysis.require_fit(has_covariates or not subjects.estimates_propensity)
        if analysis.estimand in ("att", "atc") and subjects.reference_is_guessed:
            first, second = subjects.arms
            raise InputError(
                f"estimand={self.estimand!r} depends on which of {first!r} and {second!r} is the "
                f"control arm. Say so with reference={first!r} or reference={second!r}."
            )
        return analysis

    def _scored(self, subjects: Subjects) -> Subjects:
        if not isinstance(model := self.propensity, CrossFit):
            return subjects
        rows = subjects.design.columns[1:].T, subjects.arm, subjects.cluster, subjects.case_weight
        scores, title = cross_fitted_scores(model, *rows), title_of_learner(model)
        return replace(subjects, known_propensity=scores, learner=title, with_weightless=None)

    def _trimmed(self, first: Subjects, read: Reader) -> tuple[Subjects, Any]:
        """The others are read afresh, since a level of a covariate may have gone too."""
        analysis, size = self.analysis(first), bucket(len(first.arm) + len(first.arms))
        scores = PendingWeighting(self._scored(first), analysis, size, will_sweep=True).scores()
        goes = (scores.min(axis=1) < analysis.trim) & first.has_weight
        gone, had = (np.bincount(first.arm, x).astype(int) for x in (goes, first.has_weight))
        if emptied := [arm for arm, a, b in zip(first.arms, gone, had, strict=True) if a == b]:
            raise InputError(
                f"trim={analysis.trim:g} leaves nobody in arm {listing(emptied)}: each of them has "
                "a lower probability than that of some arm. Lower it, or use "
                'estimand="overlap".'
            )
        try:
            subjects, course = read(without=_on_input(first, goes))
        except InputError as error:
            left_out = count(int(gone.sum()), "subject")
            raise InputError(f"After trimming {left_out}: {error}") from error.__cause__
        return replace(subjects, trimmed=tuple(gone.tolist())), course


def _on_input(subjects: Subjects, mask: Bool[np.ndarray, " subject"]) -> Bool[np.ndarray, " input"]:
    every = np.zeros(len(subjects.input_index), bool)
    every[slice(None) if subjects.kept is None else subjects.kept] = mask
    return every


def _require_same_row(analysis: Analysis, subjects: Subjects, whole: Subjects) -> None:
    design, tilt = subjects.design, analysis.estimand
    lost = design.dropped or [name for name in whole.design.names if name not in design.names]
    if isinstance(tilt, OwnTilt) and tilt.reads_row and lost:
        raise InputError(
            f"The estimand reads x by position, but these subjects' design lacks {listing(lost)}, "
            "so the positions have moved. Leave that out of covariates, or group its levels."
        )


def _require_overlap(subjects: Subjects) -> None:
    assert subjects.known_propensity is not None
    if (certain := (subjects.known_propensity.min(axis=1) == 0) & subjects.has_weight).any():
        raise InputError(
            f"The classifier gives {count(int(certain.sum()), 'subject')} a probability of 0 of "
            f"some arm, the first of them {show(subjects.index[certain.argmax()])}. Give "
            "truncate=, such as 0.01, or use a smoother classifier."
        )
