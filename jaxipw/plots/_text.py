"""The user's labels as literal, wrapped text."""

import textwrap
import unicodedata
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.text import Text

from jaxipw._util.options import between


def label(value: Any, noun: str | None = None) -> str:
    """Spell a label. A bare number says little, so it follows `noun`: "Cause 1"."""
    if isinstance(value, str):
        return value
    text = str(value).removesuffix(".0")
    return f"{noun.capitalize()} {text}" if noun else text


def with_level(text: str, level: float | None) -> str:
    """Put the confidence level, if it is known, before `text`."""
    if level is None:
        return text.capitalize()
    return f"{100 * between('level', level, 0, 1):g}% {text}"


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
