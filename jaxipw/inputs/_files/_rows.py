"""The rows of delimited text: proof that each has the right cells, or the line that does not.

pandas pads a short row, makes an index of a long one and lets a stray quote swallow its
neighbours, all in silence. So its reading is only trusted for rows that pass these checks.
"""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxipw._util.errors import InputError
from jaxipw.inputs._files._header import excerpt
from jaxipw.inputs._messages import count


class Row(NamedTuple):
    """The cells of a row, and the lines that they came from, the first being number `line`."""

    line: int
    cells: list[str]
    source: list[str]

    def is_blank(self) -> bool:
        return not "".join(self.cells).strip()


def split_rows(text: str, delimiter: str, first_line: int, *, whole: bool) -> Iterator[Row]:
    """The rows of a text. If it is not the `whole` file, a last row left open is passed over."""
    # An empty line is added at the end: it is a row of its own unless a quote is still open.
    lines = [line.removesuffix("\r") + "\n" for line in text.removesuffix("\n").split("\n")]
    lines.append("\n")
    if delimiter == " ":
        lines = [line.strip(" \n") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num < len(lines):
                yield Row(first_line + start, cells, lines[start : reader.line_num])
            elif cells and whole:
                raise _open_quote(first_line + start, lines[start])
            start = reader.line_num
    except csv.Error:  # a cell past the module's limit on size
        if '"' in lines[start]:
            raise _open_quote(first_line + start, lines[start]) from None
        raise InputError(f"line {first_line + start} has a cell too long to be data.") from None


def _open_quote(line: int, text: str) -> InputError:
    return InputError(
        f"line {line} ({text.strip()[:60]!r}) opens a quote that it does not close, which would "
        "swallow the rows after it. Close or remove the quote."
    )


def rewrite_rows(rows: Iterable[Row], delimiter: str, width: int) -> bytes:
    """The rows that are not blank, checked one by one and written out regularly."""
    output = io.StringIO()
    writer = csv.writer(output, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:
        if not row.is_blank():
            check_row(row, delimiter, width)
            writer.writerow(row.cells)
    return output.getvalue().encode()


def check_row(row: Row, delimiter: str, width: int) -> None:
    if len(row.source) > 1:
        # A cell may hold line breaks, but not lines that are each a full row.
        lines = [line for line in row.source if line.strip()]
        if len(row.cells) != width or all(line.count(delimiter) >= width - 1 for line in lines):
            raise _open_quote(row.line, row.source[0])
    if len(row.cells) != width:
        remedy = (
            f"Put quotes around cells that contain {delimiter!r}, and name every column."
            if len(row.cells) > width
            else "Complete the row, or remove it if it is a note."
        )
        raise InputError(
            f"line {row.line} has {count(len(row.cells), 'cell')} "
            f"({excerpt(row.cells)}) where the table has {width}. {remedy} If the layout was "
            "misjudged, set the delimiter or skip_rows option."
        )
