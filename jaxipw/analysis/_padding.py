"""Padding to a few sizes, so that data sets of similar size share their compiled programs."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from jaxipw._host import ALIGNMENT, blank
from jaxipw.core._histories import Histories
from jaxipw.core._sample import Sample
from jaxipw.core._timeline import Timeline

AnySample = TypeVar("AnySample", bound=Sample)

SMALL = 2**14  # up to here a call costs little, and a compilation is what matters


def bucket(size: int, least: int = 1024) -> int:
    """The next of 2 sizes in each doubling or, for large data, of 8."""
    size = max(size, least)
    step = 1 << max((size - 1).bit_length() - (2 if size <= SMALL else 4), 0)
    return -(-size // step) * step


def slot_bucket(slots: int, rows: int, *, tight: bool) -> int:
    """Sizes in proportion to the padded rows, so that the two seldom change apart."""
    step = max(rows // 16, 1) if tight else rows
    return -(-slots // step) * step


def resize(array: Any, size: int, fill: Any = None) -> Any:
    """Cut or pad the last axis. Padding repeats the first value unless there is a `fill`."""
    if array is None or (array.shape[-1] == size and array.ctypes.data % ALIGNMENT == 0):
        return array
    kept = min(array.shape[-1], size)
    resized = blank((*array.shape[:-1], size), array.dtype)
    resized[..., :kept] = array[..., :kept]
    resized[..., kept:] = array[..., :1] if fill is None else fill
    return resized


def resize_timeline(timeline: Timeline, n_strata: int, rows: int, slots: int) -> Timeline:
    """Rows that are added are censored in the first opening slot, so they are never at risk."""
    time, stratum = resize(timeline.time, slots, -np.inf), resize(timeline.stratum, slots, n_strata)
    by_row = (resize(array, rows, 0) for array in (timeline.exit, timeline.entry, timeline.status))
    return Timeline(time, stratum, *by_row)


def resize_subjects(sample: AnySample, subjects: int, stays: int) -> AnySample:
    """Added subjects are copies of the first, with a case weight of 0."""
    by_stay = ("subject", "state") if isinstance(sample, Histories) else ()
    arrays = {
        field.name: resize(array, stays if field.name in by_stay else subjects)
        for field in fields(sample)
        if isinstance(array := getattr(sample, field.name), np.ndarray) and array.ndim
    }
    return replace(sample, **arrays | {"case_weight": resize(sample.case_weight, subjects, 0)})
