"""Draws the largest deviations of a band, by whichever way takes fewer passes."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxipw._backend import resize
from jaxipw.analysis.fitting import Fitted
from jaxipw.inference import (
    Linearised,
    OfQuantity,
    Response,
    covariance_over_time,
    largest_deviations,
    largest_of,
    normal_errors,
)

Deviations = Float[np.ndarray, "draw arm cause"]

BAND_DRAWS = 2000
MOST_COVARYING = 1024  # estimates, past which their covariance costs more than the draws


def from_covariance(
    fitted: Fitted, response: Response, result: Linearised, place: Any, seed: int
) -> Deviations:
    """`place` says which of the response's first, distinct times each time of the result is."""
    n_times, passes = place.max() + 1, 2 * result.estimate.size
    found = fitted.run(
        covariance_over_time, response, np.int32(n_times), fitted.batch, passes=passes
    )
    errors = normal_errors(found[:n_times, ..., :n_times], BAND_DRAWS, seed)
    return largest_of(errors[..., place], *result.standardised())


def from_passes(fitted: Fitted, response: Response, result: Linearised, seed: int) -> Deviations:
    (own, base, reference), batch = result.standardised(), fitted.batch
    if isinstance(response, OfQuantity):
        own, base = (resize(part, len(response.points.time), 0) for part in (own, base))
    scales = own, base, reference
    draws = (np.arange(first, first + batch) for first in range(0, BAND_DRAWS, batch))
    batches = [
        fitted.run(largest_deviations, response, *scales, np.int64(seed), each, passes=BAND_DRAWS)
        for each in draws
    ]
    return np.concatenate(batches)[:BAND_DRAWS]
