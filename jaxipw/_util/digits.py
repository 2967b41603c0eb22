"""Numbers as a paper prints them."""

import math
from typing import Any

import numpy as np

_ROUNDING = 1e-11


def decimals_for(errors: Any, least: int) -> int:
    """Enough for the first digit of a third of a typical standard error."""
    errors = np.asarray(errors, float)
    usable = errors[np.isfinite(errors) & (errors > 0)]
    if not len(usable):
        return least
    return min(max(-math.floor(math.log10(np.median(usable) / 3)), least), 12)


def decimals_of_estimate(se: float, lower: float, upper: float, least: int) -> int:
    """Of one row of a table. With no events the error is 0, but the interval has a width."""
    errors = [error for error in (se, (float(upper) - float(lower)) / 4) if error > _ROUNDING]
    return decimals_for(errors[:1], least)


def percentage(share: float) -> str:
    """A few subjects among many are neither none nor all."""
    text = number(100 * share, 1)
    is_partial = _ROUNDING < share < 1 - _ROUNDING
    return ({"0.0": "<0.1", "100.0": ">99.9"}.get(text, text) if is_partial else text) + "%"


def number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "\N{EN DASH}"
    comma = "," * int(abs(value) >= 1e4)  # which a calendar year is without
    text = f"{value:z{comma}.{decimals}f}" if abs(value) < 1e12 else f"{value:.2g}"
    return text.replace("inf", "\N{INFINITY}").replace("-", "\N{MINUS SIGN}")


def with_limits(estimate: float, se: float, lower: float, upper: float, least: int) -> str:
    if math.isnan(estimate):
        return "not estimable"
    decimals = decimals_of_estimate(se, lower, upper, least)
    return "{} ({} to {})".format(*(number(x, decimals) for x in (estimate, lower, upper)))


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 3 if value < 0.1 else 2)
