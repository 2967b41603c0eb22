"""Everything that a new fit warns of."""

from collections.abc import Iterator
from dataclasses import replace

from jaxipw._util.errors import warn
from jaxipw.analysis.diagnostics._lost_mass import tie_warnings, ties_may_matter
from jaxipw.analysis.diagnostics._overlap import (
    boundary_warnings,
    overlap_warnings,
    weight_warnings,
)
from jaxipw.analysis.diagnostics._risk_sets import dead_end_warnings, entry_warnings, split_warnings
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Histories


def examined(fitted: Fitted) -> Fitted:
    """Warn of each doubt, and keep them after the notes that reading the data left."""
    warnings = list(_warnings(fitted))
    for warning in warnings:
        warn(warning)
    return replace(fitted, notes=(*fitted.subjects.notes, *warnings))


def _warnings(fitted: Fitted) -> Iterator[str]:
    subjects, weighting, data, spells = (
        fitted.subjects,
        fitted.weighting,
        fitted.data,
        fitted.spells,
    )
    yield from boundary_warnings(fitted)
    yield from overlap_warnings(weighting.propensity, subjects, data.analysis)
    yield from weight_warnings(fitted)
    yield from fitted.notes
    if data.analysis.method == "nelson-aalen" and ties_may_matter(data.timeline, weighting.weight):
        yield from tie_warnings(spells, subjects.arms)
    if spells.entry is not None:
        yield from entry_warnings(spells, subjects.arms)
        yield from split_warnings(spells, subjects)
    if isinstance(data, Histories):
        yield from dead_end_warnings(
            spells, data.transitions, fitted.labels["state"], subjects.arms
        )
