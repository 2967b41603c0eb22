"""Tidy tables as aligned text, CSV and JSON, and figures as images."""

import io
import json
import math
import re
import unicodedata
from typing import TYPE_CHECKING, Any

from jaxipw.cli._terminal import printable

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LABELS = frozenset(
    (
        "arm",
        "reference",
        "cause",
        "state",
        "transition",
        "effect",
        "procedure",
        "subgroup",
        "variable",
        "level",
    )
)
_DOTS_PER_INCH = 200


def as_csv(table: "DataFrame") -> str:
    """At full precision. NaN is an empty cell, and no label is a formula to a spreadsheet."""
    texts = {name: column for name, column in table.items() if column.dtype.kind not in "biuf"}
    safe = table.assign(**{name: _each_label(column) for name, column in texts.items()})
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _each_label(column: "Series") -> "Series":
    changed = {label: _inert(label) for label in column.unique() if _inert(label) is not label}
    return column.astype(object).map(lambda x: changed.get(x, x)) if changed else column


def _inert(label: Any) -> Any:
    if not isinstance(label, str) or _NUMBER.fullmatch(label):
        return label
    return f"'{label}" if label.lstrip(" \n").startswith(_FORMULA_START) else label


def as_json(table: "DataFrame") -> str:
    """An array with an object for each row. JSON has no NaN or infinity, so they are null."""

    def valid(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = (
        json.dumps(dict(zip(table.columns, map(valid, row), strict=True)), default=str)
        for row in table.itertuples(index=False)
    )
    return "[\n" + ",\n".join(rows) + "\n]"


def as_text(table: "DataFrame") -> str:
    """Rounded for reading, with labels to the left and numbers to the right."""
    columns = []
    for name, cells in readable(table).items():
        width = max(map(_width, [name, *cells]))
        padded = ((cell, " " * (width - _width(cell))) for cell in [name, *cells])
        columns.append([cell + gap if name in _LABELS else gap + cell for cell, gap in padded])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def readable(table: "DataFrame") -> dict[str, list[str]]:
    from jaxipw._util.digits import decimals_of_estimate

    usual, errors = _decimals(table), table.reindex(columns=["se", "lower", "upper"])
    # A rare cause needs more digits than the common ones beside it.
    decimals = [
        decimals_of_estimate(se, low, high, usual) for se, low, high in errors.to_numpy(float)
    ]
    return {
        name: [_cell(name, *pair) for pair in zip(column.tolist(), decimals, strict=True)]
        for name, column in table.items()
    }


def _decimals(table: "DataFrame") -> int:
    """Enough for two digits of the smaller standard errors, and four for any probabilities."""
    typical = table["se"][table["se"] > 0].quantile(0.25, "lower") if "se" in table else math.nan
    if not math.isfinite(typical):
        return 4
    return min(max(1 - math.floor(math.log10(typical)), 4 if typical < 1 else 1), 12)


def _cell(name: str, value: Any, decimals: int) -> str:
    if name == "level" and (value is None or value != value):  # a number has none
        return ""
    if name in _LABELS or not isinstance(value, float):
        return printable(str(value))
    if math.isnan(value):
        return "NaN"
    if name == "df":
        return f"{value:.1f}" if value < 1e4 else ">10000"
    if name in ("time", "probability"):
        return f"{value:.10g}"
    if name == "p_value":
        return "<0.0001" if value < 0.0001 else f"{value:.4f}"
    return f"{value:z.{decimals}f}"


def _width(text: str) -> int:
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)


def as_images(draw: Any, *kinds: str) -> list[bytes]:
    """Call `draw`, which returns axes, and encode its figure. No window opens."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure, buffers = draw()[0].figure, [io.BytesIO() for _ in kinds]
    try:
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            for kind, buffer in zip(kinds, buffers, strict=True):
                figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH)
    finally:
        pyplot.close(figure)
    return [buffer.getvalue() for buffer in buffers]
