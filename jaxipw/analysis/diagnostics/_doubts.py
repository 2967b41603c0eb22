"""Everything that a new fit warns of."""

from collections.abc import Iterator
from dataclasses import replace

from jaxipw._util.errors import warn
from jaxipw.analysis.diagnostics._lost_mass import tie_doubts, ties_may_matter
from jaxipw.analysis.diagnostics._overlap import boundary_doubts, overlap_doubts, weight_doubts
from jaxipw.analysis.diagnostics._risk_sets import dead_end_doubts, entry_doubts, split_doubts
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Histories


def examined(fitted: Fitted) -> Fitted:
    """Warn of each doubt, and keep them after the notes that reading the data left."""
    doubts = list(_doubts(fitted))
    for doubt in doubts:
        warn(doubt)
    return replace(fitted, notes=(*fitted.subjects.notes, *doubts))


def _doubts(fitted: Fitted) -> Iterator[str]:
    subjects, weighting, data, spells = (
        fitted.subjects,
        fitted.weighting,
        fitted.data,
        fitted.spells,
    )
    yield from boundary_doubts(weighting.solution, subjects)
    yield from overlap_doubts(weighting.propensity, subjects, data.estimator)
    yield from weight_doubts(fitted)
    yield from fitted.notes
    if data.estimator.method == "nelson-aalen" and ties_may_matter(data.timeline, weighting.weight):
        yield from tie_doubts(spells, subjects.arms)
    if spells.entry is not None:
        yield from entry_doubts(spells, subjects.arms)
        yield from split_doubts(spells, subjects)
    if isinstance(data, Histories):
        yield from dead_end_doubts(spells, data.transitions, fitted.labels["state"], subjects.arms)
