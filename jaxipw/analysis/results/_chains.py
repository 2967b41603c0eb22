"""Errors at many times for clusters, multi-state fits and separable effects, in linear time."""

import jax
import numpy as np

from jaxipw._backend import bucket, resize
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Points, Quantity, locate
from jaxipw.inference import (
    Correction,
    Moments,
    Variance,
    correction_alone,
    linear_system,
    naive_moments,
)
from jaxipw.pipeline import Times


def chained_moments(
    fitted: Fitted, quantity: Quantity, times: Times, variance: Variance, reference: int
) -> Moments:
    data, (times, place) = fitted.weighted, np.unique(times, return_inverse=True)
    steps = np.union1d(data.timeline.time[data.timeline.time <= times[-1]], times)
    wanted = np.searchsorted(steps, times)
    size = bucket(max(len(steps), len(data.timeline.time)))
    points = locate(data, resize(steps, size, steps[-1]))

    system = fitted.run(linear_system, quantity, data, points, passes=16)
    naive, covariance = naive_moments(
        system.first_steps(len(steps)), data, steps, wanted, reference
    )

    points = Points(*(resize(each[..., wanted], size) for each in points))
    arguments = quantity, data, _correction(fitted, variance), points, np.int32(reference)
    added = fitted.run(correction_alone, *arguments, passes=32)
    estimate, more_variance, more_covariance = (each[..., : len(times)] for each in added)
    moments = estimate, naive + more_variance, covariance + more_covariance
    return Moments(*(each[..., place] for each in moments))


def _correction(fitted: Fitted, variance: Variance) -> Correction | None:
    correction, cluster = fitted.weighting.correction, fitted.data.cluster
    if correction is None:
        return None
    if cluster is not None:
        n_parameters = sum(map(np.size, jax.tree.leaves(fitted.weighting.solution.theta)))
        correction = correction.between(np.asarray(cluster), n_parameters)
    return (
        correction if variance is Variance.CORRECTED else correction._replace(n_pairs=np.int32(0))
    )
