"""A cell of `simulate`: the intervals that a fit would give, and what it says of its run."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util.display import Summary, label_columns
from jaxipw._util.errors import one_of
from jaxipw._util.revisions import LATEST
from jaxipw.inference import Cells, EventCounts, Moments, compare
from jaxipw.models import TARGET
from jaxipw.pipeline import Intervals, Limits, from_logarithms, intervals, transforms_for
from jaxipw.replicates import Job, Outputs
from jaxipw.simulation._cell import Cell, Columns, Note, Usual, facts_of_grid, total_failed, varying
from jaxipw.simulation._pilot import Numbers
from jaxipw.simulation._plan import Inputs, Plan
from jaxipw.simulation._procedures import EVIDENCE, Procedures
from jaxipw.simulation._truth import Truth

_RARE = 0.01


@dataclass(eq=False)
class CompiledCell(Cell):
    """It holds each arm's curves, or hazard ratios, or a user's own number or vector."""

    times: Float[np.ndarray, " time"]
    plan: Plan = field(init=False)
    numbers: Numbers = field(init=False)
    truth: Truth = field(init=False)
    outputs: Outputs = field(init=False)
    target: Any = None  # as `Inputs` takes it
    kin: Hashable = None  # equal for cells that share their data sets, if their plans allow
    probe: list[float] = field(default_factory=list)
    failure: str | None = None  # why it has no results at all

    @property
    def procedures(self) -> tuple[str, ...]:
        return self.plan.procedures

    @property
    def n_failed(self) -> dict[str, int]:
        return {name: int(self.failed(name).sum()) for name in self.procedures}

    @property
    def is_ratio(self) -> bool:
        return not self.plan.is_curve and self.plan.own_shape is None

    def job(self, seed: int) -> Job:
        plan, inputs = self.plan, Inputs(self.times, self.numbers, self.plan.analysis, self.target)
        job = Job(Procedures((plan,)), (inputs,), self.replicates, seed, plan.bytes_per_replicate)
        family = None if self.kin is None else (self.kin, replace(plan, covariates=None))
        return job._replace(optional=EVIDENCE, code=plan.code, family=family)

    def fail(self, error: Exception, like: Plan) -> None:
        """Give it the results of replicates that all failed."""
        self.failure, self.plan = f"{type(error).__name__}: {error}", like
        shape, count = like.shape(len(self.times)), self.replicates
        self.truth = getattr(self, "truth", Truth(np.full(shape, np.nan)))
        self.outputs = dict.fromkeys(like.procedures, np.full((count, 3, *shape), np.nan))
        self.outputs["at_limit"] = np.zeros(count, bool)
        self.outputs["past_follow_up"] = np.zeros((count, len(self.times)), bool)

    def failed(self, procedure: str) -> Bool[np.ndarray, " replicate"]:
        return np.asarray(~np.isfinite(self.outputs[procedure]).all(axis=(1, 2, 3, 4)))

    def failures(self) -> Columns:
        failed = list(self.n_failed.values())
        return {"procedure": self.procedures, "failed": failed, "reason": self.failure or ""}

    def rows(self, scale: str | None) -> Columns:
        plan = self.plan
        if plan.own_shape is not None:
            return {"index": np.arange(*plan.own_shape)} if plan.own_shape else {}
        axes: dict[str, Any] = {"arm": range(plan.n_arms)}
        if scale or self.is_ratio:
            axes = {"arm": range(1, plan.n_arms), "reference": [0]}
        axes |= {"cause": range(1, plan.n_causes + 1)} if plan.quantity.axis else {}
        return label_columns(axes | ({"time": self.times} if plan.is_curve else {}))

    def why_no_contrasts(self, scale: str) -> str | None:
        if self.plan.own_shape is not None:
            return "the estimator gives no curves of arms, and summary() scores its values"
        is_refused = self.is_ratio and scale != "ratio" and not isinstance(scale, Usual)
        return 'a hazard ratio has only scale="ratio"' if is_refused else None

    def intervals(
        self, procedure: str, scale: str | None, transform: str | None, level: float
    ) -> Intervals:
        moments = Moments(*self.outputs[procedure].swapaxes(0, 1))
        refits = self.outputs.get("refits") if procedure == "jackknife" else None
        df = None if refits is None else refits[:, None, None, None] - 1
        quantity: Any = self.plan.quantity if self.plan.own_shape is None else self.plan.own
        scale = "ratio" if self.is_ratio else scale
        allowed = transforms_for(quantity, scale)
        if transform is None or isinstance(transform, Usual):
            name = next(iter(allowed))
        else:
            name = one_of(f"For a {scale}, transform" if scale else "transform", transform, allowed)
        if self.is_ratio:
            limits = Limits(quantity, level, allowed[name], df, scale, np.s_[:, 1:])
            return limits.around(from_logarithms(*moments[:2]))
        counts = None if transform == "plain" else self._evidence(procedure)
        return intervals(moments, counts, quantity, level, allowed[name], scale, df)

    def rejects(self, intervals: Intervals, scale: str | None, level: float) -> Cells | None:
        if scale is None and self.plan.is_curve:
            return None
        null, (estimate, se, lower, upper) = float(self.is_ratio or scale == "ratio"), intervals
        return np.where(np.isfinite(estimate + se), (lower > null) | (upper < null), np.nan)

    def estimates(self, procedure: str, scale: str | None) -> Cells:
        return self._on(scale, self.outputs[procedure][:, 0])

    def true(self, scale: str | None) -> tuple[Cells, Cells]:
        value, draws = self._on(scale, self.truth.value), self.truth.draws
        if draws is None:
            return value, np.zeros_like(value)
        # The draws are shrunk to the spread of their mean, where a ratio is as good as linear.
        shrunk = self.truth.value + (draws - self.truth.value) / np.sqrt(len(draws))
        return value, self._on(scale, shrunk).std(axis=0, ddof=1)

    @staticmethod
    def summary(cells: list["CompiledCell"], name: str, seed: int) -> Summary:
        first, analyses = cells[0], {cell.analysis: _of_analysis(cell) for cell in cells}
        facts = facts_of_grid(cells, name, seed, f" in {first.plan.n_arms} arms")
        if first.plan.quantity.name != "cif":
            facts["Quantity"] = first.plan.quantity.title
        notes, usual = [note for note, _ in notes_on(cells)], analyses[first.analysis]
        if len(analyses) == 1:
            return Summary("Simulation study", facts | usual, notes=notes)
        rows = [[str(analysis), *own.values()] for analysis, own in analyses.items()]
        return Summary("Simulation study", facts, [["Choices", *usual], *rows], notes)

    def _on(self, scale: str | None, values: Cells) -> Cells:
        if self.is_ratio:
            return np.exp(values[..., 1:, :, :])
        return values if scale is None else compare(values, scale)[..., 1:, :, :]

    def _evidence(self, procedure: str) -> EventCounts | None:
        if "events" not in self.outputs:
            return None
        quantity = self.plan.quantity
        followed = self.outputs["followed_oracle" if procedure == "oracle" else "followed"]
        ceiling = {"probability": 1.0, "hazard": np.inf}.get(quantity.scale, self.times)
        return EventCounts(self.outputs["events"], followed, ceiling, quantity.falls)


def notes_on(cells: list[CompiledCell]) -> list[Note]:
    notes, ran = [], [cell for cell in cells if not cell.failure]
    if lost := [cell for cell in cells if cell.failure]:
        where = ", ".join(f"{name}={lost[0].labels[name]!r}" for name in varying(cells))
        text = (
            f"{len(lost):,} of {len(cells):,} cells failed, and their rows are NaN. The first is "
            f"{where or 'this one'}. {lost[0].failure}"
        )
        notes.append((text, True))
    of, each = f"of {sum(cell.replicates for cell in ran):,} replicates", cells[0].replicates
    if failed := [f"{n:,} ({name})" for name, n in total_failed(ran).items() if n]:
        own = " or your estimator" if any(cell.plan.own is not None for cell in ran) else ""
        ratio = "a ratio was 0 or infinite, " if any(cell.is_ratio for cell in ran) else ""
        text = (
            f"{', '.join(failed)} {of} failed: {ratio}an arm was empty, a model was separated or "
            f"did not converge, or the design{own} gave an invalid value. Summaries rest on the "
            "others."
        )
        notes.append(
            (text + (" `failures` counts them for each cell." if len(cells) > 1 else ""), True)
        )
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
    if any(cell.plan.is_curve and "events" not in cell.outputs for cell in ran):
        text = (
            "The checkpoint holds no counts of events, so the intervals are Wald's even where "
            "events are few. For those that fit gives, run the study in a new folder."
        )
        notes.append((text, False))
    return notes


def _of_analysis(cell: CompiledCell) -> dict[str, str]:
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


def _population(cell: CompiledCell) -> str:
    estimand, trim = cell.plan.analysis.estimand, cell.plan.analysis.trim
    if estimand == TARGET:
        return "target's sample" if cell.plan.target else "target's means"
    name = estimand.upper() if isinstance(estimand, str) else repr(estimand).removeprefix("the ")
    return name if trim is None else f"{name} after trimming at {trim:g}"
