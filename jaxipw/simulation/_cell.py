"""The cells of a study, each a sample size, a scenario and an analysis, and what they say of it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util.display import Summary
from jaxipw._util.errors import one_of
from jaxipw._util.revisions import LATEST
from jaxipw.inference import Cells, EventCounts, Moments, compare
from jaxipw.models import TARGET
from jaxipw.pipeline import Intervals, intervals, transforms_for
from jaxipw.replicates import Job, Outputs
from jaxipw.simulation._grid import Scenario, label_of
from jaxipw.simulation._pilot import Numbers
from jaxipw.simulation._procedures import EVIDENCE, Inputs, Plan
from jaxipw.simulation._truth import Truth

_RARE = 0.01
_MOST_SHOWN = 8


class Usual(str):
    """The default of `transform`, which gives way where the quantity has another."""


@dataclass(eq=False)
class Cell:
    n: int
    scenario: Scenario
    analysis: str | None
    times: Float[np.ndarray, " time"]
    replicates: int
    plan: Plan = field(init=False)
    numbers: Numbers = field(init=False)
    truth: Truth = field(init=False)
    outputs: Outputs = field(init=False)
    target: Any = None  # as `Inputs` takes it
    probe: list[float] = field(default_factory=list)
    failure: str | None = None  # why it has no results at all

    @property
    def labels(self) -> dict[str, Any]:
        scenario = {name: label_of(value) for name, value in self.scenario.items()}
        return {"n": self.n, **scenario, "analysis": self.analysis}

    def job(self, seed: int) -> Job:
        plan, inputs = self.plan, Inputs(self.times, self.numbers, self.plan.analysis, self.target)
        size = plan.bytes_per_replicate
        return Job(plan, inputs, self.replicates, seed, size, optional=EVIDENCE, code=plan.code)

    def fail(self, error: Exception, like: Plan) -> None:
        """Give it the results of replicates that all failed."""
        self.failure, self.plan = f"{type(error).__name__}: {error}", like
        shape, count = (like.n_arms, like.n_curves, len(self.times)), self.replicates
        self.truth = getattr(self, "truth", Truth(np.full(shape, np.nan)))
        self.outputs = dict.fromkeys(like.procedures, np.full((count, 3, *shape), np.nan))
        self.outputs["at_limit"] = np.zeros(count, bool)
        self.outputs["past_follow_up"] = np.zeros((count, len(self.times)), bool)

    def failed(self, procedure: str) -> Bool[np.ndarray, " replicate"]:
        return np.asarray(~np.isfinite(self.outputs[procedure]).all(axis=(1, 2, 3, 4)))

    def axes(self, *, contrasts: bool = False) -> dict[str, Any]:
        n_arms, n_causes = self.plan.n_arms, self.plan.n_causes
        arms = {"arm": range(1, n_arms), "reference": [0]} if contrasts else {"arm": range(n_arms)}
        causes = {"cause": range(1, n_causes + 1)} if self.plan.quantity.axis else {}
        return arms | causes | {"time": self.times}

    def intervals(
        self, procedure: str, scale: str | None, transform: str | None, level: float
    ) -> Intervals:
        """Those that a fit would give: of each arm or, on a `scale`, of the contrasts."""
        moments = Moments(*self.outputs[procedure].swapaxes(0, 1))
        refits = self.outputs.get("refits") if procedure == "jackknife" else None
        df = None if refits is None else refits[:, None, None, None] - 1
        allowed = transforms_for(self.plan.quantity, scale)
        if transform is None or isinstance(transform, Usual):
            name = next(iter(allowed))
        else:
            name = one_of(f"For a {scale}, transform" if scale else "transform", transform, allowed)
        counts = None if transform == "plain" else self._evidence(procedure)
        return intervals(moments, counts, self.plan.quantity, level, allowed[name], scale, df)

    def estimates(self, procedure: str, scale: str | None) -> Cells:
        return _on(scale, self.outputs[procedure][:, 0])

    def true(self, scale: str | None) -> tuple[Cells, Cells]:
        """The true values, and their Monte Carlo errors."""
        value, draws = _on(scale, self.truth.value), self.truth.draws
        if draws is None:
            return value, np.zeros_like(value)
        # The draws are shrunk to the spread of their mean, where a ratio is as good as linear.
        shrunk = self.truth.value + (draws - self.truth.value) / np.sqrt(len(draws))
        return value, _on(scale, shrunk).std(axis=0, ddof=1)

    def _evidence(self, procedure: str) -> EventCounts | None:
        if "events" not in self.outputs:
            return None
        quantity = self.plan.quantity
        followed = self.outputs["followed_oracle" if procedure == "oracle" else "followed"]
        ceiling = {"probability": 1.0, "hazard": np.inf}.get(quantity.scale, self.times)
        return EventCounts(self.outputs["events"], followed, ceiling, quantity.falls)


def _on(scale: str | None, curves: Cells) -> Cells:
    return curves if scale is None else compare(curves, scale)[..., 1:, :, :]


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
        estimands = sorted({_population(cell) for cell in own_cells})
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
    target = f"for the {_population(cell)}"
    cap = "" if analysis.max_weight is None else f", capped at {analysis.max_weight:g}"
    resamples = f" ({plan.bootstrap:,} resamples)" if plan.bootstrap else ""
    return {
        "Estimator": plan.own.title if plan.own else f"{analysis.method}, {target}",
        "Truth": "as given" if cell.truth.is_given else f"the design's, {target}",
        "Propensity": repr(analysis.model) + cap,
        "Procedures": ", ".join(plan.procedures).replace("bootstrap", f"bootstrap{resamples}"),
    }


def _population(cell: Cell) -> str:
    estimand, trim = cell.plan.analysis.estimand, cell.plan.analysis.trim
    if estimand == TARGET:
        return "target's sample" if cell.plan.target else "target's means"
    name = estimand.upper() if isinstance(estimand, str) else repr(estimand).removeprefix("the ")
    return name if trim is None else f"{name} after trimming at {trim:g}"


def _some(values: list[Any]) -> str:
    more = len(values) - _MOST_SHOWN
    return ", ".join(map(str, values[:_MOST_SHOWN])) + f" and {more:,} more" * (more > 0)
