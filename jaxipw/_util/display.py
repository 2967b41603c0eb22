"""How results are shown: as tidy tables, as the numbers of a paper, and as summaries."""

import html
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.host import empty

AxisLabels = Sequence[Any] | np.ndarray

_ROUNDING = 1e-11

# These classes keep a notebook from typesetting what lies between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_LEFT = "text-align:left;padding:2px 10px"
_RIGHT = "text-align:right;padding:2px 10px;font-variant-numeric:tabular-nums"


FEW, MARK = "few_events", "\N{DAGGER}"
is_marking = ContextVar("is_marking", default=False)


def tidy(axes: Mapping[str, AxisLabels], values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each combination of labels, the last axis varying fastest.

    The table takes the arrays of `values` for its own, without copying them.
    """
    return with_values(label_columns(axes), values)


def label_columns(axes: Mapping[str, AxisLabels]) -> dict[str, Any]:
    sizes = [len(labels) for labels in axes.values()]
    return {
        name: _spread(labels, math.prod(sizes[:position]), math.prod(sizes[position + 1 :]))
        for position, (name, labels) in enumerate(axes.items())
    }


def with_values(labels: dict[str, Any], values: Mapping[str, Any]) -> pd.DataFrame:
    flat = {name: np.require(x, requirements=["C", "W"]).reshape(-1) for name, x in values.items()}
    columns = labels | flat
    table = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
    table.columns = _headings(tuple(columns)).copy()
    return table


@lru_cache(64)  # since pandas takes as long over them as over all the rest of a small table
def _headings(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)


def _spread(labels: AxisLabels, rounds: int, run: int) -> Any:
    if isinstance(labels, np.ndarray) or {type(label) for label in labels} in ({int}, {float}):
        values = np.asarray(labels)
        column = empty((rounds, len(values), run), values.dtype)
        column[...] = values[:, None]
        return column.reshape(-1)
    return pd.Index(list(labels) * rounds, tupleize_cols=False).array.repeat(run)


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
    comma = "," if abs(value) >= 1e4 else ""  # a calendar year has none
    text = f"{value:z{comma}.{decimals}f}" if abs(value) < 1e12 else f"{value:.2g}"
    return text.replace("inf", "\N{INFINITY}").replace("-", "\N{MINUS SIGN}")


def with_limits(estimate: float, se: float, lower: float, upper: float, least: int) -> str:
    if math.isnan(estimate):
        return "not estimable"
    decimals = decimals_of_estimate(se, lower, upper, least)
    return "{} ({} to {})".format(*(number(x, decimals) for x in (estimate, lower, upper)))


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 3 if value < 0.1 else 2)


@dataclass(frozen=True)
class Summary:
    """Shows as plain text and as HTML. Whatever it holds stays text."""

    title: str
    facts: dict[str, str]
    table: Sequence[Sequence[str]] = ()  # the header first; each row begins with its name
    notes: Sequence[str] = ()

    def text(self) -> str:
        indent = max(map(len, self.facts)) + 2
        facts = [
            textwrap.fill(
                value, 100, initial_indent=name.ljust(indent), subsequent_indent=" " * indent
            )
            for name, value in self.facts.items()
        ]
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in self.table
        ]
        notes = [
            textwrap.fill(note, 100, initial_indent="! ", subsequent_indent="  ")
            for note in self.notes
        ]
        return "\n\n".join("\n".join(part) for part in ([self.title], facts, rows, notes) if part)

    def html(self) -> str:
        facts = [
            _cell("th", name, _LEFT) + _cell("td", value, _LEFT)
            for name, value in self.facts.items()
        ]
        rows = [
            _cell("th", name, _LEFT)
            + "".join(_cell("td" if index else "th", cell, _RIGHT) for cell in cells)
            for index, (name, *cells) in enumerate(self.table)
        ]
        tables = "".join(
            f'<table style="margin:0 0 1em 0"><tr>{"</tr><tr>".join(part)}</tr></table>'
            for part in (facts, rows)
            if part
        )
        notes = "".join(
            _cell("p", note, "border-left:3px solid #e69f00;padding-left:8px;max-width:60em")
            for note in self.notes
        )
        title = _cell("p", self.title, "font-weight:bold")
        return f'<div class="{_NO_MATHS}">{title}{tables}{notes}</div>'


class Summarised:
    """Gives a result its `repr` and its notebook view."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _cell(tag: str, text: str, style: str) -> str:
    # A dollar sign in an element of its own starts no formula, even where the classes are ignored.
    content = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="{style}">{content}</{tag}>'


@contextmanager
def marking() -> Iterator[None]:
    """Tables made in the block, for reading, have a column `FEW` where limits may be exact ones."""
    token = is_marking.set(True)
    try:
        yield
    finally:
        is_marking.reset(token)


def marked(texts: Sequence[str], table: pd.DataFrame) -> list[str]:
    """A text for each row of such a table, with the mark where its limits are exact ones."""
    marks = table[FEW].eq(True).tolist() if FEW in table else [False] * len(table)
    return [
        f"{text} {MARK}" if is_exact else text for text, is_exact in zip(texts, marks, strict=True)
    ]


def number_needed(estimate: float, lower: float, upper: float) -> str:
    """An interval that holds no effect runs through infinity, and is written so (Altman)."""
    if math.isnan(estimate):
        return "not estimable"
    middle, first, last = (number(x, 1 if abs(x) < 100 else 0) for x in (estimate, lower, upper))
    through = " to \N{PLUS-MINUS SIGN}\N{INFINITY}" if lower > upper else ""
    return f"{middle} ({first}{through} to {last})"
