"""Cox models with Breslow's ties and case weights, fitted apart in each arm."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import safe_divide
from jaxipw.core._cohort import Cohort, Cox
from jaxipw.core._counts import sum_present
from jaxipw.core._running import sum_into
from jaxipw.propensity import Matrix, Status, Vector, inverse, newton

Coefficients = Float[Array, "cause arm feature"]

# Toward a root at infinity Newton's steps stay large, while they vanish near a finite one.
_RUNAWAY_STEP = 1e-2
_NO_VARIANCE = 1e-10
_LARGEST_PREDICTOR = 690.0


def finite_exp(predictor: Array) -> Array:
    """Coefficients that tend to infinity can overflow the risk of someone outside their fit."""
    return jnp.exp(jnp.minimum(predictor, _LARGEST_PREDICTOR))


class CoxReport(NamedTuple):
    status: Int[Array, "cause arm"]
    suspects: Bool[Array, "cause arm feature"]  # to blame for a bad status


class CoxProblem(NamedTuple):
    """The models of some causes on a cohort's timeline, which must have a slot for every time."""

    cohort: Cohort
    features: Float[Array, "feature subject"]
    failed: Bool[Array, "cause subject"]
    last: Int[Array, " subject"]  # the last slot at risk

    @classmethod
    def of_censoring(cls, cohort: Cohort) -> "CoxProblem":
        """At a tie events come first, so whoever has one is no longer at risk of censoring.

        A common end of study censors all who are left in an arm, whatever their covariates. They
        are at risk until then, but it is no event of this model.
        """
        timeline, censored = cohort.timeline, cohort.timeline.status == 0
        features = cohort.design[:0] if cohort.censoring is None else cohort.censoring
        if cohort.revision.allows_common_end:
            in_arm = cohort.arm[None] == jnp.arange(cohort.n_arms)[:, None]
            last = jnp.max(jnp.where(in_arm & cohort.has_weight[None], timeline.exit[None], 0), 1)
            censored &= timeline.exit != last[cohort.arm]
        return cls(cohort, features, censored[None], timeline.survived)

    @classmethod
    def of_outcome(cls, cohort: Cohort) -> "CoxProblem":
        assert cohort.outcome is not None
        failed = cohort.timeline.status[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
        return cls(cohort, cohort.outcome, failed, cohort.timeline.exit)

    @property
    def weight(self) -> Float[Array, " subject"]:
        """The case weights, but for those who have a known weight of 0 and so count nowhere."""
        known = self.cohort.known_weight
        return self.cohort.case_weight if known is None else self.cohort.case_weight * (known > 0)

    def fit(self, start: Coefficients | None = None) -> tuple[Cox, CoxReport]:
        shape = len(self.failed), self.cohort.n_arms, len(self.features)
        start = jnp.zeros(shape) if start is None else start
        if not len(self.features):
            return self.at(start), CoxReport(jnp.zeros(shape[:2], int), jnp.zeros(shape, bool))
        coefficients, report = self._for_each_model(_fit_one, start)
        return self.at(coefficients), report

    def step_from(self, cox: Cox) -> Cox:
        """One Newton step from a root. Its derivative in the case weights is that of the root."""
        if not len(self.features):
            return self.at(cox.coefficients)
        return self.at(self._for_each_model(_step_one, cox.coefficients))

    def relative_risk(self, coefficients: Coefficients) -> Float[Array, "cause subject"]:
        """Of each subject, in the arm they were in."""
        own = coefficients[:, self.cohort.arm]
        return finite_exp(jnp.einsum("cif,fi->ci", own, self.features))

    def at(self, coefficients: Coefficients) -> Cox:
        """The coefficients with their Breslow baseline."""
        timeline, weight = self.cohort.timeline, self.weight[None]
        events = sum_into(len(timeline.time), timeline.exit, weight * self.failed)
        at_risk = sum_present(timeline, weight * self.relative_risk(coefficients), self.last)
        return Cox(coefficients, safe_divide(events, at_risk))

    def _for_each_model(self, function: "_OnOneModel", coefficients: Coefficients) -> Any:
        def one(failed: Array, arm: Array, beta: Vector) -> Any:
            weight = jnp.where(self.cohort.arm == arm, self.weight, 0)
            return function(_Likelihood(self, weight, weight * failed), beta)

        each_arm = jax.vmap(one, (None, 0, 0))
        return jax.vmap(each_arm, (0, None, 0))(
            self.failed, jnp.arange(self.cohort.n_arms), coefficients
        )


class _Likelihood(NamedTuple):
    """The partial likelihood of one cause in one arm, per event."""

    problem: CoxProblem
    weight: Float[Array, " subject"]
    event_weight: Float[Array, " subject"]

    @property
    def has_events(self) -> Bool[Array, ""]:
        return jnp.any(self.event_weight > 0)

    def loss(self, beta: Vector) -> Float[Array, ""]:
        timeline = self.problem.cohort.timeline
        predictor = jnp.where(self.weight > 0, beta @ self.problem.features, 0)
        at_risk = sum_present(timeline, self.weight * jnp.exp(predictor), self.problem.last)
        own = jnp.log(jnp.where(self.event_weight > 0, at_risk[timeline.exit], 1))
        mean = safe_divide(self.event_weight, jnp.sum(self.event_weight)) @ (own - predictor)
        # Without events the hazard is zero whatever the coefficients, which are then held at 0.
        return jnp.where(self.has_events, mean, beta @ beta / 2)

    def system(self, beta: Vector) -> tuple[Vector, Matrix]:
        score, derivative = jax.linearize(jax.grad(self.loss), beta)
        return score, jax.lax.map(derivative, jnp.eye(len(beta)), batch_size=8)


_OnOneModel = Callable[[_Likelihood, Vector], Any]


def _fit_one(likelihood: _Likelihood, start: Vector) -> tuple[Vector, CoxReport]:
    features = likelihood.problem.features
    spread = jnp.std(features, axis=1)
    in_arm = jnp.atleast_2d(
        jnp.cov(features / spread[:, None], aweights=likelihood.weight, bias=True)
    )
    # The inverse of a nearly singular covariance is large, and large just where it is to blame.
    ridge = _NO_VARIANCE / 100 * jnp.eye(len(start))
    inflation = jnp.abs(jnp.diagonal(inverse(jnp.nan_to_num(in_arm) + ridge)))
    singular = likelihood.has_events & (jnp.sum(inflation) * _NO_VARIANCE > 1)

    root = newton(likelihood.system, start)
    runaway = jnp.abs(jnp.where(root.converged, root.last_step, root.value)) * spread
    status = jnp.select(
        [singular, ~root.converged, jnp.max(runaway) > _RUNAWAY_STEP],
        [Status.SINGULAR, Status.NOT_CONVERGED, Status.BOUNDARY],
        Status.CONVERGED,
    )
    blame = jnp.nan_to_num(jnp.where(singular, jnp.sqrt(inflation), runaway))
    return root.value, CoxReport(status, blame >= jnp.max(blame) / 10)


def _step_one(likelihood: _Likelihood, beta: Vector) -> Vector:
    _, information = jax.lax.stop_gradient(likelihood).system(beta)
    return beta - inverse(information) @ jax.grad(likelihood.loss)(beta)
