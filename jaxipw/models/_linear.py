"""Built-in models in which the covariates act through the linear predictor `x @ theta`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxipw._backend import combine
from jaxipw._util.errors import InputError, between
from jaxipw._util.manual import documented
from jaxipw.models._propensity import (
    TILTS,
    PropensityModel,
    TreatmentModel,
    balance,
    is_built_in,
    minimises_loss,
    named,
    own_arm,
)

# With more than two arms, a column for each arm but the reference.
Coefficients = Float[Array, "feature *arm"]
Features = Float[Array, "feature subject"]
Row = Float[Array, " feature"]

ROUNDED_TOTAL = 1e-6  # how far from 1 a subject's probabilities may sum
_NORMAL_TAIL = -35.0  # the normal distribution function underflows near -38


# A Newton fit uses only the derivatives of these log distribution functions. JAX's own rules go
# through the logarithm, which in float64 costs 5 to 25 times as much as the rest of the step.
@jax.custom_jvp
def log_sigmoid(z: Array) -> Array:
    return jnp.minimum(z, 0) - jnp.log1p(jnp.exp(-jnp.abs(z)))


log_sigmoid.defjvps(lambda tangent, _, z: tangent * jax.lax.logistic(-z))


def normal_cdf(z: Array) -> Array:
    return 0.5 * jax.lax.erfc(-z * math.sqrt(0.5))


@jax.custom_jvp
def log_normal_cdf(z: Array) -> Array:
    return jax.scipy.special.log_ndtr(z)


@jax.custom_jvp
def _inverse_mills(z: Array) -> Array:
    inside = jnp.maximum(z, _NORMAL_TAIL)
    ratio = jnp.exp(-0.5 * inside**2) / (math.sqrt(2 * math.pi) * normal_cdf(inside))
    return jnp.where(z > _NORMAL_TAIL, ratio, -z - 1 / jnp.minimum(z, _NORMAL_TAIL))


log_normal_cdf.defjvps(lambda tangent, _, z: tangent * _inverse_mills(z))
_inverse_mills.defjvps(lambda tangent, ratio, z: -tangent * ratio * (z + ratio))


class Linear:
    """Marks a model whose equations are the row `x` times a function of `x @ theta`."""


class LinearModel(Linear, PropensityModel):
    """A symmetric link for two arms, and the multinomial logit for more."""

    _cdf: ClassVar[Any] = staticmethod(jax.lax.logistic)
    _log_cdf: ClassVar[Any] = staticmethod(log_sigmoid)

    def init(self, n_features: int, n_arms: int) -> Coefficients:
        return jnp.zeros(n_features if n_arms == 2 else (n_features, n_arms - 1))

    def log_prob(self, theta: Coefficients, x: Row) -> Float[Array, " arm"]:
        predictor = self._predictor(theta, x)
        if predictor.ndim:
            return jax.nn.log_softmax(jnp.append(0.0, predictor))
        return self._log_cdf(jnp.stack([-predictor, predictor]))

    def loss(self, theta: Coefficients, x: Row, arm: Int[Array, ""]) -> Float[Array, ""]:
        if theta.ndim > 1 or not is_built_in(self):
            return super().loss(theta, x, arm)
        return -self._log_cdf((2 * arm - 1) * self._predictor(theta, x))

    def _prob(self, theta: Coefficients, x: Row) -> Float[Array, " arm"]:
        """`exp(log_prob)`, without the logarithm."""
        predictor = self._predictor(theta, x)
        if predictor.ndim:
            return jax.nn.softmax(jnp.append(0.0, predictor))
        return self._cdf(jnp.array([-1.0, 1.0]) * predictor)

    def _predictor(self, theta: Coefficients, x: Row) -> Float[Array, "*arm"]:
        return combine(theta.T, x)


@named("logistic")
@documented
class Logistic(LinearModel):
    """Logistic regression; with more than two arms, multinomial against the reference.

    Examples:
        $data
        >>> model = jaxipw.propensity.Logistic()
        >>> fit = jaxipw.fit(data, **roles, covariates="age + nodes", propensity=model)
        >>> fit.balance()["smd_after"].abs().round(2).tolist()
        [0.16, 0.0]
    """


@named("probit")
@documented
class Probit(LinearModel):
    """Probit regression, for two arms.

    Examples:
        $data
        >>> model = jaxipw.propensity.Probit()
        >>> fit = jaxipw.fit(data, **roles, covariates="age + nodes", propensity=model)
        >>> fit.balance()["smd_after"].abs().round(2).tolist()
        [0.12, 0.01]
    """

    _cdf: ClassVar = staticmethod(normal_cdf)
    _log_cdf: ClassVar = staticmethod(log_normal_cdf)

    def init(self, n_features: int, n_arms: int) -> Coefficients:
        if n_arms != 2:
            raise InputError(
                f"The probit model takes two arms, not {n_arms}. "
                'Use propensity="logistic", which is multinomial for more.'
            )
        return super().init(n_features, n_arms)


@named("constant")
@documented
class Constant(LinearModel):
    """The same probabilities for everyone, which gives the unadjusted curves.

    Examples:
        $data
        >>> model = jaxipw.propensity.Constant()
        >>> fit = jaxipw.fit(data, **roles, covariates="age + nodes", propensity=model)
        >>> fit.balance()["smd_after"].abs().round(2).tolist()
        [0.72, 0.13]
    """

    def init(self, n_features: int, n_arms: int) -> Coefficients:
        return super().init(1, n_arms)

    def _predictor(self, theta: Coefficients, x: Row) -> Float[Array, "*arm"]:
        return theta[0] * x[0]


@dataclass(frozen=True)
@documented
class Ridge(LinearModel):
    """Logistic regression with `penalty / 2` times the squared slopes added to the mean loss.

    The covariates are standardised first, so the penalty does not depend on their units.

    Examples:
        $data
        >>> model = jaxipw.propensity.Ridge(penalty=0.05)
        >>> fit = jaxipw.fit(data, **roles, covariates="age + nodes", propensity=model)
        >>> fit.balance()["smd_after"].abs().round(2).tolist()
        [0.31, 0.03]
    """

    penalty: float = 0.01

    def __post_init__(self) -> None:
        object.__setattr__(self, "penalty", traceable_between("penalty", self.penalty, 0, math.inf))

    def loss(self, theta: Coefficients, x: Row, arm: Int[Array, ""]) -> Float[Array, ""]:
        return super().loss(theta, x, arm) + self.penalty / 2 * jnp.sum(theta[1:] ** 2)


@named("cbps")
@dataclass(frozen=True)
@documented
class CovariateBalancing(LinearModel):
    """The logistic model whose weights make every arm's covariate totals equal (just identified).

    It balances for the estimand of the fit, which `estimand` need not repeat.

    Examples:
        $data
        >>> model = jaxipw.propensity.CovariateBalancing()
        >>> fit = jaxipw.fit(data, **roles, covariates="age + nodes", propensity=model)
        >>> fit.balance()["smd_after"].abs().round(2).tolist()
        [0.0, 0.0]
    """

    estimand: str | None = None

    def __post_init__(self) -> None:
        if self.estimand is not None and self.estimand not in TILTS:
            raise InputError(f"estimand must be one of {list(TILTS)}, not {self.estimand!r}.")

    def estimating_function(self, theta: Coefficients, x: Row, arm: Int[Array, ""]) -> Coefficients:
        propensity = probabilities(self, theta, x)
        weight = balance(own_arm(propensity, arm), propensity, TILTS[self.estimand or "ate"])
        sign = (arm == 0) * 1.0 - (arm == jnp.arange(1, len(propensity)))
        return jnp.outer(x, weight * sign).reshape(theta.shape)


def probabilities(model: PropensityModel, theta: Array, x: Row) -> Float[Array, " arm"]:
    """One subject's propensity scores under any model."""
    if isinstance(model, LinearModel) and is_built_in(model):
        return model._prob(theta, x)
    return jnp.exp(model.log_prob(theta, x))


