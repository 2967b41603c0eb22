"""From subjects and their follow-up to a fit of competing risks, with any Cox models."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxipw._backend import bucket, resize, run_compiled
from jaxipw._util.errors import EstimationError
from jaxipw._util.revisions import LATEST, Revision
from jaxipw._util.text import listing
from jaxipw.analysis.fitting._fitted import Fitted, padded_timeline, read_under, time_axis
from jaxipw.analysis.fitting._strategies import PendingClones
from jaxipw.analysis.fitting._weighting import PendingWeighting
from jaxipw.core import (
    Analysis,
    Cohort,
    TreatmentData,
    build_timeline,
    chance_of_staying,
    cox_models,
    final_censoring_weight,
    under_revision,
    with_factor,
    with_hazards,
)
from jaxipw.inputs import DesignMatrix, FollowUp, Subjects
from jaxipw.models import Hazard, Solution, Status
from jaxipw.pipeline import Spells, fit_models

_LARGE_WEIGHT = 50


def fit_causes(
    subjects: Subjects, follow_up: FollowUp, analysis: Analysis, revision: Revision = LATEST
) -> Fitted:
    subjects, follow_up = read_under(revision, subjects, follow_up)
    n_subjects, n_arms = len(subjects.arm), len(subjects.arms)
    designs = {"censoring": follow_up.censoring, "outcome": follow_up.outcome}
    cox_designs = {option: design for option, design in designs.items() if design is not None}
    will_sweep = not cox_designs and subjects.cluster is None
    size = bucket(len(subjects.sample.arm) + n_arms)
    kind = PendingWeighting if subjects.protocol is None else PendingClones
    pending = kind(subjects, analysis, size, will_sweep)
    # Whatever needs no weights is done while JAX finds them.
    cohort = _cohort(pending.data, subjects, follow_up, cox_designs).checked()
    cohort = under_revision(cohort, revision, pending.case_unit)
    present = np.asarray(cohort.has_weight)[:n_subjects]
    ends = follow_up.entry, follow_up.time, follow_up.status, follow_up.status > 0
    spells = Spells(
        np.arange(n_subjects, dtype=np.int32), subjects.arm, present, *ends
    ).with_weight()
    timeline = cohort.timeline if present.all() and not cox_designs else None
    calendar = time_axis(spells, n_arms, follow_up.ties, timeline)

    weighting = pending.result()
    spells = spells._replace(
        weight=weighting.weight if present.all() else weighting.weight[present]
    )
    if not spells.weight.all():  # a tilt leaves some in the models, but out of the curves
        spells, every_event = spells.with_weight(), calendar.event_times
        calendar = time_axis(spells, n_arms, follow_up.ties)
        if cohort.is_doubly_robust:  # whose hazard models move at their events too
            calendar = calendar._replace(event_times=every_event)
    hazards, at_limit, warnings, censoring_weight = fit_hazard_models(
        cohort, cox_designs, subjects.arms, follow_up.causes
    )
    return Fitted(
        subjects=subjects,
        weighting=weighting,
        data=cohort,
        spells=spells,
        labels={"cause": follow_up.causes},
        calendar=calendar,
        time_unit=follow_up.time_unit,
        hazards=hazards,
        cox_designs=cox_designs,
        cox_at_limit=at_limit,
        notes=tuple(warnings),
        censoring_weight=censoring_weight,
        under=partial(fit_causes, subjects, follow_up, analysis),
    )


def _cohort(
    data: TreatmentData,
    subjects: Subjects,
    follow_up: FollowUp,
    cox_designs: dict[str, DesignMatrix],
) -> Cohort:
    size, n_arms = len(data.arm), data.n_arms
    timeline = build_timeline(
        follow_up.time,
        follow_up.status,
        subjects.arm,
        n_arms,
        follow_up.entry,
        every_time=bool(cox_designs),
    )
    features = {
        option: resize(design.standardise[1:] @ (design.stacked or design).columns, size)
        for option, design in cox_designs.items()
    }
    return Cohort(
        **vars(data),
        time=resize(follow_up.time, size),
        entry=resize(follow_up.entry, size),
        timeline=padded_timeline(timeline, n_arms, size),
        censoring=features.get("censoring"),
        outcome=features.get("outcome"),
        n_causes=len(follow_up.causes),
    )


class HazardModels(NamedTuple):
    hazards: dict[str, Hazard]
    at_limit: dict[str, list[str]]  # what to say of each model's infinite coefficients
    warnings: list[str]  # those and all others
    censoring_weight: Float[np.ndarray, " padded"] | None  # at each subject's exit


def fit_hazard_models(
    cohort: Cohort, designs: dict[str, DesignMatrix], arms: Sequence[Any], causes: Sequence[Any]
) -> HazardModels:
    if not designs:
        return HazardModels({}, {}, [], None)
    # The models are not weighted by the propensity score, so any fit of these data shares them.
    bare = replace(
        with_factor(cohort, None), analysis=Analysis.once_weighted("nelson-aalen"), cluster=None
    )
    found = run_compiled(_solve_hazards, bare, rows=len(cohort.arm), passes=128)
    hazards, solutions, censoring_weight, staying = jax.tree.map(np.asarray, found)
    at_limit = {
        option: list(_judge(option, solutions[option], design, arms, causes))
        for option, design in designs.items()
    }
    warnings = [warning for each in at_limit.values() for warning in each]
    warnings += _weight_warnings(censoring_weight[np.asarray(cohort.has_weight)])
    if cohort.censoring is not None and len(cohort.censoring):
        warnings += list(_common_end_warnings(cohort)) or _unseen_warnings(cohort, staying)
    asked_for = censoring_weight if "censoring" in designs else None
    return HazardModels(hazards, at_limit, warnings, asked_for)


def _judge(
    option: str,
    solution: Solution,
    design: DesignMatrix,
    arms: Sequence[Any],
    causes: Sequence[Any],
) -> Iterator[str]:
    """Raise for a model without a solution, and describe each one whose solution is a limit."""
    for cause, arm in np.argwhere(solution.status != Status.CONVERGED):
        subject = "censoring" if option == "censoring" else f"cause {causes[cause]!r}"
        model = f"The Cox model of {subject} in arm {arms[arm]!r}"
        names = listing(np.array(design.names[1:], object)[solution.at_boundary[cause, arm]], 10)
        remedy = f"Remove that covariate from {option}=, or group its levels."
        if solution.status[cause, arm] == Status.SINGULAR:
            raise EstimationError(
                f"{model} is singular: {names} is constant or collinear in that arm. {remedy}"
            )
        if solution.status[cause, arm] != Status.BOUNDARY:
            raise EstimationError(
                f"{model} diverges: the coefficient of {names} grows without bound, as when there "
                f"are too few such events for the covariates. {remedy}"
            )
        yield (
            f"{model} has an infinite coefficient for {names}, as when a level has no such events. "
            "The fit stands at that limit: curves and errors are finite, but the affected "
            f"coefficients mean nothing. {remedy}"
        )


def _solve_hazards(cohort: Cohort) -> tuple[dict[str, Hazard], dict[str, Solution], Array, Array]:
    thetas, solutions = fit_models(cox_models(cohort))
    cohort = with_hazards(thetas, cohort)
    return cohort.cox, solutions, final_censoring_weight(cohort), chance_of_staying(cohort)


def _common_end_warnings(cohort: Cohort) -> Iterator[str]:
    """An end of study that a few outlast stays in the model, and drags its coefficients to 0."""
    time, status, arm, present = map(
        np.asarray, (cohort.time, cohort.timeline.status, cohort.arm, cohort.has_weight)
    )
    for own in ((arm == code) & present for code in range(cohort.n_arms)):
        ends, counts = np.unique(time[own & (status == 0)], return_counts=True)
        if not len(ends):
            continue
        end, at_end = ends[counts.argmax()], counts.max()
        later = np.count_nonzero(time[own] > end)
        if at_end > max(counts.sum() / 10, 4) and 0 < later <= at_end / 10:
            yield (
                f"At time {end:g}, all but {later:,} of those left in an arm are censored. That "
                "pulls the censoring model's coefficients toward 0, which biases the curves. If it "
                "is the end of the study, censor the others then too, and it will be allowed for."
            )
            return


def _unseen_warnings(cohort: Cohort, staying: Float[np.ndarray, " subject"]) -> Iterator[str]:
    """Where hardly any of a kind stay, no large weight need be left to show it."""
    if cohort.at_large_jump is None:
        return
    present = np.asarray(cohort.has_weight)
    unseen = np.asarray(cohort.at_large_jump) & present & (staying < 1 / _LARGE_WEIGHT)
    if (number := np.count_nonzero(unseen)) > np.count_nonzero(present) / 100:
        first = np.asarray(cohort.time)[unseen].min()
        yield (
            f"From time {first:g} on, {number:,} subjects are censored at visits that they had "
            f"under a {1 / _LARGE_WEIGHT:.0%} chance of staying through. Hardly anyone like them "
            "is left to stand for them, so later estimates may be biased. Report earlier times."
        )


def _weight_warnings(weight: Float[np.ndarray, " subject"]) -> Iterator[str]:
    if large := np.count_nonzero(weight > _LARGE_WEIGHT):
        yield (
            f"Very large censoring weights: above {_LARGE_WEIGHT} for {large:,} of the subjects by "
            f"the end of their follow-up, and up to {weight.max():.3g}. Estimates at late times "
            "rest on few people. Report earlier times, or simplify the censoring model."
        )
