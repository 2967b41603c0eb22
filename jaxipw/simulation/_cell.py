"""One cell of a study: a sample size, a scenario and an analysis, with its replicates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxipw._util.options import one_of
from jaxipw.inference import Cells, EventCounts, Moments, compare
from jaxipw.pipeline import Intervals, intervals, transforms_for
from jaxipw.replicates import Job, Outputs
from jaxipw.simulation._grid import Scenario, label_of
from jaxipw.simulation._pilot import Numbers
from jaxipw.simulation._procedures import EVIDENCE, Inputs, Plan
from jaxipw.simulation._truth import Truth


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
    probe: list[float] = field(default_factory=list)
    failure: str | None = None  # why it has no results at all

    @property
    def labels(self) -> dict[str, Any]:
        scenario = {name: label_of(value) for name, value in self.scenario.items()}
        return {"n": self.n, **scenario, "analysis": self.analysis}

    def job(self, seed: int) -> Job:
        plan, inputs = self.plan, Inputs(self.times, self.numbers, self.plan.analysis)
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
