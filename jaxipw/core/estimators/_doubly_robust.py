"""The doubly robust estimator: a weighted mean of one term for each subject."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import usual_rules
from jaxipw.core._registry import Estimates, Quantity
from jaxipw.core._rows import Cohort
from jaxipw.core._timeline import Points
from jaxipw.core.estimators._robust_slopes import slopes
from jaxipw.core.estimators._robust_terms import RobustModels, Terms, each_time

_Means = tuple[Estimates, Estimates | None]  # of the incidence, and the area under it


class SubjectCurves(NamedTuple):
    """Each subject's terms at one time."""

    population: Float[Array, " subject"]  # their part in the target population
    incidence: Terms
    area: Terms | None  # under the incidence, if a quantity that is no step function is wanted


def share_of_mean(cohort: Cohort) -> Float[Array, " subject"]:
    """What each subject's term is multiplied by in the estimate."""
    assert cohort.population is not None
    return cohort.case_weight / (cohort.case_weight @ cohort.population)


def robust_estimates(
    quantities: Sequence[Quantity], cohort: Cohort, points: Points
) -> dict[str, Estimates]:
    """Each quantity is linear in the subjects' curves, so it is taken of their mean."""
    models, share = RobustModels.of(cohort), share_of_mean(cohort)
    with_area = not all(each.is_step for each in quantities)
    means = _moving_means(with_area, models, share, points)
    curves = SubjectCurves(jnp.ones(len(points.time)), *means)
    return {each.name: each.by_subject(curves) for each in quantities if each.by_subject}


def summarise_terms(
    quantity: Quantity, cohort: Cohort, points: Points, summarise: Callable[[Terms], PyTree]
) -> PyTree:
    """Apply `summarise` to a quantity's terms at each time. Time becomes the last axis."""
    models = RobustModels.of(cohort)

    def at_a_time(incidence: Terms, area: Terms | None) -> PyTree:
        assert quantity.by_subject is not None
        return summarise(quantity.by_subject(SubjectCurves(models.subjects.mass, incidence, area)))

    return each_time(models, points, not quantity.is_step, at_a_time)


def _means(with_area: bool, models: RobustModels, share: Array, points: Points) -> _Means:
    return each_time(
        models, points, with_area, lambda *terms: jax.tree.map(lambda x: x @ share, terms)
    )


_moving_means = jax.custom_jvp(_means, nondiff_argnums=(0,))


@partial(_moving_means.defjvp, symbolic_zeros=True)
@usual_rules()
def _moving_means_jvp(with_area: bool, primals: Any, tangents: Any) -> tuple[_Means, _Means]:
    (models, share, points), (moved, d_share, d_points) = primals, jax.tree.map(_dense, tangents)
    if all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents[::2])):
        # As for naive errors, the terms are fixed and only their shares move.
        return jax.jvp(lambda share: _means(with_area, models, share, points), (share,), (d_share,))
    means = _means(with_area, *primals)
    find = partial(slopes, models, share, points)
    change = find(is_area=False).change(models, moved, share, d_share)
    if not with_area:
        return means, (change, None)
    of_area = find(is_area=True).change(models, moved, share, d_share)
    return means, (change, of_area + means[0] * d_points.time[None, None])


def _dense(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
