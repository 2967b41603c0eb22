"""Cohorts with more padding, or with less."""

from dataclasses import fields, replace

import numpy as np

from jaxipw._backend import resize, slot_bucket
from jaxipw.core import AnyCohort, Histories, Timeline


def padded_timeline(timeline: Timeline, n_strata: int, rows: int) -> Timeline:
    return timeline.resized(n_strata, rows, slot_bucket(len(timeline.time), rows))


def resize_cohort(data: AnyCohort, subjects: int, rows: int, slots: int) -> AnyCohort:
    """Added subjects are copies of the first, with a case weight of 0."""
    by_stay = ("subject", "state") if isinstance(data, Histories) else ()
    changes = {
        field.name: resize(array, rows if field.name in by_stay else subjects)
        for field in fields(data)
        if isinstance(array := getattr(data, field.name), np.ndarray) and array.ndim
    }
    changes["case_weight"] = resize(data.case_weight, subjects, 0)
    changes["timeline"] = data.timeline.resized(data.n_strata, rows, slots)
    return replace(data, **changes)
