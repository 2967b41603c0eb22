"""Cox models with case weights, fitted apart for each cause in each arm.

A subject of relative risk r stays through a jump a of the baseline with probability exp(-a r).
Breslow's estimate of a, which is used for ties, is right only if few leave: where 80% do, it says
that 45% stay. So at a large jump, as at a yearly visit, the likelihood is that of grouped times
(Prentice and Gloeckler),

    minus log likelihood = a * staying - sum over those who leave of w log(1 - exp(-a r)),

where `staying` is the sum of w r over the others at risk. Without covariates, its minimum makes
exp(-a) the share that stays, which is the product limit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxipw._backend import along, safe_divide
from jaxipw.models._contract import Solution, Status, differentiable_root
from jaxipw.models._propensity import own_arm
from jaxipw.models._solvers import Matrix, Vector, inverse, newton

Coefficients = Float[Array, "cause arm feature"]
_Search = tuple[Array, Array, Array]  # the steps taken, and the last two values

# Toward a root at infinity Newton's steps stay large, while they vanish near a finite one.
_RUNAWAY_STEP = 1e-2
_NO_VARIANCE = 1e-10
_LARGEST_PREDICTOR = 690.0
_SETTLED, _MOST_STEPS = 1e-9, 200  # for the size of a large jump


class Slots(Protocol):
    """What the models need of a timeline. It must have a slot for every time."""

    @property
    def exit(self) -> Int[Array, " row"]: ...

    def sum_at_exit(self, values: Float[Array, "... row"]) -> Float[Array, "... slot"]: ...

    def sum_present(
        self, values: Float[Array, "... row"], last: Any
    ) -> Float[Array, "... slot"]: ...


class Hazard(NamedTuple):
    coefficients: Coefficients
    baseline: Float[Array, "cause slot"]  # its jumps


@dataclass(frozen=True, eq=False)
class CoxModel:
    """The `Model` whose factor is a `Hazard`, by which a row's weight changes over time."""

    timeline: Slots
    features: Float[Array, "feature row"]
    arm: Int[Array, " row"]
    n_arms: int
    weight: Float[Array, " row"]
    failed: Bool[Array, "cause row"]
    last: Int[Array, " row"]  # the last slot at risk, or the one before a large jump's
    grouped: Bool[Array, " row"] | None = None  # who failed at a large jump

    independent_axes = 2

    def solve(self, start: Coefficients | None = None) -> Solution:
        shape = len(self.failed), self.n_arms, len(self.features)
        start = jnp.zeros(shape) if start is None else start
        if not len(self.features):
            return Solution(start, jnp.zeros(shape[:2], int), jnp.zeros(shape, bool))
        return self._for_each_model(_fit_one, start)

    def equations(self, theta: Coefficients) -> Coefficients:
        return self._for_each_model(_Likelihood.score, theta)

    def factor(self, theta: Coefficients) -> Hazard:
        def baseline(failed: Array, risk: Array) -> Float[Array, " slot"]:
            likelihood = _Likelihood(self, self.weight, jnp.where(failed, self.weight, 0))
            return likelihood.baseline(risk)

        return Hazard(theta, jax.vmap(baseline)(self.failed, self.own_risk(theta)))

    def own_risk(self, theta: Coefficients) -> Float[Array, "cause row"]:
        """Each row's relative risk in the arm that it is in."""
        return self._risk(own_arm((theta @ self.features).swapaxes(1, 2), self.arm[None]))

    def risk_in_each_arm(self, theta: Coefficients) -> Float[Array, "cause arm row"]:
        return self._risk(theta @ self.features)

    def _risk(self, predictor: Float[Array, "*model row"]) -> Float[Array, "*model row"]:
        """It is 1 for a row without weight, whose covariates may be anything.

        Coefficients that tend to infinity could also overflow that of someone outside their fit.
        """
        counts = along(self.weight > 0, predictor)
        return jnp.exp(jnp.where(counts, jnp.minimum(predictor, _LARGEST_PREDICTOR), 0))

    def _for_each_model(self, function: Callable[[Any, Vector], Any], theta: Coefficients) -> Any:
        def one(failed: Array, arm: Array, beta: Vector) -> Any:
            weight = jnp.where(self.arm == arm, self.weight, 0)
            return function(_Likelihood(self, weight, weight * failed), beta)

        each_arm = jax.vmap(one, (None, 0, 0))
        return jax.vmap(each_arm, (0, None, 0))(self.failed, jnp.arange(self.n_arms), theta)


