"""A row's balancing weight: the product of what each model gives, up to a cap.

Some rows have no arm and a weight of 0, but count in the models. For a target population they are
its members. Inverse probability weights are then multiplied by a subject's odds of being such a
row, which are the ATT weights of a logistic model that takes it for a treatment. For treatment
strategies they are the people, whose clones the other rows are.
"""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxipw._backend import namespace, recurrence
from jaxipw._util.errors import InputError
from jaxipw.models._contract import Solution, Status
from jaxipw.models._treatment import Equations, Treatment

ByRow = Float[Array, "parameter row"]


@dataclass(frozen=True, eq=False)
class Weights:
    """The `Model` of all its parts. Its theta is that of a lone part, or else a dict of them."""

    parts: dict[str, Treatment]  # in the order of their names
    in_target: Bool[Array, " subject"] | None
    max_weight: Any

    independent_axes = 0

    def solve(self, start: PyTree = None) -> Solution:
        return joined(self.solve_each(start))

    def solve_each(self, start: PyTree = None) -> dict[str, Solution]:
        starts = {} if start is None else self.split(start)
        return {name: part.solve(starts.get(name)) for name, part in self.parts.items()}

    def equations(self, theta: PyTree) -> PyTree:
        return [each.mean(each.start) for each in self.around(theta).values()]

    def factor(self, theta: PyTree) -> Float[Array, " subject"]:
        weight = self._product([self.parts[k].factor(x) for k, x in self.split(theta).items()])
        if self.max_weight is not None:
            weight = jnp.minimum(weight, self.max_weight)
        return weight if self.in_target is None else jnp.where(self.in_target, 0, weight)

    def scores(self, theta: PyTree, truncated: bool = True) -> Float[Array, "subject arm"] | None:
        if (treatment := self.parts.get("propensity")) is None:
            return None
        scores = treatment.scores(self.split(theta)["propensity"])
        return treatment.truncated(scores) if truncated else scores

    def population(self, theta: PyTree) -> Float[Array, " subject"]:
        """Each row's part in the population over which the doubly robust estimator averages."""
        if self.in_target is not None:
            return self.in_target.astype(float)
        return self.parts["propensity"].population(theta)

    def around(self, theta: PyTree) -> dict[str, Equations]:
        """Of the parts that have parameters, in the order in which theta is flattened."""
        thetas = self.split(theta)
        return {k: part.around(thetas[k]) for k, part in self.parts.items() if not part.is_known}

    def by_subject(self, name: str, values: ByRow) -> Float[Array, "parameter subject"]:
        """From the rows of one part."""
        return values

    def split(self, theta: PyTree) -> dict[str, PyTree]:
        if _is_lone(self.parts):
            return {"propensity": theta}
        if not (isinstance(theta, dict) and theta.keys() == self.parts.keys()):
            raise InputError(
                f"These weights rest on the models {list(self.parts)}, so theta must be a dict of "
                "their parameters, as fit.theta is."
            )
        return {name: theta[name] for name in self.parts}

    def with_part(self, theta: PyTree, name: str, own: PyTree) -> PyTree:
        return own if _is_lone(self.parts) else theta | {name: own}

    def _product(self, factors: list[Array]) -> Float[Array, " subject"]:
        return reduce(operator.mul, factors)


@dataclass(frozen=True, eq=False)
class RunningWeights(Weights):
    """Those of clones. Each part has rows of its own, and the product runs along each clone."""

    owners: dict[str, Int[Array, " row"]]  # the subject whose case weight each row of a part has
    source: Int[Array, "part subject"]  # the row of each part that multiplies a weight, or -1
    continues: Bool[Array, " subject"]  # whether the row before is of the same clone

    def solve_each(self, start: PyTree = None) -> dict[str, Solution]:
        """A resample may lack a rare change of treatment. Its chance is then 0, as in a fit."""
        solutions = super().solve_each(start)
        for name, part in self.parts.items():
            seen = jax.nn.one_hot(part.arm, part.n_arms, axis=0) @ part.case_weight > 0
            status = jnp.where(jnp.sum(seen) == 1, Status.BOUNDARY, solutions[name].status)
            solutions[name] = solutions[name]._replace(status=status)
        return solutions

    def by_subject(self, name: str, values: ByRow) -> Float[Array, "parameter subject"]:
        return jnp.zeros((len(values), len(self.continues))).at[:, self.owners[name]].add(values)

    def _product(self, factors: list[Array]) -> Float[Array, " subject"]:
        pairs = zip(factors, self.source, strict=True)
        step = super()._product([jnp.where(row < 0, 1, x[jnp.maximum(row, 0)]) for x, row in pairs])
        return recurrence(jnp.where(self.continues, step, 0), jnp.where(self.continues, 0, step))


def joined(solutions: dict[str, Solution]) -> Solution:
    """Those of the parts as one, with the rows at the first's boundary. In NumPy or in JAX."""
    if _is_lone(solutions):
        return solutions["propensity"]
    thetas, statuses, at_boundary = zip(*solutions.values(), strict=True)
    worst = reduce(namespace(*statuses).maximum, statuses)
    return Solution(dict(zip(solutions, thetas, strict=True)), worst, at_boundary[0])


def _is_lone(parts: dict[str, Any]) -> bool:
    return parts.keys() == {"propensity"}
