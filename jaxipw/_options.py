"""Checks on the values of options."""

import difflib
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from jaxipw._errors import InputError


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")


def between(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    raise InputError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}.")


def whole_number(name: str, value: Any, *, least: int, bits: int = 31) -> int:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and least <= int(value) < 2**bits:
        return int(value)
    raise InputError(
        f"{name} must be an integer of at least {least} and below 2**{bits}, not {value!r}."
    )
