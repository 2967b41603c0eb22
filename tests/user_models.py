"""Propensity models as a user would write them, outside the package."""

import jax
import jax.numpy as jnp

import jaxipw


class Cauchit(jaxipw.PropensityModel):
    def init(self, n_features, n_arms):
        return jnp.zeros(n_features)

    def log_prob(self, theta, x):
        p = 0.5 + jnp.arctan(x @ theta) / jnp.pi
        return jnp.log(jnp.stack([1 - p, p]))


class NamedLogit(jaxipw.PropensityModel):
    def init(self, n_features, n_arms):
        return {"intercept": 0.0, "slopes": jnp.zeros(n_features - 1)}

    def log_prob(self, theta, x):
        predictor = theta["intercept"] + x[1:] @ theta["slopes"]
        return jax.nn.log_sigmoid(jnp.stack([-predictor, predictor]))


class Brier(NamedLogit):
    def loss(self, theta, x, arm):
        return (jnp.exp(self.log_prob(theta, x)[1]) - arm) ** 2


class Instrumented(Cauchit):
    """Its Jacobian is not symmetric, so it is the gradient of no loss."""

    def estimating_function(self, theta, x, arm):
        return jnp.tanh(x) * (arm - jnp.exp(self.log_prob(theta, x)[1]))


class Raking(jaxipw.WeightModel):
    """Entropy balancing for the ATE, as a user would write it."""

    def init(self, n_features, n_arms):
        return jnp.zeros((n_arms, n_features))

    def log_weight(self, theta, x, arm):
        return theta[arm] @ x

    def loss(self, theta, x, arm):
        return jnp.exp(theta[arm] @ x) - jnp.sum(theta @ x)
