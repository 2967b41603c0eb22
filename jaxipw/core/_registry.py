"""The quantities that can be estimated. Each file of `estimators/` registers its own.

An entry needs only a forward function. Its errors, bands and bootstrap then come from autodiff.
The optional fields are shortcuts, or say how other estimators compute it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from jaxtyping import Array, Float

from jaxipw.core._timeline import Points

Estimates = Float[Array, "arm curve time"]


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something that each arm has at each time.

    Attributes:
        name: As `of=` takes it.
        title: For an axis of a figure.
        function: Its values, from the arms' `Curves` or, with states, their `Flows`.
        axis: What an arm has a curve for: "cause", "state", "transition", or None for just one.
        scale: Its range, which sets its intervals: a "probability", a "hazard", a "time" of at
            most the time elapsed, or any "real" number.
        falls: Whether events lower it.
        is_step: Whether it is constant between event times.
        is_curve: Whether its axes are as above, so that it can be contrasted and drawn.
        is_within_arm: Whether an arm's value rests on its own rows alone, as shortcuts may assume.
        is_stored: Whether a bootstrap keeps it from the start. That is part of a checkpoint's
            format, so a new quantity is not, and is resampled when it is first asked for.
        is_finite: Whether a replicate in which it is infinite or NaN anywhere has failed.
        with_censoring: Whether it has a meaning under censoring weights.
        with_entry: Whether it has one with delayed entry.
        by_subject: Its doubly robust form, from each subject's own curves.
        steps: A shortcut: its value at every slot of the timeline.
        loads: A shortcut: its derivative in the hazard's jumps, for the running-sum variance.
        chain: A shortcut: it as a `Chain` of some data, for the variance with clusters or states.
        martingale: Its value and a variance from the theory of counting processes.
    """

    name: str
    title: str
    function: Callable[[Any, Points], Estimates]
    axis: str | None = "cause"
    scale: Literal["probability", "hazard", "time", "real"] = "real"
    falls: bool = False
    is_step: bool = True
    is_curve: bool = True
    is_within_arm: bool = False
    is_stored: bool = False
    is_finite: bool = True
    with_censoring: bool = True
    with_entry: bool = True
    by_subject: Callable[[Any], Array] | None = None
    steps: Callable[[Any], Float[Array, "curve slot"]] | None = None
    loads: Callable[[Any], list[Any]] | None = None
    chain: Callable[[Any], Any] | None = None
    martingale: Callable[[Any, Points], tuple[Estimates, Estimates]] | None = None


OF_CAUSES: dict[str, Quantity] = {}
OF_STATES: dict[str, Quantity] = {}


def register(quantity: Quantity) -> Quantity:
    (OF_STATES if quantity.axis in ("state", "transition") else OF_CAUSES)[quantity.name] = quantity
    return quantity
