"""What a study says of itself."""

from collections import Counter
from typing import Any

import numpy as np

from jaxipw._util.revisions import LATEST
from jaxipw._util.summary import Summary
from jaxipw.simulation._cell import Cell

_RARE = 0.01
_MOST_SHOWN = 8


def failed_by_procedure(cells: list[Cell]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for cell in cells:
        counts.update({name: int(cell.failed(name).sum()) for name in cell.plan.procedures})
    return dict(counts)


def varying(cells: list[Cell]) -> list[str]:
    """The names of the labels in which cells differ."""
    labels = [cell.labels for cell in cells]
    return [name for name in labels[0] if len({each[name] for each in labels}) > 1]


def notes_on(cells: list[Cell]) -> list[tuple[str, bool]]:
    """What happened along the way, and whether it deserves a warning."""
    notes, ran = [], [cell for cell in cells if not cell.failure]
    if lost := [cell for cell in cells if cell.failure]:
        where = ", ".join(f"{name}={lost[0].labels[name]!r}" for name in varying(cells))
        text = (
            f"{len(lost):,} of {len(cells):,} cells failed, and their rows are NaN. The first is "
            f"{where or 'this one'}. {lost[0].failure}"
        )
        notes.append((text, True))
    of, each = f"of {sum(cell.replicates for cell in ran):,} replicates", cells[0].replicates
    if failed := [f"{n:,} ({name})" for name, n in failed_by_procedure(ran).items() if n]:
        own = " or your estimator" * any(cell.plan.own is not None for cell in ran)
        text = (
            f"{', '.join(failed)} {of} failed: an arm was empty, a model was separated or did not "
            f"converge, or the design{own} gave an invalid value. Summaries rest on the others."
        )
        notes.append((text + " `failures` counts them for each cell." * (len(cells) > 1), True))
    if count := sum(int(np.sum(cell.outputs.get("failed_resamples", 0))) for cell in ran):
        text = f"{count:,} bootstrap resamples failed. Their data sets' errors rest on the others."
        notes.append((text, True))
    if count := sum(int(np.sum(cell.outputs.get("failed_refits", 0))) for cell in ran):
        text = f"{count:,} jackknife refits failed. Their data sets' errors rest on the others."
        notes.append((text, True))
    revisions = dict.fromkeys(cell.plan.revision for cell in ran)
    notes += [(revision.note, True) for revision in revisions if revision != LATEST]
    if any(counts := [int(cell.outputs["at_limit"].sum()) for cell in ran]):
        text = f"In {sum(counts):,} {of} a coefficient was infinite or undetermined. They are kept."
        notes.append((text, max(counts) > _RARE * each))
    late = [cell.outputs["past_follow_up"] for cell in ran]
    if any(counts := [int(mask.any(axis=1).sum()) for mask in late]):
        first = cells[0].times[np.any([mask.any(axis=0) for mask in late], axis=0)].min()
        text = (
            f"In {sum(counts):,} {of} an arm's follow-up ended early, which affects times from "
            f"{first:g} on. Its curves keep their last value."
        )
        notes.append((text, max(counts) > _RARE * each))
    if own_cells := [cell for cell in ran if cell.plan.own and not cell.truth.is_given]:
        estimands = sorted({cell.plan.analysis.estimand.upper() for cell in own_cells})
        text = (
            f"Your estimator is scored against the design's own {' or '.join(estimands)}. If that "
            "is not its target, name another in estimand=, or give the true values as truth=."
        )
        notes.append((text, False))
    if any("events" not in cell.outputs for cell in ran):
        text = (
            "The checkpoint holds no counts of events, so the intervals are Wald's even where "
            "events are few. For those that fit gives, run the study in a new folder."
        )
        notes.append((text, False))
    return notes


def describe(name: str, cells: list[Cell], seed: int) -> Summary:
    first, analyses = cells[0], {cell.analysis: _of_analysis(cell) for cell in cells}
    sizes = _some([f"{n:,}" for n in dict.fromkeys(cell.n for cell in cells)])
    facts = {"Design": f"{name}, with {sizes} subjects in {first.plan.n_arms} arms"}
    if first.scenario:
        values = {key: dict.fromkeys(cell.labels[key] for cell in cells) for key in first.scenario}
        facts["Scenarios"] = "; ".join(f"{key} = {_some(list(x))}" for key, x in values.items())
    where = f" in each of {len(cells):,} cells" * (len(cells) > 1)
    facts["Replicates"] = f"{first.replicates:,}{where}, seed {seed}"
    if first.plan.quantity.name != "cif":
        facts["Quantity"] = first.plan.quantity.title
    notes = [note for note, _ in notes_on(cells)]
    usual = analyses[first.analysis]
    if len(analyses) == 1:
        return Summary("Simulation study", facts | usual, notes=notes)
    rows = [[str(analysis), *own.values()] for analysis, own in analyses.items()]
    return Summary("Simulation study", facts, [["Choices", *usual], *rows], notes)


def _of_analysis(cell: Cell) -> dict[str, str]:
    plan, analysis = cell.plan, cell.plan.analysis
    target = f"for the {analysis.estimand.upper()}"
    resamples = f" ({plan.bootstrap:,} resamples)" if plan.bootstrap else ""
    return {
        "Estimator": plan.own.title if plan.own else f"{analysis.method}, {target}",
        "Truth": "as given" if cell.truth.is_given else f"the design's, {target}",
        "Propensity": repr(analysis.model),
        "Procedures": ", ".join(plan.procedures).replace("bootstrap", f"bootstrap{resamples}"),
    }


def _some(values: list[Any]) -> str:
    more = len(values) - _MOST_SHOWN
    return ", ".join(map(str, values[:_MOST_SHOWN])) + f" and {more:,} more" * (more > 0)
