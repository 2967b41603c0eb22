"""The ways in which releases have computed, so that a stored study goes on as it began.

A correction that changes what a checkpoint would hold adds a field and a revision here. The code
that it concerns reads the field, and nothing else knows of earlier releases.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from jaxipw._util.errors import EstimationError, InputError

Result = TypeVar("Result")


def _correction(without_it: str) -> Any:
    return field(default=True, metadata={"without it": without_it})


@dataclass(frozen=True)
class Revision:
    number: int
    cleans_rows: bool = _correction(
        "times that differ only by rounding are kept apart, and rows without weight move the "
        "knots of splines"
    )
    allows_common_end: bool = _correction(
        "a common end of study is among the events of the censoring model"
    )
    follows_hazard_models: bool = _correction("doubly robust errors do not follow the models")
    groups_censoring: bool = _correction(
        "censoring weights are too small after a time at which many are censored"
    )
    standardises: bool = _correction("a simulation penalises covariates in their own units")

    @property
    def note(self) -> str:
        """What to tell the user of a study that lacks some corrections."""
        lacking = (each for each in fields(self) if not getattr(self, each.name))
        faults = "; ".join(each.metadata["without it"] for each in lacking)
        return (
            f"The checkpoint was made by an earlier release, in which {faults}. It stays as it "
            "was stored, so its results may differ from what fit now gives. Use a new folder to "
            "run it afresh."
        )


LATEST = Revision(3)
_SECOND = replace(LATEST, number=2, groups_censoring=False, standardises=False)
_FIRST = replace(
    _SECOND, number=1, cleans_rows=False, allows_common_end=False, follows_hazard_models=False
)
_REVISIONS = LATEST, _SECOND, _FIRST


def is_early(settings: dict[str, Any] | None) -> bool:
    """Whether a checkpoint with these settings is of the first two, which left no number."""
    return settings is not None and "revision" not in settings


def revisions_of(settings: dict[str, Any] | None) -> Iterable[Revision]:
    """Those that may have made a checkpoint with these settings."""
    if settings is None:
        return [LATEST]
    if is_early(settings):
        return _REVISIONS
    if found := [each for each in _REVISIONS if each.number == settings["revision"]]:
        return found
    raise InputError(
        f"The checkpoint was made by revision {settings['revision']} of the methods, and this "
        f"release knows those up to {LATEST.number}. Upgrade jaxipw, or choose another folder."
    )


class OtherStudy(InputError):
    """The folder is the checkpoint of a study with other settings, code or data."""


def first_that_opens(
    revisions: Iterable[Revision], attempt: Callable[[Revision], Result]
) -> Result:
    """If the checkpoint refuses every attempt, the first refusal is raised."""
    refusals: list[Exception] = []
    for revision in revisions:
        try:
            return attempt(revision)
        except OtherStudy as refusal:
            refusals.append(refusal)
        except EstimationError:  # a model has no solution in that revision
            if not refusals:
                raise
    raise refusals[0]
