"""A table at many times repeats each step of a curve, so its columns are found once a step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw._util.host import empty, in_blocks
from jaxipw.core import Timeline
from jaxipw.inference import Cells, Steps

Values = Float[np.ndarray, " value"]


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