def own_probability(model: PropensityModel, theta: Array, x: Row, arm: Int[Array, ""]) -> Array:
    """One subject's probability of the arm they were in. NaN if those of all do not sum to 1."""
    if isinstance(model, LinearModel) and is_built_in(model) and theta.ndim == 1:
        return model._cdf((2 * arm - 1) * model._predictor(theta, x))
    every = probabilities(model, theta, x)
    return jnp.where(jnp.abs(jnp.sum(every) - 1) > ROUNDED_TOTAL, jnp.nan, own_arm(every, arm))


def linear_predictor(theta: Coefficients, design: Features) -> Float[Array, "arm subject"]:
    """For each column of theta: in a propensity model, each arm but the reference."""
    return combine(theta.reshape(len(theta), -1).T, design[: len(theta)])


def each_subject(
    function: Callable[..., Any],
    model: TreatmentModel,
    theta: PyTree,
    design: Features,
    *rest: Array,
) -> Any:
    """`function(theta, x, *rest)` for every subject, on the last axis.

    A built-in linear model is shown each subject's predictor as the only coefficient, of an
    intercept. One matrix product then stands for the subjects' own, and nothing is transposed.
    """
    if not is_built_in_linear(model):
        return jax.vmap(partial(function, theta), -1, -1)(design, *rest)
    needed = 1 if isinstance(model, Constant) else len(design)
    if jnp.shape(theta)[:1] != (needed,):
        raise InputError(
            f"theta has shape {jnp.shape(theta)}, but {model!r} needs {needed} coefficients on "
            "these data, the intercept first."
        )
    as_intercept = linear_predictor(theta, design).reshape(1, *theta.shape[1:], -1)
    return jax.vmap(lambda own, *rest: function(own, jnp.ones(1), *rest), -1, -1)(
        as_intercept, *rest
    )


