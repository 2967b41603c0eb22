"""What a table needs of the way in which its errors are found."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.results._distinct import Distinct
from jaxipw.analysis.results._own import OwnEstimate
from jaxipw.core import Quantity
from jaxipw.inference import Linearised, Moments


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

    def start_curves(self, quantity: Quantity) -> Callable[[], Distinct]:
        """Start on the curves, without their covariances, and return what waits for them."""

    def moments(self, quantity: Quantity | OwnEstimate, reference: int = 0) -> Moments: ...

    def largest_deviations(
        self, quantity: Quantity | OwnEstimate, result: Linearised
    ) -> Float[np.ndarray, "draw arm cause"]: ...
