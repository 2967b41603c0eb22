"""Cox models with case weights, fitted apart in each arm.

Ties are Breslow's, but for the large jumps of censoring, which are in `_large_jumps.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import along, safe_divide
from jaxipw.core._cohort import Cohort, Cox
from jaxipw.core._counts import sum_present
from jaxipw.core._large_jumps import GroupedTimes
from jaxipw.core._running import sum_into
from jaxipw.propensity import Matrix, Status, Vector, inverse, newton

Coefficients = Float[Array, "cause arm feature"]

# Toward a root at infinity Newton's steps stay large, while they vanish near a finite one.
_RUNAWAY_STEP = 1e-2
_NO_VARIANCE = 1e-10
_LARGEST_PREDICTOR = 690.0


class CoxReport(NamedTuple):
    status: Int[Array, "cause arm"]
    suspects: Bool[Array, "cause arm feature"]  # to blame for a bad status


class CoxProblem(NamedTuple):
    """The models of some causes on a cohort's timeline, which must have a slot for every time."""

    cohort: Cohort
    features: Float[Array, "feature subject"]
    failed: Bool[Array, "cause subject"]
    last: Int[Array, " subject"]  # the last slot at risk, or the one before a large jump's
    grouped: Bool[Array, " subject"] | None = None  # who failed at a large jump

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
        if cohort.at_large_jump is None:
            return cls(cohort, features, censored[None], timeline.survived)
        grouped = censored & cohort.at_large_jump
        last = jnp.where(grouped & (timeline.exit > 0), timeline.exit - 1, timeline.survived)
        return cls(cohort, features, censored[None], last, grouped)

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
        return self.risk_of(jnp.einsum("cif,fi->ci", own, self.features))

    def risk_of(self, predictor: Float[Array, "*model subject"]) -> Float[Array, "*model subject"]:
        """It is 1 for a row without weight, whose covariates may be anything.

        Coefficients that tend to infinity could also overflow that of someone outside their fit.
        """
        counts = along(self.cohort.case_weight > 0, predictor)
        return jnp.exp(jnp.where(counts, jnp.minimum(predictor, _LARGEST_PREDICTOR), 0))

    def at(self, coefficients: Coefficients) -> Cox:
        """The coefficients with their baseline."""
        timeline, risk = self.cohort.timeline, self.relative_risk(coefficients)
        at_risk = sum_present(timeline, self.weight[None] * risk, self.last)

        def baseline(failed: Array, risk: Array, at_risk: Array) -> Float[Array, " slot"]:
            singly, large = self.split(jnp.where(failed, self.weight, 0), risk, at_risk)
            breslow = safe_divide(sum_into(len(at_risk), timeline.exit, singly), at_risk)
            return breslow if large is None else breslow + large.jumps()

        return Cox(coefficients, jax.vmap(baseline)(self.failed, risk, at_risk))

    def split(
        self, event_weight: Array, risk: Array, at_risk: Array
    ) -> tuple[Array, GroupedTimes | None]:
        """The weights of the events that Breslow's method takes, and the others' likelihood."""
        if self.grouped is None:
            return event_weight, None
        leaving = jnp.where(self.grouped, event_weight, 0)
        return event_weight - leaving, GroupedTimes(
            self.cohort.timeline.exit, leaving, risk, at_risk
        )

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
        risk = jnp.exp(predictor)
        at_risk = sum_present(timeline, self.weight * risk, self.problem.last)
        singly, large = self.problem.split(self.event_weight, risk, at_risk)
        total = singly @ (jnp.log(jnp.where(singly > 0, at_risk[timeline.exit], 1)) - predictor)
        mean = safe_divide(
            total + (0 if large is None else large.loss()), jnp.sum(self.event_weight)
        )
        # Without events the hazard is zero whatever the coefficients, which are then held at 0.
        return jnp.where(self.has_events, mean, beta @ beta / 2)

    def system(self, beta: Vector) -> tuple[Vector, Matrix]:
        score, derivative = jax.linearize(jax.grad(self.loss), beta)
        return score, jax.lax.map(derivative, jnp.eye(len(beta)), batch_size=8)


_OnOneModel = Callable[[_Likelihood, Vector], Any]


def _fit_one(likelihood: _Likelihood, start: Vector) -> tuple[Vector, CoxReport]:
    features = likelihood.problem.features
    spread = jnp.std(features, axis=1, where=(likelihood.problem.weight > 0)[None])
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
