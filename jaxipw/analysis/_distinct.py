"""A table at many times repeats each step of a curve, so its columns are found once a step."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxipw._host import in_blocks
from jaxipw.inference._intervals import Cells
from jaxipw.inference._variance import Steps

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

    @classmethod
    def of_steps(cls, steps: Steps, slot: Int[Any, "arm time"]) -> "Distinct":
        estimate = steps.estimate
        if slot.size < estimate.shape[1] // 2:
            return cls.of_cells(*(values[:, slot].swapaxes(0, 1) for values in steps))
        # Where a curve does not move, it is the same function of the weights, with the same error.
        moves = np.ones(estimate.shape, bool)
        np.not_equal(estimate[:, 1:], estimate[:, :-1], out=moves[:, 1:])
        first = np.flatnonzero(moves)
        rank = moves.cumsum().reshape(moves.shape)
        rank -= 1
        place = np.empty((len(slot), len(rank), slot.shape[1]), np.intp)
        for arm, cause in np.ndindex(place.shape[:2]):
            rank[cause].take(slot[arm], out=place[arm, cause], mode="clip")
        return cls(estimate.take(first), steps.variance.take(first), place)

    def spread(
        self, columns: dict[str, Values], unknown: Bool[np.ndarray, " arm #cause time"]
    ) -> dict[str, Cells]:
        """From values to cells, which are NaN where they are `unknown`."""
        # One large block, unlike several small ones, gets huge pages and so few page faults.
        place, cells = self.place.ravel(), np.empty((len(columns), self.place.size))

        def fill(block: slice) -> None:
            for values, column in zip(columns.values(), cells, strict=True):
                values.take(place[block], out=column[block], mode="clip")

        in_blocks(fill, len(place))
        cells[:, np.flatnonzero(np.broadcast_to(unknown, self.place.shape))] = np.nan
        return dict(zip(columns, cells.reshape(-1, *self.place.shape), strict=True))