def propensities(
    model: PropensityModel, theta: PyTree, design: Features
) -> Float[Array, "subject arm"]:
    return each_subject(partial(probabilities, model), model, theta, design).T


def is_built_in_linear(model: TreatmentModel) -> bool:
    return isinstance(model, Linear) and is_built_in(model)


def is_convex(model: TreatmentModel) -> bool:
    """Whether it is known to minimise a convex loss."""
    return is_built_in_linear(model) and minimises_loss(model)


def is_unpenalised_linear(model: TreatmentModel) -> bool:
    """Whether theta enters the fit through the linear predictor alone."""
    return is_built_in_linear(model) and not isinstance(model, Ridge)


def ridge_penalties(
    model: TreatmentModel, theta: Coefficients, spare: Bool[Array, " feature"] | None
) -> Float[Array, " parameter"] | None:
    """The second derivative of a linear model's penalty in each parameter, if there is one."""
    by_feature = None if spare is None else 1.0 * spare
    if type(model) is Ridge:
        slopes = model.penalty * (jnp.arange(len(theta)) > 0)
        by_feature = slopes if by_feature is None else by_feature + slopes
    return None if by_feature is None else jnp.repeat(by_feature, jnp.size(theta) // len(theta))


def is_plain_likelihood(model: TreatmentModel) -> bool:
    return type(model) in (Logistic, Probit, Constant)


def traceable_between(name: str, value: Any, low: float, high: float) -> Any:
    """A setting that a user may differentiate or batch. Traced, it is NaN if it is out of range."""
    if isinstance(value, jax.core.Tracer):
        return jnp.where((low <= value) & (value < high), value, jnp.nan)
    number = value.item() if isinstance(value, jax.Array | np.ndarray) and not value.ndim else value
    if high < math.inf:
        return between(name, number, low, high)
    if not isinstance(number, Real) or isinstance(number, bool) or not low < float(number) < high:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return number
