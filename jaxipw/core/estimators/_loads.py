"""The form in which a quantity gives its derivative, so that its variance is a running sum.

The derivative of a quantity at time t, in a jump of the hazard at an earlier slot, is a short sum
of products `basis(t) * load(slot)`. This is a derived shortcut, tested against autodiff.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxipw._backend import safe_divide
from jaxipw.core._timeline import Points, previous
from jaxipw.core.estimators._nelson_aalen import BySlot, Curves


class Load(NamedTuple):
    """One product. The load on a jump is `common`, plus `own` if it is of the quantity's cause."""

    basis: Float[Array, "..."] | float  # by slot or, if the quantity has no steps, by arm and time
    own: BySlot | float
    common: BySlot | float


class OneCause(NamedTuple):
    """The curves as one cause sees them."""

    curves: Curves
    points: Points
    incidence: BySlot

    @property
    def settled(self) -> BySlot:
        """The incidence that a jump in the hazard can no longer lower."""
        if self.curves.method == "nelson-aalen":
            return previous(self.curves.timeline, self.incidence)
        return self.incidence

    @property
    def damping(self) -> BySlot | float:
        """Minus the derivative of log survival in a jump."""
        if self.curves.method == "nelson-aalen":
            return 1.0
        return safe_divide(1.0 * (self.curves.one_minus_hazard > 0), self.curves.one_minus_hazard)
