"""One replicate of a bootstrap or jackknife, as the runner compiles it and sends it to workers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxipw._backend import bucket, slot_bucket
from jaxipw.analysis.fitting import Fitted, resize_cohort
from jaxipw.analysis.results._own import Flattened
from jaxipw.core import AnyCohort, Cohort, Estimates, Points, Quantity, evaluate_all, weighted_at
from jaxipw.inference import JACKKNIFE, Original, parameters, resample
from jaxipw.propensity import Square, in_original_units


def original_of(fitted: Fitted) -> Original:
    """With less padding than the fit's own data, since it is paid for in every replicate."""
    n_subjects, n_rows, n_slots = fitted.sizes
    subjects, rows = (bucket(n + bool(fitted.n_stays), least=64) for n in (n_subjects, n_rows))
    data = resize_cohort(fitted.data, subjects, rows, slot_bucket(n_slots, rows, tight=True))
    in_order = data.cluster is None and bool(fitted.weighting.weight.all())
    return Original.of(fitted.weighting.solution.theta, data, in_order)


def refit_without(unit: Array, original: Original) -> dict[str, Array]:
    found, outcome = resample(unit, JACKKNIFE, original, parameters)
    return found | {"failed": outcome.failed}


@dataclass(frozen=True)
class OfQuantities:
    quantities: tuple[Quantity, ...]
    scheme: str

    def __call__(self, key: PRNGKeyArray, shared: tuple[Original, Points]) -> dict[str, Array]:
        original, points = shared

        def estimate(theta: PyTree, data: AnyCohort) -> dict[str, Estimates]:
            return evaluate_all(self.quantities, weighted_at(theta, data), points)

        is_finite = all(each.is_finite for each in self.quantities)
        estimates, outcome = resample(key, self.scheme, original, estimate, is_finite)
        return estimates | outcome._asdict()


class OwnInputs(NamedTuple):
    cohort: AnyCohort  # as the user's function sees it
    rescaled: Square | None


@dataclass(frozen=True)
class OfOwn:
    function: Flattened
    scheme: str

    def __call__(self, key: PRNGKeyArray, shared: tuple[Original, OwnInputs]) -> dict[str, Array]:
        original, (cohort, rescaled) = shared

        def estimate(theta: PyTree, data: AnyCohort) -> dict[str, Estimates]:
            """The models are refitted as the fit's own were, and then put in the user's units."""
            unit = jnp.max(cohort.case_weight) / jnp.max(original.data.case_weight)
            moved = cohort.with_case_weight(unit * data.case_weight[: len(cohort.arm)])
            if isinstance(data, Cohort) and isinstance(moved, Cohort):
                n_slots = len(cohort.timeline.time)
                cox = {k: x._replace(baseline=x.baseline[:, :n_slots]) for k, x in data.cox.items()}
                moved = replace(moved, cox=cox)
            theta = in_original_units(data.estimator.model, theta, rescaled)
            return {"own": self.function(theta, moved)[None, None]}

        estimates, outcome = resample(key, self.scheme, original, estimate)
        return estimates | outcome._asdict()
