"""Colours, dashes and markers. Series differ in more than colour, so figures survive greyscale."""

from typing import Any, NamedTuple

INK = "#1a1a1a"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1.5}

# Okabe and Ito's palette without its yellow. Cycles of 7, 5 and 8 give 35 different lines.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", INK, "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4, 1.4)), (0, (5, 1.2, 1.2, 1.2)), (0, (2, 1)), (0, (9, 1.6)))
_MARKERS = "os^DvPX*"


class Style(NamedTuple):
    colour: Any
    dashes: Any = "-"
    marker: str = "o"

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "linewidth": 1.5}


def style(index: int) -> Style:
    """The look of the series at `index`."""
    cycles: tuple[Any, ...] = (_COLOURS, _DASHES, _MARKERS)
    return Style(*(cycle[index % len(cycle)] for cycle in cycles))