class _Likelihood(NamedTuple):
    """Of one cause, among the rows that have weight here."""

    model: CoxModel
    weight: Float[Array, " row"]
    event_weight: Float[Array, " row"]

    @property
    def has_events(self) -> Bool[Array, ""]:
        return jnp.any(self.event_weight > 0)

    def baseline(self, risk: Float[Array, " row"]) -> Float[Array, " slot"]:
        singly = self.model.timeline.sum_at_exit(self.event_weight - self._leaving)
        return safe_divide(singly, self._at_risk(risk)) + self._large_jumps(risk)

    def score(self, beta: Vector) -> Vector:
        """The large jumps minimise the loss, so its slope may be taken with them held."""
        return jax.grad(self._loss)(beta, self._large_jumps(jnp.exp(self._predictor(beta))))

    def system(self, beta: Vector) -> tuple[Vector, Matrix]:
        score, derivative = jax.linearize(self.score, beta)
        return score, jax.lax.map(derivative, jnp.eye(len(beta)), batch_size=8)

    def _loss(self, beta: Vector, jumps: Any) -> Float[Array, ""]:
        """Minus the partial log likelihood, per event."""
        predictor, singly = self._predictor(beta), self.event_weight - self._leaving
        risk = jnp.exp(predictor)
        at_risk = self._at_risk(risk)
        own = jnp.where(singly > 0, at_risk[self.model.timeline.exit], 1)
        total = singly @ (jnp.log(own) - predictor)
        if self.model.grouped is not None:
            chance_of_leaving = -jnp.expm1(-self._exposure(jumps, risk))
            total += jumps @ at_risk - self._leaving @ jnp.log(chance_of_leaving)
        # Without events the hazard is zero whatever the coefficients, which are then held at 0.
        mean = safe_divide(total, jnp.sum(self.event_weight))
        return jnp.where(self.has_events, mean, beta @ beta / 2)

    def _large_jumps(self, risk: Float[Array, " row"]) -> Any:
        """By slot, and 0 at the others. Newton's steps rise to them from Breslow's values."""
        if self.model.grouped is None:
            return 0.0
        timeline, staying = self.model.timeline, self._at_risk(risk)
        risk = jnp.where(self._leaving > 0, risk, 0)
        terms = self._leaving, risk, staying

        def score(jumps: Array, leaving: Array, risk: Array, staying: Array) -> Array:
            """Times the jump, which makes it convex."""
            exposure = self._exposure(jumps, risk)
            odds_of_staying = jnp.exp(-exposure) / -jnp.expm1(-exposure)
            return timeline.sum_at_exit(leaving * exposure * odds_of_staying) - jumps * staying

        leaving, *_ = fixed = jax.lax.stop_gradient(terms)

        def is_moving(search: _Search) -> Bool[Array, ""]:
            steps, before, jumps = search
            return (steps < _MOST_STEPS) & jnp.any(jumps - before > _SETTLED * jumps)

        def step(search: _Search) -> _Search:
            steps, _, jumps = search
            value, slope = jax.jvp(lambda x: score(x, *fixed), (jumps,), (jnp.ones_like(jumps),))
            return steps + 1, jumps, jumps - safe_divide(value, slope)

        at_risk = fixed[2] + timeline.sum_at_exit(leaving * fixed[1])
        breslow = safe_divide(timeline.sum_at_exit(leaving), at_risk)
        *_, root = jax.lax.while_loop(is_moving, step, (jnp.array(0), 0 * breslow, breslow))
        return differentiable_root(lambda jumps: score(jumps, *terms), root, independent_axes=1)

    @property
    def _leaving(self) -> Any:
        """The weight of those who fail at a large jump."""
        grouped = self.model.grouped
        return 0.0 if grouped is None else jnp.where(grouped, self.event_weight, 0)

    def _exposure(self, jumps: Float[Array, " slot"], risk: Array) -> Float[Array, " row"]:
        return jnp.clip(jumps[self.model.timeline.exit] * risk, 1e-50, 700)

    def _at_risk(self, risk: Float[Array, " row"]) -> Float[Array, " slot"]:
        return self.model.timeline.sum_present(self.weight * risk, self.model.last)

    def _predictor(self, beta: Vector) -> Float[Array, " row"]:
        return jnp.where(self.weight > 0, beta @ self.model.features, 0)


def _fit_one(likelihood: _Likelihood, start: Vector) -> Solution:
    features = likelihood.model.features
    spread = jnp.std(features, axis=1, where=(likelihood.model.weight > 0)[None])
    in_arm = jnp.atleast_2d(
        jnp.cov(features / spread[:, None], aweights=likelihood.weight, bias=True)
    )
    # The inverse of a nearly singular covariance is large, and large just where it is to blame.
    ridge = _NO_VARIANCE / 100 * jnp.eye(len(start))
    inflation = jnp.abs(jnp.diagonal(inverse(jnp.nan_to_num(in_arm) + ridge, is_definite=True)))
    singular = likelihood.has_events & (jnp.sum(inflation) * _NO_VARIANCE > 1)

    root = newton(likelihood.system, start, is_convex=True)
    runaway = jnp.abs(jnp.where(root.converged, root.last_step, root.value)) * spread
    status = jnp.select(
        [singular, ~root.converged, jnp.max(runaway) > _RUNAWAY_STEP],
        [Status.SINGULAR, Status.NOT_CONVERGED, Status.BOUNDARY],
        Status.CONVERGED,
    )
    blame = jnp.nan_to_num(jnp.where(singular, jnp.sqrt(inflation), runaway))
    return Solution(root.value, status, blame >= jnp.max(blame) / 10)
