"""The one analysis: `prepare` the data, `fit_models`, and `estimate` a quantity.

`_moments.py` then finds its variance, and `_intervals.py` its limits. A user's function is one more
quantity. It is shown the data, and theta, in the user's own units.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxipw._backend import namespace
from jaxipw._util.host import empty
from jaxipw.core import (
    AnyCohort,
    Estimates,
    OwnTilt,
    Points,
    Quantity,
    Rows,
    Thetas,
    TreatmentData,
    evaluate_all,
    weighted,
    with_hazards,
)
from jaxipw.inference import BySubject
from jaxipw.models import Model, Solution, Square, Status, in_original_units, rescaling

AnyRows = TypeVar("AnyRows", bound=Rows)

_BLOCK = 4096  # subjects in one matrix product: few enough that BLAS wakes no threads


def prepare(data: AnyRows) -> tuple[AnyRows, Square | None]:
    """The data on which the models are fitted, and the map from the user's design to theirs."""
    applies = data.estimates_propensity and data.revision.standardises
    rescaled = rescaling(data.analysis.model, data.standardise) if applies else None
    if rescaled is None:
        return data, None
    if isinstance(data.analysis.estimand, OwnTilt):
        data = replace(data, tilt_design=data.design)
    if (means := data.target_means) is not None:
        data = replace(data, target_means=rescale(means[:, None], rescaled)[:, 0])
    return replace(data, design=rescale(data.design, rescaled), standardise=None), rescaled


def rescale(
    design: Float[Any, "feature subject"], rescaled: Square, size: int = 0
) -> Float[Any, "feature padded"]:
    """`rescaled @ design`. Centring first keeps the digits of a covariate with a large offset.

    In JAX the map must be `standardise`. NumPy takes any, and pads the result to a `size`.
    """
    if namespace(design, rescaled) is jnp:
        scale = jnp.diagonal(rescaled)
        mean = jnp.where(jnp.arange(len(scale)) > 0, -rescaled[:, 0] / scale, 0)
        return (design - mean[:, None]) * scale[:, None]
    n_subjects, linear = design.shape[1], rescaled.copy()
    centre = np.append(0, np.linalg.solve(rescaled[1:, 1:], -rescaled[1:, 0]))[:, None]
    linear[1:, 0] = 0
    result = empty((len(design), size or n_subjects))
    for start in range(0, n_subjects, _BLOCK):
        block = slice(start, min(start + _BLOCK, n_subjects))
        result[:, block] = linear @ (design[:, block] - centre)
    result[:, n_subjects:] = result[:, :1]
    return result


class FitStatus(NamedTuple):
    """How the fits of one data set ended."""

    failed: Bool[Array, ""]
    at_limit: Bool[Array, ""]  # a parameter is infinite or not identified, but the curves stand

    @classmethod
    def of(cls, solutions: dict[str, Solution], data: TreatmentData) -> "FitStatus":
        in_arm = data.arm[None] == jnp.arange(data.n_arms)[:, None]
        failed = ~jnp.all(in_arm.astype(float) @ data.sampled > 0)
        at_limit = jnp.array(False)
        for name, solution in solutions.items():
            # Weights stand if their parameters are not all determined, but a Cox model does not.
            fatal = Status.SEPARATED if name == "propensity" else Status.SINGULAR
            failed |= jnp.any(solution.status >= fatal)
            at_limit |= jnp.any(solution.status != Status.CONVERGED)
        return cls(failed, at_limit & ~failed)


def fit_models(
    models: Mapping[str, Model], start: Thetas | None = None
) -> tuple[Thetas, dict[str, Solution]]:
    """Solve the models one after another."""
    solutions = {name: model.solve((start or {}).get(name)) for name, model in models.items()}
    return {name: solution.theta for name, solution in solutions.items()}, solutions


@dataclass(frozen=True)
class UserEstimator:
    """A user's function of theta and the cohort. Those that compute the same are equal."""

    function: Callable[..., Any] = field(compare=False)  # which returns `Estimates`
    code: Hashable
    title: str = field(compare=False)
    is_reversible: bool = True  # whether its influence is to be found in reverse mode

    name = "own"
    scale = "real"
    is_finite = True

    def __call__(self, *arguments: Any) -> Estimates:
        return self.function(*arguments)


class UserView(NamedTuple):
    """What a `UserEstimator` is shown. It takes the place of a registered quantity's points."""

    cohort: AnyCohort  # in the user's units, and with no padding
    rescaled: Square | None
    weight_unit: Any = 1.0  # what a case weight of 1 in the prepared data is to the user
    arguments: tuple[Any, ...] = ()

    def thetas(self, prepared: Thetas) -> Thetas:
        theta = in_original_units(self.cohort.analysis.model, prepared["propensity"], self.rescaled)
        return prepared | {"propensity": theta}

    def influence(self, theta: PyTree, influence: BySubject) -> BySubject:
        """On the flattened theta that the user sees, from that on the prepared one."""
        xp, n_subjects = namespace(influence), len(self.cohort.arm)
        leaves, structure = jax.tree.flatten(theta)
        parts = xp.split(influence[:, :n_subjects], np.cumsum([leaf.size for leaf in leaves]))
        shaped = [
            x.reshape(*leaf.shape, n_subjects) for leaf, x in zip(leaves, parts, strict=False)
        ]
        mapped = self.thetas({"propensity": jax.tree.unflatten(structure, shaped)})
        return xp.concatenate([leaf.reshape(-1, n_subjects) for leaf in jax.tree.leaves(mapped)])


AnyQuantity = Quantity | UserEstimator
Where = Points | UserView


def estimate(quantity: AnyQuantity, thetas: Thetas, data: AnyCohort, points: Where) -> Estimates:
    return estimate_all([quantity], thetas, data, points)[quantity.name]


def estimate_all(
    quantities: Sequence[Any], thetas: Thetas, data: AnyCohort, points: Where
) -> dict[str, Estimates]:
    if isinstance(points, Points):
        return evaluate_all(quantities, weighted(thetas, data), points)
    shown = points.cohort.with_case_weight(
        points.weight_unit * data.case_weight[: len(points.cohort.arm)]
    )
    arguments = points.thetas(thetas)["propensity"], with_hazards(thetas, shown), *points.arguments
    return {each.name: each(*arguments) for each in quantities}
