"""The correction for an estimated propensity score, as a sum of products of directional changes.

With J the derivative of an estimate in theta, and C its covariance with theta, the correction is
`2 J.C + J Sigma J'`. J and C are both changes of the estimate as the weights move in some
direction, so the correction is found by pushing directions through the estimator, two at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxipw.core._sample import Sample, weights
from jaxipw.propensity._linear import is_plain_likelihood

Pair = Float[Array, "2 ..."]


class Correction(NamedTuple):
    """The sum over pairs of `total(changes * partners(pair, changes))`.

    `changes` are those of the estimate in the two `directions(pair)`.
    """

    n_pairs: int
    directions: Callable[[Int[Array, ""]], Float[Array, "2 subject"]]
    partners: Callable[[Int[Array, ""], Pair], Pair]


class Spectrum(NamedTuple):
    """A quadratic form in theta as a sum of squares, in pairs."""

    scale: Float[Any, "pair 2"]
    axis: Float[Any, "pair 2 parameter"]


def correction(theta: PyTree, sample: Sample, spectrum: Spectrum | None = None) -> Correction:
    """In two passes for each parameter or, given the spectrum of its `quadratic_form`, in one."""
    equations = sample.equations(theta)
    weight, slope = jax.linearize(lambda x: weights(equations.unravel(x), sample), equations.start)
    if spectrum is not None:
        slopes = jax.vmap(jax.vmap(slope))(spectrum.axis)
        return Correction(
            len(spectrum.scale),
            lambda pair: slopes[pair],
            lambda pair, changes: jax.vmap(jnp.multiply)(spectrum.scale[pair], changes),
        )

    influence = equations.influence()
    covariance, axes = influence @ influence.T, jnp.eye(len(influence))

    def directions(k: Int[Array, ""]) -> Float[Array, "2 subject"]:
        """Those that give J and `2 C + J Sigma`, for one parameter."""
        moved = jax.vmap(slope)(jnp.stack([axes[k], covariance[k]]))
        return moved + jnp.array([[0.0], [2.0]]) * (influence[k] * weight)[None]

    return Correction(len(influence), directions, lambda _, changes: changes[::-1] / 2)


def quadratic_form(theta: PyTree, sample: Sample) -> Float[Array, "parameter parameter"] | None:
    """M such that the correction is `J M J'`, if there is one when the case weights are equal.

    For the ATE, a weight's derivative in theta is that weight times the gradient of minus the log
    likelihood. So under maximum likelihood C is a multiple of J.
    """
    estimator = sample.estimator
    is_plain = estimator.estimand == "ate" and estimator.truncate is None
    if not (is_plain and sample.estimates_propensity and is_plain_likelihood(estimator.model)):
        return None
    equations = sample.equations(theta)
    inverse = equations.inverse_jacobian()
    return equations.covariance(inverse) - (inverse + inverse.T) * jnp.max(equations.share)


def spectrum_of(form: Float[np.ndarray, "parameter parameter"]) -> Spectrum:
    scale, axes = np.linalg.eigh(form)
    odd = len(form) % 2
    scale, axes = np.pad(scale, (0, odd)), np.pad(axes.T, ((0, odd), (0, 0)))
    return Spectrum(scale.reshape(-1, 2), axes.reshape(-1, 2, len(form)))
