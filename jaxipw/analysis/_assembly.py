"""The steps that the competing-risks and the multi-state fit share."""

from collections.abc import Iterable

import numpy as np

from jaxipw._errors import warn
from jaxipw.analysis._fitted import Spells
from jaxipw.analysis._overlap import boundary_doubts, overlap_doubts, weight_doubts
from jaxipw.analysis._padding import SMALL, resize_timeline, slot_bucket
from jaxipw.analysis._weighting import Weighting
from jaxipw.core._estimator import Estimator
from jaxipw.core._timeline import Timeline
from jaxipw.inputs import Subjects


def padded_timeline(timeline: Timeline, n_strata: int, rows: int) -> Timeline:
    slots = slot_bucket(len(timeline.time), rows, tight=rows > SMALL)
    return resize_timeline(timeline, n_strata, rows, slots)


def with_weight(spells: Spells) -> Spells:
    return spells if np.min(spells.weight) > 0 else spells.where(spells.weight > 0)


def report_doubts(
    subjects: Subjects, weighting: Weighting, estimator: Estimator, others: Iterable[str]
) -> tuple[str, ...]:
    """Warn of each doubt, and return them after the notes that reading the data left."""
    doubts = [
        *boundary_doubts(weighting.solution, subjects),
        *overlap_doubts(weighting.propensity, subjects, estimator),
        *weight_doubts(weighting.weight, subjects),
        *others,
    ]
    for doubt in doubts:
        warn(doubt)
    return (*subjects.notes, *doubts)
