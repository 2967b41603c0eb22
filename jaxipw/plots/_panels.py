"""The panels, labels and legend of every figure, with the user's labels as literal text."""

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from math import ceil
from typing import Any

import numpy as np
from jaxtyping import Shaped
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

from jaxipw._util.errors import InputError
from jaxipw._util.limits import MAX_LISTED, sized
from jaxipw.plots._look import inches_of

AxesArray = Shaped[np.ndarray, " panel"]
Target = Axes | Sequence[Axes] | np.ndarray | None
Entry = tuple[Artist, str]

_SIZES = {1: (4.0, 2.7), 2: (2.8, 2.3)}  # inches inside the axes, by the number of columns
_SMALLEST = (2.3, 1.9)
_PAD = 0.18  # inches about each panel
_MARGINS = (0.9, 1.3)  # inches, roughly, that text takes beside and below a panel
_LETTERS_PER_INCH = 12.5  # at 10 points


class Panels:
    """One axes for each title: the caller's, or those of a new figure that grows to fit them."""

    def __init__(
        self,
        titles: Sequence[str],
        ax: Target,
        *,
        columns: int | None = None,
        height: float | None = None,
        sharey: bool = False,
        figsize: Any = None,
    ) -> None:
        self.titles, count = titles, len(titles)
        if columns is None or columns > 4:
            columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
        self.rows, self.columns = ceil(count / columns), columns
        self.width, usual_height = _SIZES.get(columns, _SMALLEST)
        self.height = height or usual_height
        self.size = None if figsize is None else inches_of(figsize)
        if self.size is not None:
            if ax is not None:
                raise InputError("figsize would have no effect beside ax. Size your own figure.")
            across, up = np.divide(self.size, (self.columns, self.rows))
            self.width, self.height = max(across - _MARGINS[0], 0.5), max(up - _MARGINS[1], 0.5)
        self.legend: list[Entry] = []
        self.figure: Figure | None = None
        self.axes = self._create(sharey) if ax is None else _adopt(ax, titles)

    def __iter__(self) -> Iterator[Axes]:
        return iter(self.axes)

    def leads_row(self, index: int) -> bool:
        """Whether a panel labels its y axis. The caller's axes may lie anywhere, so all do."""
        return self.figure is None or index % self.columns == 0

    def inches(self, ax: Axes) -> tuple[float, float]:
        """The width and height inside a panel."""
        if self.figure is not None:
            return self.width, self.height
        return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi

    def finish(
        self, xlabel: str | Sequence[str], ylabel: str, *, legend_title: str | None = None
    ) -> AxesArray:
        """Label the panels, add one legend, and size a new figure around all of it."""
        for index, ax in enumerate(self):
            across, up = (_LETTERS_PER_INCH * side for side in self.inches(ax))
            below = xlabel if isinstance(xlabel, str) else xlabel[index]
            literal(ax.set_xlabel(wrap(below, across * 1.1)))
            if self.titles[index]:
                heading = wrap(self.titles[index], across * 0.9)
                literal(ax.set_title(heading, fontsize="medium", fontweight="bold"))
            if self.leads_row(index):
                literal(ax.set_ylabel(wrap(ylabel, up * 1.15)))
        if self.figure is None:
            if self.legend:
                self._legend_inside(legend_title)
        elif self.size is None:
            self._fit(self.figure, legend_title)
        else:
            self.figure.set_size_inches(self.size)
            _legend_above(self.figure, self.legend, legend_title, self.size[0])
        return self.axes

    def _create(self, sharey: bool) -> AxesArray:
        from matplotlib import pyplot

        size = (self.columns * self.width * 1.3, self.rows * self.height * 1.3)
        self.figure = pyplot.figure(figsize=size, layout="constrained")
        self.figure.set_layout_engine(
            "constrained", w_pad=_PAD / 2, h_pad=_PAD / 2, wspace=0, hspace=0
        )
        cells = self.figure.add_gridspec(self.rows, self.columns)
        axes = np.empty(len(self.titles), dtype=object)
        for index in range(len(axes)):
            axes[index] = self.figure.add_subplot(cells[index], sharey=axes[0] if sharey else None)
            axes[index].spines[["top", "right"]].set_visible(False)
            axes[index].tick_params(labelsize="small")
        return axes

    def _legend_inside(self, title: str | None) -> None:
        """Put the legend in a panel of the caller's where it hides nothing, or make it room."""
        legends = {
            ax: _legend(
                ax, self.legend, title, 0.8 * _LETTERS_PER_INCH * self.inches(ax)[0], loc="best"
            )
            for ax in [ax for ax in self if ax.get_legend() is None] or self.axes[:1]
        }
        figure = self.axes[0].figure.figure
        if engine := figure.get_layout_engine():
            engine.execute(figure)  # the panels shrink, and the legend does not
        hidden = {ax: _count_hidden(ax, legend) for ax, legend in legends.items()}
        best, *others = sorted(
            legends, key=lambda ax: (hidden[ax] > 0, not ax.get_autoscaley_on(), hidden[ax])
        )
        for ax in others:
            legends[ax].remove()
        if hidden[best] and best.get_autoscaley_on():
            _make_headroom(best, legends[best])

    def _fit(self, figure: Figure, title: str | None) -> None:
        """Add the room that the text needs, so that long labels never squeeze the panels."""
        margins = np.zeros((self.rows, self.columns, 4))
        for index, ax in enumerate(self):
            outer = ax.get_tightbbox(for_layout_only=True) or ax.bbox
            beyond = np.subtract(outer.extents, ax.bbox.extents)
            margins[divmod(index, self.columns)] = np.abs(beyond) / figure.dpi
        width = self.columns * (self.width + _PAD) + margins[..., ::2].max(axis=0).sum()
        height = self.rows * (self.height + _PAD) + margins[..., 1::2].max(axis=1).sum()
        height += _PAD + _legend_above(figure, self.legend, title, width)
        figure.set_size_inches(width, height)


