"""What can be estimated, and how each quantity is labelled and bounded."""

from typing import NamedTuple

from jaxipw._errors import InputError
from jaxipw._options import one_of
from jaxipw.analysis._fitted import Fitted
from jaxipw.core._evaluate import unsupported


class Quantity(NamedTuple):
    name: str
    axis: str | None  # what it has a curve for, in each arm
    title: str
    is_probability: bool = False
    is_step: bool = True


_OF_CAUSES = (
    Quantity("cif", "cause", "Cumulative incidence", is_probability=True),
    Quantity("cumulative_hazard", "cause", "Cumulative hazard"),
    Quantity("survival", None, "Event-free survival", is_probability=True),
    Quantity("time_lost", "cause", "Mean time lost", is_step=False),
)
_OF_STATES = (
    Quantity("occupation", "state", "Probability", is_probability=True),
    Quantity("cumulative_hazard", "transition", "Cumulative hazard"),
    Quantity("time_in_state", "state", "Mean time in state", is_step=False),
)


def available(fitted: Fitted) -> list[Quantity]:
    """The quantities that a fit can estimate, its main one first."""
    return [each for each in _of_model(fitted) if not unsupported(each.name, fitted.data)]


def quantity_named(fitted: Fitted, name: str | None) -> Quantity:
    by_name = {each.name: each for each in _of_model(fitted)}
    quantity = _of_model(fitted)[0] if name is None else by_name[one_of("of", name, by_name)]
    require_support(fitted, quantity.name, quantity.name)
    return quantity


def require_support(fitted: Fitted, name: str, call: str) -> None:
    if option := unsupported(name, fitted.data):
        raise InputError(f"{call} is not supported with {option}.")


def _of_model(fitted: Fitted) -> tuple[Quantity, ...]:
    return _OF_CAUSES if "cause" in fitted.labels else _OF_STATES
