"""What a model of treatment must provide, and the populations that it can weight toward."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxipw._backend import attributes, namespace

TILTS: dict[str, Callable[[Float[Any, "*subject arm"]], Float[Any, "*subject"]]] = {
    "ate": lambda propensity: namespace(propensity).ones_like(propensity[..., 0]),
    "att": lambda propensity: propensity[..., 1],
    "atc": lambda propensity: propensity[..., 0],
    "overlap": lambda propensity: 1 / (1 / propensity).sum(axis=-1),
    "matching": lambda propensity: propensity.min(axis=-1),
}
BY_ARM = "ate", "att", "atc"  # the populations that can be told without scores
TARGET = "target"  # as an estimand: a population from outside the study
IN_TARGET = -1  # the arm of that population's rows, as a model that balances to them sees it

# Keeps 1 / e and its derivative finite for a row of weight zero, wherever that row lies.
_SMALLEST_PROPENSITY = 1e-100


NAMED: dict[str, type["TreatmentModel"]] = {}
Kind = TypeVar("Kind", bound=type["TreatmentModel"])


class TreatmentModel(ABC):
    """Equations for one subject, whose weighted mean the parameters make 0."""

    @abstractmethod
    def init(self, n_features: int, n_arms: int) -> PyTree:
        """Starting parameters: any pytree of float arrays."""

    @abstractmethod
    def loss(
        self, theta: PyTree, x: Float[Array, " feature"], arm: Int[Array, ""]
    ) -> Float[Array, ""]:
        """One subject's loss."""

    def estimating_function(
        self, theta: PyTree, x: Float[Array, " feature"], arm: Int[Array, ""]
    ) -> PyTree:
        """One value for each parameter. The fit makes its weighted mean zero."""
        return jax.grad(self.loss)(theta, x, arm)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in attributes(self).items())
        return f"{type(self).__name__}({settings})"


class PropensityModel(TreatmentModel):
    """The probability of each arm, given one subject's covariates.

    Write `init` and `log_prob`, and the model is fitted by maximum likelihood. To fit it another
    way, also write `loss` or `estimating_function`. Every derivative comes from autodiff.

    `x` is one subject's row of the design in the data's own units, intercept first. Arm 0 is the
    reference.

    Examples:
        >>> import jax.numpy as jnp, jaxipw
        >>> class Cloglog(jaxipw.PropensityModel):
        ...     def init(self, n_features, n_arms):
        ...         return jnp.zeros(n_features)
        ...     def log_prob(self, theta, x):
        ...         rate = jnp.exp(theta @ x)
        ...         return jnp.stack([-rate, jnp.log(-jnp.expm1(-rate))])
        >>> jaxipw.propensity.check(Cloglog())
    """

    @abstractmethod
    def log_prob(self, theta: PyTree, x: Float[Array, " feature"]) -> Float[Array, " arm"]:
        """The log probability of each arm."""

    def loss(
        self, theta: PyTree, x: Float[Array, " feature"], arm: Int[Array, ""]
    ) -> Float[Array, ""]:
        """One subject's loss. The fit minimises its weighted mean."""
        return -own_arm(self.log_prob(theta, x), arm)


class WeightModel(TreatmentModel):
    """Balancing weights that are found directly, with no probabilities behind them.

    Write `init`, `log_weight`, and either `loss` or `estimating_function`. Every derivative comes
    from autodiff. Give an instance as `propensity=`.

    `x` is one subject's row of the design in the data's own units, intercept first. Arm 0 is the
    reference.

    Examples:
        >>> import jax.numpy as jnp, jaxipw
        >>> class Raking(jaxipw.WeightModel):
        ...     def init(self, n_features, n_arms):
        ...         return jnp.zeros((n_arms, n_features))
        ...     def log_weight(self, theta, x, arm):
        ...         return theta[arm] @ x
        ...     def loss(self, theta, x, arm):
        ...         return jnp.exp(theta[arm] @ x) - jnp.sum(theta @ x)
        >>> jaxipw.propensity.check(Raking())
    """

    @abstractmethod
    def log_weight(
        self, theta: PyTree, x: Float[Array, " feature"], arm: Int[Array, ""]
    ) -> Float[Array, ""]:
        """Of one subject. Each arm's weights should add up to the size of the target population."""

    def loss(
        self, theta: PyTree, x: Float[Array, " feature"], arm: Int[Array, ""]
    ) -> Float[Array, ""]:
        """One subject's loss. The fit minimises its weighted mean, unless there are equations."""
        return jnp.zeros(())


def title_of(model: Any) -> str:
    """Of a weight model, for a sentence."""
    return model.title if is_built_in(model) else f"the weight model {model!r}"


def named(name: str) -> Callable[[Kind], Kind]:
    """Let `propensity=` take a built-in model by this name."""

    def register(kind: Kind) -> Kind:
        NAMED[name] = kind
        return kind

    return register


def own_arm(values: Float[Array, "*subject arm"], arm: Int[Array, "*subject"]) -> Array:
    """Each subject's value for the arm they were in."""
    # Selects fuse with the arithmetic around them; a gather, and its transpose, do not.
    own = values[..., 0]
    for other in range(1, values.shape[-1]):
        own = jnp.where(arm == other, values[..., other], own)
    return own


def minimises_loss(model: TreatmentModel) -> bool:
    return type(model).estimating_function is TreatmentModel.estimating_function


def is_built_in(model: TreatmentModel) -> bool:
    """Whether shortcuts apply. A user's subclass may override what they assume, so it gets none."""
    return type(model).__module__.startswith(f"{__package__}.")


def penalties(model: TreatmentModel) -> dict[str, Any]:
    """The settings of a built-in model that are mere numbers, and so need no new program."""
    names = ("penalty", "weight_decay") if is_built_in(model) else ()
    return {name: getattr(model, name) for name in names if hasattr(model, name)}


def balance(
    own: Float[Array, "*subject"],
    propensity: Float[Array, "*subject arm"],
    tilt: Callable[[Array], Float[Array, "*subject"]],
) -> Float[Array, "*subject"]:
    """The weight h(x) / e(a; x), from the probabilities of a subject's own arm and of all arms."""
    return tilt(jnp.maximum(propensity, _SMALLEST_PROPENSITY)) / jnp.maximum(
        own, _SMALLEST_PROPENSITY
    )


def balances_for(model: TreatmentModel) -> bool:
    """Whether it is a built-in model whose equations depend on its `estimand`."""
    return is_built_in(model) and hasattr(model, "estimand")