def has_own_limits(ax: Target) -> bool:
    """Whether the caller has fixed the ends of the x axis."""
    axes = np.array(sized("ax", ax, MAX_LISTED), dtype=object).flat
    return any(isinstance(each, Axes) and not each.get_autoscalex_on() for each in axes)


def _adopt(ax: Target, titles: Sequence[str]) -> AxesArray:
    axes = np.array(sized("ax", ax, MAX_LISTED), dtype=object).ravel()
    if not all(isinstance(each, Axes) for each in axes):
        raise InputError(f"`ax` must be a matplotlib Axes or a sequence of them, not {ax!r}.")
    if len(axes) != len(titles):
        names = f" ({'; '.join(titles)})" if any(titles) else ""
        raise InputError(
            f"`ax` holds {len(axes)} axes, but the figure needs {len(titles)}{names}. "
            "Pass one for each panel, or leave `ax` out."
        )
    return axes


def _legend(
    parent: Axes | Figure, entries: Sequence[Entry], title: str | None, letters: float, **place: Any
) -> Legend:
    legend = parent.legend(
        [handle for handle, _ in entries],
        ["text"] * len(entries),
        title=wrap(title, letters) if title else None,
        edgecolor="none",
        fontsize="small",
        title_fontsize="small",
        handlelength=2.8,
        columnspacing=1.5,
        **place,
    )
    # Set afterwards, because some versions of matplotlib drop labels with a leading underscore.
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(wrap(name, letters))
    literal(legend.get_title(), *legend.get_texts())
    return legend


def _count_hidden(ax: Axes, legend: Legend) -> int:
    """How many lines, shaded areas and bars the legend touches."""
    box = legend.get_window_extent()
    shapes = [(line, line.get_path(), False) for line in ax.lines]
    areas = [(patch, patch.get_path(), True) for patch in ax.patches]
    shading = [(group, path, True) for group in ax.collections for path in group.get_paths()]
    return sum(
        artist.get_transform().transform_path(path).intersects_bbox(box, filled=filled)
        for artist, path, filled in (*shapes, *areas, *shading)
    )


def _make_headroom(ax: Axes, legend: Legend) -> None:
    """Raise the top of the y axis until everything drawn lies under the legend."""
    legend.set_loc("upper right")
    free = (legend.get_window_extent().y0 - ax.bbox.y0) / ax.bbox.height
    bottom = ax.get_ylim()[0]
    top = (ax.transAxes + ax.transData.inverted()).transform((0, 1 / max(free, 0.4)))[1]
    ax.set_ylim(bottom, top, auto=None)


def _legend_above(
    figure: Figure, entries: Sequence[Entry], title: str | None, width: float
) -> float:
    """Add the flattest legend that fits in `width`, and return its height in inches."""
    if not (count := len(entries)):
        return 0
    for columns in sorted({min(ceil(count / rows), 6) for rows in range(1, count + 1)})[::-1]:
        legend = _legend(figure, entries, title, 44, loc="outside upper center", ncols=columns)
        box = legend.get_window_extent()
        if columns == 1 or box.width / figure.dpi <= width - 2 * _PAD:
            break
        legend.remove()
    return box.height / figure.dpi


def width(text: str) -> int:
    """The length of the longest line, counting East Asian characters twice."""
    return max(
        sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in line)
        for line in text.split("\n")
    )


def wrap(text: str, columns: float) -> str:
    """Break `text` into lines about `columns` Latin letters wide."""
    lines = []
    for line in text.splitlines():
        letters = columns * len(line) / max(width(line), 1)
        lines += textwrap.wrap(line, max(int(letters), 4))
    return "\n".join(lines)


def literal(*texts: Text) -> None:
    """Turn off TeX, and borrow the letters that the font lacks from other installed fonts."""
    for text in texts:
        text.set(parse_math=False, usetex=False)
        if not text.get_text().isascii():
            font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
            lacking = [c for c in text.get_text() if c != "\n" and not font.get_char_index(ord(c))]
            families = dict.fromkeys(filter(None, map(_family_with, lacking)))
            text.set_fontfamily([*text.get_fontfamily(), *families])


def _family_with(letter: str) -> str | None:
    return next((name for name, codes in _alphabets().items() if ord(letter) in codes), None)


@cache
def _alphabets() -> dict[str, frozenset[int]]:
    """The characters of each installed family of regular, scalable fonts."""
    files = {
        entry.name: entry.fname
        for entry in font_manager.fontManager.ttflist
        if (entry.style, entry.weight) == ("normal", 400) and "Last Resort" not in entry.name
    }
    alphabets = {}
    for name in sorted(files, key=lambda name: ("Sans" not in name, name)):
        try:
            alphabets[name] = frozenset(font_manager.get_font(files[name]).get_charmap())
        except (OSError, RuntimeError):  # matplotlib's font list can outlive the files
            continue
    return alphabets
