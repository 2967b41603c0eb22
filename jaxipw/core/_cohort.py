"""Subjects followed to a first event."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxipw._backend import require_float64, usual_rules
from jaxipw._errors import InputError
from jaxipw._manual import documented
from jaxipw._revisions import LATEST, Revision
from jaxipw.core._arrays import Columns
from jaxipw.core._estimator import Estimator
from jaxipw.core._large_jumps import censored_together
from jaxipw.core._timeline import Timeline, build_timeline
from jaxipw.core._treatment import TreatmentData, static
from jaxipw.propensity import PropensityModel


class Cox(NamedTuple):
    coefficients: Float[Array, "cause arm feature"]
    baseline: Float[Array, "cause slot"]  # jumps of the hazard


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class Cohort(TreatmentData):
    """Competing-risks data as a pytree of arrays. Build one with `Cohort.from_arrays`."""

    time: Float[Array, " subject"]
    entry: Float[Array, " subject"] | None
    timeline: Timeline
    # The covariates of the Cox models, with no intercept.
    censoring: Float[Array, "feature subject"] | None
    outcome: Float[Array, "feature subject"] | None
    n_causes: int = static()
    cox: dict[str, Cox] = field(default_factory=dict)  # under those two names, once fitted
    # What the public functions do with them: "refit" them, let them "follow" the case weights to
    # first order, or "hold" them as they are.
    cox_rule: str = static(default="refit")
    revision: Revision = static(default=LATEST)
    # Who is censored at a large jump. Like the timeline, it stays as the case weights change.
    at_large_jump: Bool[Array, " subject"] | None = None

    @property
    def n_strata(self) -> int:
        return self.n_arms

    @property
    def has_cox(self) -> bool:
        return self.censoring is not None or self.outcome is not None

    @property
    def allows_common_end(self) -> bool:
        return self.revision.allows_common_end

    @classmethod
    @documented
    @usual_rules()
    def from_arrays(
        cls,
        time: ArrayLike,
        status: ArrayLike,
        arm: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        n_causes: int | None = None,
        n_arms: int | None = None,
        case_weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        known_propensity: ArrayLike | None = None,
        known_weights: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
        outcome: ArrayLike | None = None,
        model: str | PropensityModel = "logistic",
        estimand: str = "ate",
        method: str = "nelson-aalen",
        truncate: float | None = None,
    ) -> "Cohort":
        """Build a cohort, inside or outside `jit`. Subjects keep their order.

        `status` is 0 for censored and 1, 2, ... for the causes. `arm` counts from 0, the
        reference, and `cluster` from 0 to less than the number of subjects. `covariates`,
        `censoring` and `outcome` are subjects by features, without an intercept. The last four
        keywords become the defaults of the functions in `jaxipw.core`.

        Inside `jit`, give `n_causes`, and `n_arms` unless it is 2. Invalid values raise an
        `InputError` outside `jit`; inside it they turn the results into NaN.

        Examples:
            $cohort
            >>> cohort.n_arms, cohort.n_causes
            (2, 2)
        """
        require_float64()
        columns = Columns(time)
        time = columns.numbers("time", time, "finite and not negative", lambda t: t >= 0)
        status, n_codes = columns.codes("status", status, n_causes and n_causes + 1, "n_causes")
        arm, n_arms = columns.codes("arm", arm, n_arms, "n_arms", traced_default=2)
        entry = columns.numbers(
            "entry", entry, "from 0 to less than time", lambda e: (e >= 0) & (e < time)
        )
        estimator = Estimator.checked(model, estimand, method, truncate, n_arms=n_arms)
        weight = np.ones(len(time)) if case_weight is None else case_weight
        weight = columns.numbers("case_weight", weight, "finite and not negative", lambda w: w >= 0)
        fields: dict[str, Any] = {
            "design": columns.design(covariates),
            "known_propensity": columns.numbers(
                "known_propensity", known_propensity, "between 0 and 1", lambda p: (p > 0) & (p < 1)
            ),
            "known_weight": columns.numbers(
                "known_weights", known_weights, "finite and not negative", lambda w: w >= 0
            ),
            "cluster": None if cluster is None else columns.codes("cluster", cluster, len(time))[0],
            "censoring": columns.features("censoring", censoring),
            "outcome": columns.features("outcome", outcome),
        }
        has_cox = censoring is not None or outcome is not None
        cohort = cls(
            time=time,
            entry=entry,
            arm=arm,
            case_weight=columns.spoil_if_invalid(weight),
            timeline=build_timeline(time, status, arm, n_arms, entry, every_time=has_cox),
            n_arms=n_arms,
            n_causes=n_codes - 1,
            estimator=estimator,
            **fields,
        )
        return jax.tree.map(jax.numpy.asarray, cohort.checked().under(LATEST))

    def under(self, revision: Revision, weight_unit: float = 1.0) -> "Cohort":
        """The cohort, ready for the Cox models as that revision fits them.

        `weight_unit` is what a case weight of 1 was to the user.
        """
        marked = None
        if self.has_cox and revision.groups_censoring:
            weight = weight_unit * self.case_weight * self.has_weight.astype(float)
            marked = censored_together(self.timeline, weight)
        return replace(self, revision=revision, at_large_jump=marked)

    def checked(self) -> "Cohort":
        """The cohort itself, if its estimator can use all of it and needs nothing more."""
        check_weighting(self)
        doubly_robust = self.is_mean_of_terms
        if doubly_robust and self.outcome is None:
            raise InputError(
                'method="doubly-robust" needs outcome=, the covariates of the hazard models.'
            )
        if self.outcome is not None and not doubly_robust:
            raise InputError(
                'outcome= is used only by method="doubly-robust". Add that, or drop it.'
            )
        if self.entry is not None and (doubly_robust or self.censoring is not None):
            option = 'method="doubly-robust"' if doubly_robust else "censoring="
            raise InputError(f"entry= is not supported with {option}. Leave one of them out.")
        return self


def check_weighting(data: TreatmentData) -> None:
    """Refuse options that known scores or weights would leave without effect or meaning."""
    if data.estimates_propensity:
        return
    if data.is_mean_of_terms and data.known_weight is not None:
        raise InputError(
            'method="doubly-robust" is not supported with known_weights, whose scale and '
            "target population it cannot know. Give known_propensity or covariates."
        )
    estimator, default = data.estimator, Estimator.checked(n_arms=data.n_arms)
    limit = estimator.truncate
    known = "known_propensity" if data.known_weight is None else "known_weights"
    unused = {"propensity": type(estimator.model) is not type(default.model)}
    if data.known_weight is not None:
        unused |= {
            "known_propensity": data.known_propensity is not None,
            "estimand": estimator.estimand != default.estimand,
            "truncate": not isinstance(limit, jax.core.Tracer) and bool(limit > 0),
        }
    elif data.n_arms != 2:
        raise InputError(f"known_propensity takes two arms, not {data.n_arms}. Use known_weights.")
    for option, given in unused.items():
        if given:
            raise InputError(
                f"{option} would have no effect beside {known}. Leave one of them out."
            )
