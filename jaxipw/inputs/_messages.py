"""The pieces that messages are made of: lists of values, places in the data, suggestions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxipw._util.options import misspelt
from jaxipw.inputs._spelling import fold

Mask = Bool[np.ndarray, " row"]
Values = Sequence[Any] | np.ndarray


def show(value: Any) -> str:
    """A value as the user would type it, cut short if it is long."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    # A text is cut inside its quotes, which tell the reader and the command line where it ends.
    return repr(_shorten(value)) if isinstance(value, str) else _shorten(repr(value))


def _shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def listing(values: Values | pd.Index, most: int = 5) -> str:
    shown = ", ".join(map(show, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest(wanted: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the nearest choice, with a leading space, or else nothing."""
    folded = {fold(str(choice)): choice for choice in choices}
    near = misspelt(fold(str(wanted)), folded)
    return "" if near is None else f" Did you mean {show(folded[near])}?"


@dataclass(frozen=True, eq=False)
class Rows:
    """How a message points into the data: by index label or, in long data, by subject."""

    index: pd.Index
    noun: str = "row"
    owner: Int[np.ndarray, " row"] | None = None  # positions in `index`, if rows share labels

    @property
    def subject(self) -> Int[np.ndarray, " row"]:
        """Each row's position in `index`."""
        return np.arange(len(self.index)) if self.owner is None else self.owner

    def name(self, mask: Mask) -> str:
        places = np.flatnonzero(mask) if self.owner is None else np.unique(self.owner[mask])
        return f"{self.noun}{'' if len(places) == 1 else 's'} {listing(self.index[places])}"
