"""Numbers as a paper prints them."""

import math
from typing import Any

import numpy as np


def decimals_for(errors: Any, least: int) -> int:
    """Enough for the first digit of a third of a typical standard error."""
    errors = np.asarray(errors, float)
    usable = errors[np.isfinite(errors) & (errors > 0)]
    if not len(usable):
        return least
    return min(max(-math.floor(math.log10(np.median(usable) / 3)), least), 12)


def number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "\N{EN DASH}"
    comma = "," * int(abs(value) >= 1e4)  # which a calendar year is without
    text = f"{value:z{comma}.{decimals}f}" if abs(value) < 1e12 else f"{value:.2g}"
    return text.replace("inf", "\N{INFINITY}").replace("-", "\N{MINUS SIGN}")


def with_limits(estimate: float, lower: float, upper: float, decimals: int) -> str:
    if math.isnan(estimate):
        return "not estimable"
    return "{} ({} to {})".format(*(number(x, decimals) for x in (estimate, lower, upper)))


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 3 if value < 0.1 else 2)
