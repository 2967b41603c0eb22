"""The first stage: from what is known of the subjects before follow-up to their weights."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxipw._util.manual import documented
from jaxipw.core._estimator import Estimator
from jaxipw.propensity import (
    TILTS,
    Equations,
    balance,
    each_subject,
    own_arm,
    own_probability,
    propensities,
)


def static(**options: Any) -> Any:
    return field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class TreatmentData:
    """Subjects with their covariates, arms and case weights. Arm 0 is the reference."""

    design: Float[Array, "feature subject"]  # the intercept first
    arm: Int[Array, " subject"]
    case_weight: Float[Array, " subject"]
    known_propensity: Float[Array, " subject *arm"] | None  # of arm 1, or of every arm
    known_weight: Float[Array, " subject"] | None
    cluster: Int[Array, " subject"] | None
    estimator: Estimator
    n_arms: int = static()
    population: Float[Array, " subject"] | None = None  # beside known weights, if it is needed

    @documented
    def with_case_weight(self, case_weight: Float[Array, " subject"]) -> Self:
        """The same subjects with other case weights. Nothing is sorted again or copied.

        A weight of 0 removes a subject, and whole numbers resample.

        Examples:
            $cohort
            >>> without_first = cohort.with_case_weight(jnp.ones(8).at[0].set(0))
            >>> print(core.cif(theta, without_first, [4.5])[1, :, 0].round(3))
            [0.    0.239]
        """
        return replace(self, case_weight=case_weight)

    @property
    def estimates_propensity(self) -> bool:
        return self.known_propensity is None and self.known_weight is None

    @property
    def is_mean_of_terms(self) -> bool:
        """Whether estimates are means of a term for each subject that allows for the models."""
        return self.estimator.method == "doubly-robust"

    @property
    def has_weight(self) -> Bool[Array, " subject"]:
        present = self.case_weight > 0
        return present if self.known_weight is None else present & (self.known_weight > 0)

    def equations(self, theta: PyTree, spare: Bool[Array, " feature"] | None = None) -> Equations:
        """The estimating equations of the propensity model, starting at `theta`."""
        model = self.estimator.running_model
        return Equations(model, theta, self.design, self.arm, self.case_weight, spare)


AnyData = TypeVar("AnyData", bound=TreatmentData)


def with_weights(data: AnyData, balancing: Any, population: Any = None) -> AnyData:
    """All that the second stage sees: nothing of the model, the estimand or the covariates."""
    return replace(
        data,
        design=data.design[:0],
        known_propensity=None,
        known_weight=balancing,
        population=population,
        estimator=Estimator.of_known_weights(data.estimator.method),
    )


def weighted_at(theta: PyTree, data: AnyData) -> AnyData:
    return with_weights(data, balancing_weight(theta, data), population_at(theta, data))


def weights(theta: PyTree, data: TreatmentData) -> Float[Array, " subject"]:
    return data.case_weight * balancing_weight(theta, data)


def known_weights(data: TreatmentData) -> Float[Array, " subject"]:
    assert data.known_weight is not None, "the second stage takes the result of `with_weights`"
    return data.case_weight * data.known_weight


def balancing_weight(theta: PyTree, data: TreatmentData) -> Float[Array, " subject"]:
    if data.known_weight is not None:
        return data.known_weight
    propensity, model = fitted_propensity(theta, data), data.estimator.running_model
    if data.known_propensity is None:  # the ATE then needs no other arm's probability
        own = each_subject(partial(own_probability, model), model, theta, data.design, data.arm)
    else:
        own = own_arm(propensity, data.arm)
    return balance(truncated(own, data), truncated(propensity, data), data.estimator.estimand)


def population_at(theta: PyTree, data: TreatmentData) -> Float[Array, " subject"] | None:
    """The tilt, plus its change from the propensity to the observed arm: for the ATT, the arm."""
    if not data.is_mean_of_terms:
        return None
    propensity = truncated(fitted_propensity(theta, data), data)
    residual = jax.nn.one_hot(data.arm, data.n_arms) - propensity
    tilt, change = jax.jvp(TILTS[data.estimator.estimand], (propensity,), (residual,))
    return tilt + change


def fitted_propensity(theta: PyTree, data: TreatmentData) -> Float[Array, "subject arm"]:
    if (known := data.known_propensity) is not None:
        return known if known.ndim == 2 else jnp.stack([1 - known, known], axis=1)
    return propensities(data.estimator.running_model, theta, data.design)


def truncated(propensity: Array, data: TreatmentData) -> Array:
    return jnp.clip(propensity, data.estimator.truncate, 1 - data.estimator.truncate)
