"""The first stage for treatment strategies: a model of each decision, and their product."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import bucket, resize, run_compiled
from jaxipw._util.errors import EstimationError, InputError
from jaxipw._util.text import count, listing, show
from jaxipw.analysis.fitting._failures import raise_if_unsolved
from jaxipw.analysis.fitting._weighting import PendingWeighting, treatment_data
from jaxipw.core import Analysis, TreatmentData, treatment_model
from jaxipw.inputs import Decision, Protocol, Subjects
from jaxipw.models import CrossFit, Logistic, Solution, Status, WeightModel, joined

_METHODS = "aalen-johansen", "nelson-aalen"


def strategy_analysis(
    subjects: Subjects, propensity: Any, method: str, max_weight: Any
) -> Analysis:
    assert subjects.protocol is not None
    if method == "doubly-robust":
        raise InputError(f"With strategies, method must be one of {listing(_METHODS)}.")
    is_direct = isinstance(propensity, CrossFit | WeightModel) or propensity == "entropy"
    if is_direct:
        raise InputError(
            "With strategies, propensity must be a model of probabilities that JAX can fit, such "
            'as "logistic" or a PropensityModel.'
        )
    analysis = Analysis.checked(propensity, "ate", method, None, max_weight, n_arms=2)
    analysis.require_fit(bool(subjects.protocol.periods.designs["covariates"].makings.variables))
    return analysis


class PendingClones(PendingWeighting):
    def _prepared(self, analysis: Analysis, size: int) -> TreatmentData:
        protocol, n_rows = self._subjects.protocol, len(self._subjects.arm)
        assert protocol is not None
        data = super()._prepared(replace(analysis, model=Logistic()), size)
        models, sources = {}, []
        for name, decision in protocol.decisions.items():
            own = Analysis(analysis.model, "ate", "nelson-aalen")
            own = own if decision.model == "propensity" else replace(own, model=Logistic())
            length = bucket(len(decision.periods))
            person = resize(n_rows + protocol.periods.subject[decision.periods], length)
            models[name] = treatment_data(decision.subjects, own, length)[0], person
            sources.append(resize(_source(protocol, decision), size, -1))
        self._rescaled, first = None, next(iter(models.values()))[0].analysis
        fields: dict[str, Any] = {
            "analysis": replace(analysis, model=first.model, frozen=first.frozen),
            "in_target": np.arange(size) >= n_rows,
            "decisions": models,
            "source": np.stack(sources),
            "continues": resize(protocol.rows.before >= 0, size, False),
        }
        return replace(data, **fields)

    def _solved(self) -> tuple[Solution, None]:
        solutions = jax.tree.map(np.asarray, self._found.solutions)
        assert self._subjects.protocol is not None
        assert self.data.decisions is not None
        for name, decision in self._subjects.protocol.decisions.items():
            analysis = self.data.decisions[name][0].analysis
            try:
                raise_if_unsolved({"propensity": solutions[name]}, decision.subjects, analysis)
            except EstimationError as error:
                raise EstimationError(_unsolved(decision, error)) from None
        return joined(solutions)._replace(at_boundary=solutions), None


def _source(protocol: Protocol, decision: Decision) -> np.ndarray:
    """For each row of a clone, the row of this model that multiplies its weight, or -1.

    That is its own period if a treatment was required, and for loss the period before.
    """
    rows, place = protocol.rows, np.full(len(protocol.periods.step), -1, np.int32)
    place[decision.periods] = np.arange(len(decision.periods), dtype=np.int32)
    if decision.model == "propensity":
        return np.where(rows.is_required, place[rows.period], -1)
    return np.where(rows.before >= 0, place[rows.period - 1], -1)


def title_of_decision(decision: Decision) -> str:
    if decision.model == "censoring":
        return f"loss to follow-up under treatment {show(decision.given)}"
    return (
        "the first treatment"
        if decision.given is None
        else f"treatment after {show(decision.given)}"
    )


def _unsolved(decision: Decision, error: EstimationError) -> str:
    rarest = np.bincount(decision.subjects.arm).min()
    title = f"The model of {title_of_decision(decision)} cannot be fitted"
    size = (
        f"It has {len(decision.periods):,} rows, and its rarest outcome is in {rarest:,} of them."
    )
    if decision.model == "censoring":
        cause = "as when its terms tell for certain who is lost"
        return f"{title}, {cause}. {size} Use fewer terms in censoring=."
    return f"{title}. {size} {error}"


def limit_warnings(protocol: Protocol, solutions: dict[str, Solution]) -> Iterator[str]:
    for name, decision in protocol.decisions.items():
        if solutions[name].status == Status.BOUNDARY:
            certain = np.asarray(solutions[name].at_boundary)[: len(decision.periods)]
            yield (
                f"In the model of {title_of_decision(decision)}, one outcome is never seen in "
                f"{count(int(certain.sum()), 'row')}, picked out by "
                f"{listing(decision.subjects.design.picking_out(certain))}. If a strategy needs it "
                "there, nobody stands for those who leave. The affected coefficients mean nothing."
            )


def decision_scores(
    data: TreatmentData, theta: PyTree, protocol: Protocol
) -> dict[str, np.ndarray]:
    """By period: the chance of each treatment, and of staying and of being lost."""
    assert data.decisions is not None
    periods, values = protocol.periods, protocol.periods.treatment.values
    scores = {"propensity": np.eye(len(values))[periods.treatment.codes]}
    scores["censoring"] = np.tile([1.0, 0.0], (len(periods.step), 1))
    for name, decision in protocol.decisions.items():
        own, arms = data.decisions[name][0], decision.subjects.arms
        found = run_compiled(_scores, own, theta[name], rows=len(own.arm), passes=4)
        columns = [values.index(arm) for arm in arms] if decision.model == "propensity" else [0, 1]
        scores[decision.model][decision.periods[:, None], columns] = np.asarray(found)[
            : len(decision.periods)
        ]
    return scores


def _scores(data: TreatmentData, theta: PyTree) -> Float[Array, "row arm"] | None:
    return treatment_model(data).scores(theta)
