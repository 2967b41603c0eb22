"""What a table needs of the way in which its errors are found: moments, steps and bands."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw._backend import resize
from jaxipw._util.host import empty, in_blocks
from jaxipw._util.progress import counted
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.variance._own import OwnEstimate
from jaxipw.core import Quantity, Timeline
from jaxipw.inference import (
    Cells,
    Linearised,
    Moments,
    OfQuantity,
    Response,
    Steps,
    covariance_over_time,
    largest_deviations,
    largest_of,
    normal_errors,
)

Values = Float[np.ndarray, " value"]

Deviations = Float[np.ndarray, "draw arm cause"]

BAND_DRAWS = 2000
MOST_COVARYING = 1024  # estimates, past which their covariance costs more than the draws


class VarianceMethod(Protocol):
    """A way to find the sampling error of a fit's estimates at some times."""

    @property
    def fitted(self) -> Fitted: ...

    @property
    def grid(self) -> Grid: ...

    @property
    def df(self) -> int | None:
        """Of Student's t, or None for normal limits."""

    def __hash__(self) -> int: ...

    def start_curves(self, quantity: Quantity) -> Callable[[], "Distinct"]:
        """Start on the curves, without their covariances, and return what waits for them."""

    def moments(self, quantity: Quantity | OwnEstimate, reference: int = 0) -> Moments: ...

    def largest_deviations(
        self, quantity: Quantity | OwnEstimate, result: Linearised
    ) -> Float[np.ndarray, "draw arm cause"]: ...


class Distinct(NamedTuple):
    """The values that some curves take, and which of them each cell of the table holds."""

    estimate: Values
    variance: Values
    place: Int[np.ndarray, "arm cause time"]

    @classmethod
    def of_cells(cls, estimate: Cells, variance: Cells) -> "Distinct":
        place = np.arange(estimate.size).reshape(estimate.shape)
        return cls(estimate.ravel(), variance.ravel(), place)

    def spread(
        self,
        columns: dict[str, Values],
        unknown: Bool[np.ndarray, " arm #cause time"],
        cells: Float[np.ndarray, "column cell"],
    ) -> dict[str, Cells]:
        """Fill `cells` with the values, or with NaN where they are `unknown`."""
        place = self.place.ravel()

        def fill(block: slice) -> None:
            for values, column in zip(columns.values(), cells, strict=True):
                values.take(place[block], out=column[block], mode="clip")

        in_blocks(fill, len(place))
        cells[:, np.flatnonzero(np.broadcast_to(unknown, self.place.shape))] = np.nan
        return dict(zip(columns, cells.reshape(-1, *self.place.shape), strict=True))


def pick_steps(
    steps: Steps, n_curves: int, timeline: Timeline, slot: Int[Any, "arm time"]
) -> Callable[[], Distinct]:
    """Work out which steps a table needs, while JAX may still be computing their values."""
    n_slots = len(timeline.time)
    if slot.size < n_slots // 2:
        return lambda: Distinct.of_cells(
            *(np.asarray(x)[:n_curves, slot].swapaxes(0, 1) for x in steps)
        )

    # A cause's curve moves only at its own events. A lone curve moves at any.
    moves = np.zeros((n_curves + 1, n_slots), bool)
    moves.ravel()[
        np.minimum(timeline.status, n_curves, dtype=np.intp) * n_slots + timeline.exit
    ] = True
    moves = moves[1:] | timeline.opens
    first, rank = np.flatnonzero(moves), empty(moves.shape, np.intp)
    rank[...] = moves
    rank[0, 0] = 0
    np.cumsum(rank.ravel(), out=rank.ravel())
    place = empty((len(slot), n_curves, slot.shape[1]), np.intp)
    for arm, curve in np.ndindex(place.shape[:2]):
        rank[curve].take(slot[arm], out=place[arm, curve], mode="clip")
    return lambda: Distinct(
        np.take(np.asarray(steps.estimate), first),
        np.take(np.asarray(steps.variance), first),
        place,
    )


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
    draws = (np.arange(first, first + batch) for first in counted(range(0, BAND_DRAWS, batch)))
    batches = [
        fitted.run(largest_deviations, response, *scales, np.int64(seed), each, passes=BAND_DRAWS)
        for each in draws
    ]
    return np.concatenate(batches)[:BAND_DRAWS]
