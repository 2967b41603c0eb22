"""A small neural network."""

import math
from dataclasses import dataclass
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw._util.errors import InputError
from jaxipw._util.limits import MAX_PARAMETERS, at_most
from jaxipw._util.manual import documented
from jaxipw.models._linear import Row, traceable_between
from jaxipw.models._propensity import PropensityModel

Layers = dict[str, Array]


@dataclass(frozen=True)
@documented
class NeuralNetwork(PropensityModel):
    """One layer of `hidden` tanh units, with `weight_decay / 2` times the squared weights added
    to the mean loss. `seed` fixes the starting weights.

    The covariates are standardised first. The decay is what makes the minimum isolated,
    so it must be positive.

    Examples:
        $data
        >>> model = jaxipw.propensity.NeuralNetwork(hidden=2)
        >>> fit = jaxipw.fit(data, **roles, covariates="age + nodes", propensity=model)
        >>> fit.balance()["smd_after"].abs().round(2).tolist()
        [0.16, 0.02]
    """

    hidden: int = 4
    weight_decay: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        decay = traceable_between("weight_decay", self.weight_decay, 0, math.inf)
        object.__setattr__(self, "weight_decay", decay)
        for name, value, least in (("hidden", self.hidden, 1), ("seed", self.seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
        at_most(MAX_PARAMETERS, self.hidden, "The hidden units", "Use fewer.")

    def init(self, n_features: int, n_arms: int) -> Layers:
        normal = np.random.default_rng(self.seed).normal
        return {
            "input": jnp.asarray(normal(0, n_features**-0.5, (n_features, self.hidden))),
            "output": jnp.asarray(normal(0, self.hidden**-0.5, (self.hidden, n_arms - 1))),
            "intercept": jnp.zeros(n_arms - 1),
        }

    def log_prob(self, theta: Layers, x: Row) -> Float[Array, " arm"]:
        logits = theta["intercept"] + jnp.tanh(x @ theta["input"]) @ theta["output"]
        return jax.nn.log_softmax(jnp.append(0.0, logits))

    def loss(self, theta: Layers, x: Row, arm: Int[Array, ""]) -> Float[Array, ""]:
        size = jnp.sum(theta["input"] ** 2) + jnp.sum(theta["output"] ** 2)
        return super().loss(theta, x, arm) + self.weight_decay / 2 * size
