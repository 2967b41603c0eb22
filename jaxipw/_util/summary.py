"""A summary that shows as plain text and as HTML. Whatever it holds stays text."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

# These classes keep a notebook from typesetting what lies between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_LEFT = "text-align:left;padding:2px 10px"
_RIGHT = "text-align:right;padding:2px 10px;font-variant-numeric:tabular-nums"


@dataclass(frozen=True)
class Summary:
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
