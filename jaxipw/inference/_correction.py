"""What joins the two stages: how the weights follow theta, and how theta follows the subjects.

With J the derivative of an estimate in theta, C its covariance with theta and Sigma that of theta,
the correction to its variance is `2 J.C + J Sigma J'`. J and C are both changes of the estimate as
the weights move in some direction, so the second stage finds the correction by pushing directions
through the analysis, two at a time. In general that takes a pair for each parameter.

The likelihood identity halves this. For the ATE with equal case weights and no truncation, a
weight's derivative in theta is that weight times the gradient of minus the log likelihood. Under
maximum likelihood C is then a multiple of J, and the correction is a quadratic form `J M J'`: a
sum of squares along the eigenvectors of M.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxipw._backend import combine, namespace
from jaxipw.core import TreatmentData, treatment_model
from jaxipw.models import BY_ARM, TARGET, Equations, is_built_in_linear, is_plain_likelihood

BySubject = Float[Any, "parameter subject"]
Matrix = Float[Any, "parameter parameter"]
Pair = Float[Array, "2 ..."]


class Sensitivity(NamedTuple):
    slopes: BySubject  # of the balancing weights in theta
    influence: BySubject | None  # on theta
    covariance: Matrix  # of theta, for independent subjects
    form: Matrix  # M, which means something only where `has_identity`
    population_slopes: BySubject | None = None  # where there is a population, and it moves

    def padded(self, n_parameters: int) -> "Sensitivity":
        """With further parameters, on which nothing depends."""
        extra = 0, n_parameters - len(self.slopes)
        by_subject = self.slopes, self.influence, self.population_slopes
        slopes, influence, more = jax.tree.map(lambda x: jnp.pad(x, (extra, (0, 0))), by_subject)
        covariance, form = (jnp.pad(x, (extra, extra)) for x in (self.covariance, self.form))
        return Sensitivity(slopes, influence, covariance, form, more)


def has_identity(data: TreatmentData) -> bool:
    """Whether the likelihood identity holds, provided that the case weights are equal."""
    analysis = data.analysis
    is_plain = analysis.estimand == "ate" and not analysis.truncate and analysis.max_weight is None
    is_plain = is_plain and data.decisions is None
    return is_plain and data.estimates_propensity and is_plain_likelihood(analysis.model)


def sensitivity(
    theta: PyTree,
    data: TreatmentData,
    spare: Bool[Array, " feature"] | None = None,
    with_influence: bool = True,
) -> Sensitivity:
    """At the fitted theta. Only a built-in linear model can do without the influence."""
    weights = treatment_model(data, spare)
    parts = weights.around(theta)  # which share no parameter, so each has its own influence

    def slopes_of(function: Callable[[PyTree], Array]) -> BySubject:
        return jnp.concatenate([in_part(function, *each) for each in parts.items()])

    def in_part(function: Callable[[PyTree], Array], name: str, own: Equations) -> BySubject:
        def moved(point: Array) -> Array:
            return function(weights.with_part(theta, name, own.unravel(point)))

        if is_built_in_linear(own.model):
            return jax.jacfwd(moved)(own.start).T
        # A few parameters at a time, since each may have large workings.
        return jax.lax.map(
            jax.linearize(moved, own.start)[1], jnp.eye(len(own.start)), batch_size=8
        )

    inverses, influence = {name: each.inverse_jacobian() for name, each in parts.items()}, None
    if with_influence:
        influence = jnp.concatenate(
            [weights.by_subject(name, parts[name].influence(x)) for name, x in inverses.items()]
        )
    (first, *_), (inverse, *_) = parts.values(), inverses.values()
    form = covariance = first.covariance(inverse) if influence is None else influence @ influence.T
    if len(parts) == 1:
        form = covariance - (inverse + inverse.T) * jnp.max(first.share)
    moves = data.is_doubly_robust and data.analysis.estimand not in (*BY_ARM, TARGET)
    of_population = slopes_of(weights.population) if moves else None
    return Sensitivity(slopes_of(weights.factor), influence, covariance, form, of_population)


class Correction(NamedTuple):
    """The sum, over the first `n_pairs` pairs, of `changes' @ mix[pair] @ changes`.

    `changes` are those of an estimate as the balancing weights move in the pair's two directions.
    """

    slopes: BySubject
    influence: BySubject | None
    axes: Float[Any, "pair 2 parameter"]
    mix: Float[Any, "pair 2 2"]
    influence_coefficient: Float[Any, ""]  # of a parameter's influence, in the second
    n_pairs: Int[Any, ""]
    population_slopes: BySubject | None = None

    @classmethod
    def in_general(cls, found: Sensitivity, n_parameters: int) -> "Correction":
        """The directions give J and `2 C + J Sigma`. Parameters past the last are padding."""
        xp, size = namespace(found.covariance), len(found.covariance)
        axes = xp.stack([xp.eye(size), found.covariance], axis=1)
        mix = np.tile([[0, 0.5], [0.5, 0]], (size, 1, 1))
        return cls(
            slopes=found.slopes,
            influence=found.influence,
            axes=axes,
            mix=mix,
            influence_coefficient=np.float64(2),
            n_pairs=np.int32(n_parameters),
            population_slopes=found.population_slopes,
        )

    @classmethod
    def by_identity(cls, found: Sensitivity, n_parameters: int) -> "Correction":
        """On the host. With the influence, it has the shapes of the general one."""
        size, n_pairs = len(found.form), -(-n_parameters // 2)
        scale, vectors = np.linalg.eigh(found.form[:n_parameters, :n_parameters])
        rows = 2 * (n_pairs if found.influence is None else size)
        axes, scales = np.zeros((rows, size)), np.zeros(rows)
        axes[:n_parameters, :n_parameters], scales[:n_parameters] = vectors.T, scale
        pairs, mix = axes.reshape(-1, 2, size), scales.reshape(-1, 2, 1) * np.eye(2)
        return cls(found.slopes, found.influence, pairs, mix, np.float64(0), np.int32(n_pairs))

    def between(self, cluster: Int[np.ndarray, " subject"], n_parameters: int) -> "Correction":
        """On the host, for independent clusters. Each member then has the cluster's influence."""
        assert self.influence is not None
        summed = np.stack([np.bincount(cluster, row) for row in self.influence])
        covariance = summed @ summed.T
        found = Sensitivity(self.slopes, summed[:, cluster], covariance, covariance)
        return self.in_general(found, n_parameters)

    def directions(
        self, pair: Int[Array, ""], balancing: Float[Array, " subject"]
    ) -> Float[Array, "2 subject"]:
        along_axes = combine(jnp.asarray(self.axes)[pair], self.slopes)
        if self.influence is None:
            return along_axes
        leaning = self.influence_coefficient * self.influence[pair] * balancing
        return along_axes + jnp.array([[0.0], [1.0]]) * leaning[None]

    def partners(self, pair: Int[Array, ""], changes: Pair) -> Pair:
        return combine(jnp.asarray(self.mix)[pair], changes)
