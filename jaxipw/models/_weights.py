"""A subject's balancing weight: the product of what each model gives, up to a cap.

The rows of a target population stand under the subjects. They have no arm and a weight of 0, but
they count in the models. Inverse probability weights are then multiplied by a subject's odds of
being such a row, which are the ATT weights of a logistic model that takes it for a treatment.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxipw._backend import namespace
from jaxipw._util.errors import InputError
from jaxipw.models._contract import Solution
from jaxipw.models._treatment import Equations, Treatment


@dataclass(frozen=True, eq=False)
class Weights:
    """The `Model` of all its parts. Its theta is that of a lone part, or else a dict of them."""

    parts: dict[str, Treatment]  # "propensity" and, if odds are needed, "target"
    in_target: Bool[Array, " subject"] | None
    max_weight: Any

    independent_axes = 0

    def solve(self, start: PyTree = None) -> Solution:
        return joined(self.solve_each(start))

    def solve_each(self, start: PyTree = None) -> dict[str, Solution]:
        starts = {} if start is None else self.split(start)
        return {name: part.solve(starts.get(name)) for name, part in self.parts.items()}

    def equations(self, theta: PyTree) -> PyTree:
        return [each.mean(each.start) for each in self.around(theta)]

    def factor(self, theta: PyTree) -> Float[Array, " subject"]:
        first, *others = (self.parts[name].factor(own) for name, own in self.split(theta).items())
        weight = first * others[0] if others else first
        if self.max_weight is not None:
            weight = jnp.minimum(weight, self.max_weight)
        return weight if self.in_target is None else jnp.where(self.in_target, 0, weight)

    def scores(self, theta: PyTree, truncated: bool = True) -> Float[Array, "subject arm"] | None:
        treatment = self.parts["propensity"]
        scores = treatment.scores(self.split(theta)["propensity"])
        return treatment.truncated(scores) if truncated else scores

    def population(self, theta: PyTree) -> Float[Array, " subject"]:
        """Each row's part in the population over which the doubly robust estimator averages."""
        if self.in_target is not None:
            return self.in_target.astype(float)
        return self.parts["propensity"].population(theta)

    def around(self, theta: PyTree) -> list[Equations]:
        """Of the parts that have parameters, in the order in which theta is flattened."""
        pairs = ((self.parts[name], own) for name, own in self.split(theta).items())
        return [part.around(own) for part, own in pairs if not part.is_known]

    def split(self, theta: PyTree) -> dict[str, PyTree]:
        if len(self.parts) == 1:
            return {"propensity": theta}
        if not (isinstance(theta, dict) and theta.keys() == self.parts.keys()):
            raise InputError(
                'With the rows of a target, theta is a dict of the parameters of the "propensity" '
                'and the "target" model, as fit.theta is.'
            )
        return {name: theta[name] for name in self.parts}


def joined(solutions: dict[str, Solution]) -> Solution:
    """Those of the parts as one. In NumPy or in JAX."""
    if len(solutions) == 1:
        return solutions["propensity"]
    thetas, statuses, at_boundary = zip(*solutions.values(), strict=True)
    xp, theta = namespace(*statuses), dict(zip(solutions, thetas, strict=True))
    return Solution(theta, xp.maximum(*statuses), xp.logical_or(*at_boundary))
