"""The tests of `fit.test`, on each data set of a study."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxipw._backend import safe_divide
from jaxipw.core import (
    LOG_RANK,
    OF_CAUSES,
    Cohort,
    build_timeline,
    count,
    fit_models,
    locate,
    weighted_at,
    weights,
)
from jaxipw.inference import (
    FEW_EVENTS,
    OfQuantity,
    UnderNull,
    arm_covariance,
    equality,
    of_log_rank,
    of_time_lost,
    passes_at_once,
    wald_test,
)
from jaxipw.replicates import Outputs
from jaxipw.simulation._evidence import excess_of
from jaxipw.simulation._procedures import Inputs, Plan, correction_of


def why_untestable(plan: Plan, of: str) -> str | None:
    if plan.own:
        return "a user's estimator has no test"
    if of == "hazard" and (plan.censoring is not None or plan.outcome is not None):
        return "the log-rank test takes no censoring or hazard model"
    return None


@dataclass(frozen=True)
class Tests:
    """The one time of its `Inputs` is the horizon, or NaN for the end of the shortest follow-up."""

    plan: Plan
    of: str

    is_long = True

    @property
    def procedures(self) -> list[str]:
        tested: list[str] = [
            x for x in ("oracle", "naive", "corrected") if x in self.plan.procedures
        ]
        return tested or ["corrected"]

    def __call__(self, key: PRNGKeyArray, inputs: Inputs) -> dict[str, Array]:
        data, cohort = self.plan.draw(key, inputs)
        in_arm = (cohort.arm[None] == jnp.arange(cohort.n_arms)[:, None]) & cohort.has_weight[None]
        shortest = jnp.min(jnp.max(jnp.where(in_arm, cohort.time[None], 0), axis=1))
        horizon = jnp.where(jnp.isnan(inputs.times), shortest, inputs.times)
        quantity = LOG_RANK if self.of == "hazard" else OF_CAUSES["time_lost"]
        estimated, outputs = fit_models(cohort), {}
        for name in self.procedures:
            known = replace(estimated[1], known_propensity=data.propensity)
            theta, fitted, outcome = fit_models(known) if name == "oracle" else estimated
            parts = weighted_at(theta, fitted), correction_of(theta, fitted, [name])
            response = OfQuantity(quantity, *parts, name == "corrected", locate(fitted, horizon))
            estimate, covariance = arm_covariance(response, passes_at_once(fitted))
            outputs[name] = jnp.where(outcome.failed, jnp.nan, estimate[..., 0].T)
            outputs[f"{name} covariance"] = jnp.moveaxis(covariance[..., 0], -1, 0)
            outputs[f"{name} null"] = self._under_null(theta, fitted, in_arm, horizon[0])
        return outputs | {
            "size": horizon if self.of == "cif" else jnp.max(cohort.case_weight)[None]
        }

    def p_values(self, outputs: Outputs, name: str) -> Float[np.ndarray, "replicate cause"]:
        estimate, covariance, null = (outputs[name + x] for x in ("", " covariance", " null"))
        is_log_rank = self.of == "hazard"
        contrasts = equality(estimate, covariance, null, outputs["size"], sums_to_zero=is_log_rank)
        return wald_test(contrasts)[2]

    def _under_null(
        self, theta: PyTree, cohort: Cohort, in_arm: Array, horizon: Array
    ) -> Float[Array, "cause arm arm"]:
        """What `arms_under_null` gives for a fit, in a form that compiles."""
        status = cohort.timeline.status
        if self.of == "cif":
            status = jnp.where(cohort.time <= horizon, status, 0)
        timeline = build_timeline(cohort.time, status, 0 * cohort.arm, 1, cohort.entry)
        weight = jnp.where(in_arm, weights(theta, cohort)[None], 0)

        def counted(weight: Array) -> tuple[Array, Array]:
            counts = count(timeline, weight, cohort.n_causes)
            return counts.events, counts.at_risk

        (events, at_risk), (_, squares) = (jax.vmap(counted)(weight**k) for k in (1, 2))
        worth = jnp.sum(weight, axis=1) / jnp.sum(weight**2, axis=1)
        hazard = safe_divide(jnp.tensordot(worth, events, 1), (worth @ at_risk)[None])
        time, any_hazard = jnp.maximum(timeline.time, 0), jnp.sum(hazard, axis=0)

        def of_cause(cause: Array, hazard: Array, excess: Array) -> Float[Array, "arm arm"]:
            pooled = UnderNull(time, hazard, any_hazard, at_risk, squares * excess[:, None])
            null = of_log_rank(pooled) if self.of == "hazard" else of_time_lost(pooled, horizon)
            fewest = jnp.min(jnp.sum(in_arm & (status == cause)[None], axis=1))
            return jnp.where(fewest < FEW_EVENTS, null, 0)

        excess = excess_of(LOG_RANK, theta, cohort).T
        return jax.vmap(of_cause)(jnp.arange(1, cohort.n_causes + 1), hazard, excess)
