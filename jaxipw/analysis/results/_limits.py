"""The limits of a table's intervals and bands, whichever way its errors were found."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.results._distinct import Distinct
from jaxipw.analysis.results._own import OwnEstimate
from jaxipw.core import Quantity
from jaxipw.inference import (
    Cells,
    Draws,
    ExactLimits,
    Linearised,
    Moments,
    Transform,
    compare,
    critical_value,
    limits,
)


class Errors(Protocol):
    """A way to find the sampling error of a fit's estimates at some times."""

    @property
    def fitted(self) -> Fitted: ...

    @property
    def grid(self) -> Grid: ...

    @property
    def df(self) -> int | None:
        """Of Student's t, or None for normal limits."""

    def __hash__(self) -> int: ...

    def start_curves(self, quantity: Quantity) -> Callable[[], Distinct]:
        """Start on the curves, without their covariances, and return what waits for them."""

    def moments(self, quantity: Quantity | OwnEstimate, reference: int = 0) -> Moments: ...

    def largest_deviations(
        self, quantity: Quantity | OwnEstimate, result: Linearised
    ) -> Float[np.ndarray, "draw arm cause"]: ...


class Limits(NamedTuple):
    """For some `rows` of a quantity's arms or, with a `scale`, of their contrasts."""

    quantity: Quantity | OwnEstimate
    level: float
    transform: Transform
    df: Any  # of those rows
    scale: str | None = None
    rows: Any = slice(None)
    exact: ExactLimits | None = None  # of those rows

    def wald(self, result: Linearised) -> tuple[Cells, Cells]:
        return self._around(result, critical_value(self.level, self.df))

    def mend(self, lower: Cells, upper: Cells) -> None:
        """Overwrite the pointwise limits that rest on few events."""
        if self.exact is not None:
            self.exact.mend(lower, upper, critical_value(self.level, self.df))

    def band(self, result: Linearised, errors: Errors) -> dict[str, Cells]:
        deviations = errors.largest_deviations(self.quantity, result)[:, self.rows]
        least = critical_value(self.level, self.df)
        wide = np.maximum(np.quantile(deviations, self.level, axis=0), least)
        lower, upper = self._around(result, wide[:, :, None])
        if self.exact is not None:
            self.exact.mend(lower, upper, wide[:, :, None])
        return {"band_lower": lower, "band_upper": upper}

    def percentiles(self, result: Linearised, draws: Draws) -> tuple[Cells, Cells]:
        estimate, tail = result.estimate[self.rows], (1 - self.level) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.scale == "ratio":
                draws = draws / draws[:, result.reference, None]
            elif self.scale is not None:
                draws = compare(draws, self.scale, result.reference)
            draws = draws[:, self.rows].reshape(-1, *estimate.shape)
            # A ratio of 0 to 0 could be anything, so it counts against both limits.
            lower = np.quantile(np.where(np.isnan(draws), 0, draws), tail, axis=0)
            upper = np.quantile(np.where(np.isnan(draws), np.inf, draws), 1 - tail, axis=0)
        upper[np.isnan(upper)] = np.inf
        lower[np.isnan(estimate)] = upper[np.isnan(estimate)] = np.nan
        return lower, upper

    def _around(self, result: Linearised, factor: Cells | float) -> tuple[Cells, Cells]:
        return limits(result.estimate[self.rows], factor * result.se[self.rows], self.transform)
