"""The layout of delimited text, judged on its first lines, and the checks of each row.

pandas pads a short row, makes an index of a long one and lets a stray quote swallow its neighbours,
all in silence. So its reading is only trusted for rows that pass these checks.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import count
from jaxipw.files._cells import Numerals, ReadOptions, is_mostly_numbers
from jaxipw.files._frame import (
    SAMPLE_ROWS,
    check_header,
    column_names,
    excerpt,
    find_header,
    skip_units,
)

# On a tie the first wins: commas also occur inside names and numbers, and tabs hardly ever do.
_DELIMITERS = "\t;|,"
_QUOTED = re.compile(r'(?<![^\t;|, \n])"[^"]*(?:""[^"]*)*"')
_SEP_LINE = re.compile(rb'"?sep=([\t -/:-@|~^])"?[\t;, ]*\r?\n', re.IGNORECASE)


class TextRow(NamedTuple):
    """The cells of a row, and the lines that they came from, the first being number `line`."""

    line: int
    cells: list[str]
    source: list[str]

    def is_blank(self) -> bool:
        return not "".join(self.cells).strip()


class Layout(NamedTuple):
    delimiter: str
    header: list[str]
    first_line: int  # of the data, counted from 1
    numerals: Numerals  # in the first rows, of the columns that have a point or a comma


def find_layout(data: bytes, options: ReadOptions) -> Layout:
    declared = _SEP_LINE.match(data)
    skipped = max(options.skip_rows or 0, 1 if declared else 0)
    start = line_offset(data, skipped)
    end = line_offset(data, SAMPLE_ROWS, start)
    text = data[start:end].decode()
    delimiter = options.delimiter or (declared[1].decode() if declared else _find_delimiter(text))
    rows = list(split_rows(text, delimiter, skipped + 1, whole=end == len(data)))
    if not rows:
        raise InputError(f"there is no complete row after line {skipped}.")
    position = find_header([row.cells for row in rows]) if options.skip_rows is None else 0
    header = rows[position]
    check_header(header.cells, header.line, options.skip_rows)
    _check_row(header, delimiter, len(header.cells))
    sample = [row for row in rows[position + 1 :] if not row.is_blank()]
    names = _fit_header(header, sample)
    for row in sample:
        _check_row(row, delimiter, len(names))
    cells = [row.cells for row in sample]
    if options.skip_rows is None and sample and skip_units(cells, sample[0].line, options.missing):
        header, *sample = sample
    first_line = header.line + len(header.source)
    return Layout(delimiter, names, first_line, _numerals(names, sample, options))


def line_offset(data: bytes, lines: int, start: int = 0) -> int:
    """The position that is so many lines after `start`."""
    stream = io.BytesIO(data)
    stream.seek(start)
    return start + sum(map(len, islice(stream, min(lines, len(data)))))


def _find_delimiter(text: str) -> str:
    lines = [line for line in _QUOTED.sub("q", text).split("\n") if line.strip()]
    scores = {mark: _rows_split([line.count(mark) for line in lines]) for mark in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] <= len(lines) / 2 and "\t" not in text and _is_spaced(lines):
        return " "
    return best if scores[best] else ","


def _is_spaced(lines: list[str]) -> bool:
    """Whether spaces split every line alike. The first may lack a heading for row names."""
    widths = [len(line.split()) for line in lines]
    return len(set(widths[1:])) == 1 and widths[0] > 1 and widths[1] - widths[0] in (0, 1)


def _rows_split(counts: list[int]) -> int:
    """How many lines a delimiter splits, from the first that has about its usual count."""
    usual = Counter(count for count in reversed(counts) if count).most_common(1)
    if not usual:
        return 0
    first = next(i for i, count in enumerate(counts) if count and abs(count - usual[0][0]) <= 1)
    return sum(count > 0 for count in counts[first:])


def _fit_header(header: TextRow, sample: list[TextRow]) -> list[str]:
    """The names, one for each cell of a row, where a difference in number has a sure cause."""
    names, widths = header.cells, {len(row.cells) for row in sample}
    if len(widths) != 1:
        return names
    (width,) = widths
    if not "".join(names[width:]).strip() and width <= len(names):
        return names[:width]
    if not any("".join(row.cells[len(names) :]).strip() for row in sample):
        return names + [""] * (width - len(names))
    return ["", *names] if width == len(names) + 1 and _has_r_row_names(header, sample) else names


def _has_r_row_names(header: TextRow, sample: list[TextRow]) -> bool:
    """Whether the first cells are row names, to which R's `write.table` gives no heading."""
    first = [row.cells[0] for row in sample]
    if all(row.source[0].startswith('"') for row in (header, *sample)):
        # R quotes the row names but not the numbers.
        has_bare_cell = sample[0].source[0].count('"') < 2 * len(sample[0].cells)
        return has_bare_cell and len(set(first)) == len(first)
    if len(first) < 3 or first != [str(i + 1) for i in range(len(first))]:
        return False
    warn(
        f"Line {header.line} has one name too few, so the first column (1, 2, 3, ...) was taken "
        f"for row numbers and the second for {header.cells[0]!r}. If not, name every column."
    )
    return True


def _numerals(names: list[str], sample: list[TextRow], options: ReadOptions) -> Numerals:
    numerals = {}
    as_text = options.for_columns(column_names(names)).text_columns
    columns = zip(*(row.cells for row in sample), strict=True)
    for name, cells in zip(column_names(names), columns, strict=False):
        if name not in as_text and re.search("[.,]", "".join(cells)):
            texts = [text for cell in cells if (text := cell.strip()) not in options.missing]
            if is_mostly_numbers(texts):
                numerals[name] = texts
    return numerals


def split_rows(text: str, delimiter: str, first_line: int, *, whole: bool) -> Iterator[TextRow]:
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
                yield TextRow(first_line + start, cells, lines[start : reader.line_num])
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


def rewrite_rows(rows: Iterable[TextRow], delimiter: str, width: int) -> bytes:
    """The rows that are not blank, checked one by one and written out regularly."""
    output = io.StringIO()
    writer = csv.writer(output, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:
        if not row.is_blank():
            _check_row(row, delimiter, width)
            writer.writerow(row.cells)
    return output.getvalue().encode()


def _check_row(row: TextRow, delimiter: str, width: int) -> None:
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
