"""Errors at many times for clusters, multi-state fits and separable effects, in linear time."""

import jax
import numpy as np

from jaxipw._backend import bucket, resize
from jaxipw.analysis.fitting import Fitted, Times
from jaxipw.core import Histories, Points, Quantity, locate
from jaxipw.inference import (
    Correction,
    Moments,
    correction_alone,
    has_chain,
    linear_system,
    naive_moments,
)

_MOST_NUMBERS = 2**28


def can_chain(fitted: Fitted, quantity: Quantity) -> bool:
    data = fitted.data
    if not (has_chain(quantity, data) and fitted.sweeps_precisely):
        return False
    ends = len(data.transitions) if isinstance(data, Histories) else data.n_causes
    states = (data.n_states if isinstance(data, Histories) else 1 + ends) * (2 - quantity.is_step)
    systems = data.n_arms * (1 if quantity.is_curve else 1 + ends)
    return (
        len(data.timeline.time) * systems * states * (states + data.n_arms * ends) <= _MOST_NUMBERS
    )


def chained_moments(
    fitted: Fitted, quantity: Quantity, times: Times, corrected: bool, reference: int
) -> Moments:
    data, (times, place) = fitted.weighted, np.unique(times, return_inverse=True)
    steps = np.union1d(data.timeline.time[data.timeline.time <= times[-1]], times)
    wanted = np.searchsorted(steps, times)
    size = bucket(max(len(steps), len(data.timeline.time)))
    points = locate(data, resize(steps, size, steps[-1]))

    system = fitted.run(linear_system, quantity, data, points, passes=16)
    system = system._make([*(field[: len(steps)] for field in system[:4]), *system[4:]])
    variance, covariance = naive_moments(system, data, steps, wanted, reference)

    points = Points(*(resize(each[..., wanted], size) for each in points))
    arguments = quantity, data, _correction(fitted, corrected), points, np.int32(reference)
    added = fitted.run(correction_alone, *arguments, passes=32)
    estimate, more_variance, more_covariance = (each[..., : len(times)] for each in added)
    moments = estimate, variance + more_variance, covariance + more_covariance
    return Moments(*(each[..., place] for each in moments))


def _correction(fitted: Fitted, corrected: bool) -> Correction | None:
    correction, cluster = fitted.weighting.correction, fitted.data.cluster
    if correction is None:
        return None
    if cluster is not None:
        n_parameters = sum(map(np.size, jax.tree.leaves(fitted.weighting.solution.theta)))
        correction = correction.between(np.asarray(cluster), n_parameters)
    return correction if corrected else correction._replace(n_pairs=np.int32(0))
