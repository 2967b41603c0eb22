"""The tests of `fit.test`, on each data set of a study."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxipw.core import LOG_RANK, OF_CAUSES, locate
from jaxipw.inference import Variance, arm_covariance, equality, passes_at_once, wald_test
from jaxipw.pipeline import Spells, correction_of, null_covariance, response
from jaxipw.replicates import Outputs
from jaxipw.simulation._procedures import Inputs, Plan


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
        trials, outputs = self.plan.fit(key, inputs), {}
        cohort = trials["fitted"].cohort
        in_arm = (cohort.arm[None] == jnp.arange(cohort.n_arms)[:, None]) & cohort.has_weight[None]
        shortest = jnp.min(jnp.max(jnp.where(in_arm, cohort.time[None], 0), axis=1))
        horizon = jnp.where(jnp.isnan(inputs.times), shortest, inputs.times)
        quantity, end = (
            (LOG_RANK, None) if self.of == "hazard" else (OF_CAUSES["time_lost"], horizon[0])
        )
        for name in self.procedures:
            thetas, data, _, status = trial = trials.get(name, trials["fitted"])
            variance = Variance.CORRECTED if name == "corrected" else Variance.NAIVE
            correction = correction_of(thetas["propensity"], data, [variance])
            each = response(quantity, thetas, data, locate(data, horizon), variance, correction)
            estimate, covariance = arm_covariance(each, passes_at_once(data))
            outputs[name] = jnp.where(status.failed, jnp.nan, estimate[..., 0].T)
            outputs[f"{name} covariance"] = jnp.moveaxis(covariance[..., 0], -1, 0)
            spells = Spells.of(trial.weighted)
            outputs[f"{name} null"] = null_covariance(spells, trial.scores, data, end)
        return outputs | {"size": jnp.max(cohort.case_weight)[None] if end is None else horizon}

    def p_values(self, outputs: Outputs, name: str) -> Float[np.ndarray, "replicate cause"]:
        estimate, covariance, null = (outputs[name + x] for x in ("", " covariance", " null"))
        is_log_rank = self.of == "hazard"
        contrasts = equality(estimate, covariance, null, outputs["size"], sums_to_zero=is_log_rank)
        return wald_test(contrasts)[2]
