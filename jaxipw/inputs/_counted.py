"""Which subjects count: not those with a missing value, and not those without weight.

The subjects with weight are read first and alone, so the others can cause no error and move no
spline knot. The others are then read in as well if that changes nothing, since they still have
propensity scores, and since unmatched subjects belong in the balance before matching.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from jaxipw._util.errors import InputError, warn
from jaxipw.inputs._messages import Mask
from jaxipw.inputs._request import Request
from jaxipw.inputs._subjects import Subjects, note_arms_without_weight


class Course(Protocol):
    """What happened to the subjects."""

    def agrees(self, others: Any, chosen: Mask) -> bool:
        """Whether these are the `chosen` subjects of the `others`, read the same way."""


AnyCourse = TypeVar("AnyCourse", bound=Course)


def read_counted(
    request: Request, read: Callable[[Request], tuple[Subjects, AnyCourse]]
) -> tuple[Subjects, AnyCourse]:
    """Apply `read`, which takes complete columns, and warn of each note that it leaves."""
    weightless = request.weightless()
    counted, dropped = counted_part(request)
    if weightless is not None:
        note_arms_without_weight(request, counted)
    try:
        subjects, course = read(counted)
    except InputError as error:
        # The rows that were dropped may be the cause.
        raise InputError(f"{error} {dropped}".rstrip()) from error.__cause__
    if weightless is not None:
        subjects = replace(subjects, set_aside=weightless)
        with suppress(InputError):
            whole = _with_weightless(request, counted, weightless)
            subjects, course = _fuller((subjects, course), read(whole), weightless)
    subjects = replace(
        subjects, notes=tuple(dict.fromkeys(filter(None, (dropped, *subjects.notes))))
    )
    for note in subjects.notes:
        warn(note)
    return subjects, course


def counted_part(request: Request) -> tuple[Request, str]:
    """The complete subjects who have weight, and a note of any that were dropped."""
    weightless = request.weightless()
    return (request if weightless is None else request.only(~weightless)).complete()


def _with_weightless(request: Request, counted: Request, weightless: Mask) -> Request:
    assert counted.kept is not None
    request = request.with_any_cluster(weightless)
    return request.only(counted.kept | (weightless & ~request.incomplete()))


def _fuller(
    counted: tuple[Subjects, AnyCourse], whole: tuple[Subjects, AnyCourse], weightless: Mask
) -> tuple[Subjects, AnyCourse]:
    (few, their_course), (every, course) = counted, whole
    kept = np.ones(len(weightless), bool) if every.kept is None else every.kept
    chosen = ~weightless[kept]
    if few.agrees(every, chosen) and their_course.agrees(course, chosen):
        return replace(every, set_aside=weightless & ~kept), course
    return replace(few, with_weightless=whole), their_course
