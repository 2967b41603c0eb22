"""From subjects and their follow-up to a fitted model of competing risks."""

from functools import partial

import numpy as np

from jaxipw._backend import bucket, resize
from jaxipw._util.revisions import LATEST, Revision
from jaxipw.analysis.fitting._fitted import Fitted, read_under, time_axis
from jaxipw.analysis.fitting._hazard_models import fit_hazard_models
from jaxipw.analysis.fitting._resizing import padded_timeline
from jaxipw.analysis.fitting._weighting import PendingWeighting
from jaxipw.core import Analysis, Cohort, TreatmentData, build_timeline
from jaxipw.inputs import DesignMatrix, FollowUp, Subjects
from jaxipw.pipeline import Spells, sweeps_precisely


def fit_causes(
    subjects: Subjects, follow_up: FollowUp, analysis: Analysis, revision: Revision = LATEST
) -> Fitted:
    subjects, follow_up = read_under(revision, subjects, follow_up)
    n_subjects, n_arms = len(subjects.arm), len(subjects.arms)
    designs = {"censoring": follow_up.censoring, "outcome": follow_up.outcome}
    cox_designs = {option: design for option, design in designs.items() if design is not None}
    will_sweep = not cox_designs and subjects.cluster is None
    pending = PendingWeighting(subjects, analysis, bucket(n_subjects + n_arms), will_sweep)
    # Whatever needs no weights is done while JAX finds them.
    cohort = _cohort(pending.data, subjects, follow_up, cox_designs).checked()
    cohort = cohort.under(revision, pending.case_unit)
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
        sweeps_precisely=spells.entry is None or sweeps_precisely(spells, n_arms),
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
        option: resize(design.standardise[1:] @ design.columns, size)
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
