"""The layout of delimited text, judged on its first lines."""

import io
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from jaxipw._util.errors import InputError, warn
from jaxipw.inputs._files._finish import column_names
from jaxipw.inputs._files._header import SAMPLE_ROWS, check_header, find_header, skip_units
from jaxipw.inputs._files._numerals import Numerals, is_mostly_numbers
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._files._rows import Row, check_row, split_rows

# On a tie the first wins: commas also occur inside names and numbers, and tabs hardly ever do.
_DELIMITERS = "\t;|,"
_QUOTED = re.compile(r'(?<![^\t;|, \n])"[^"]*(?:""[^"]*)*"')
_SEP_LINE = re.compile(rb'"?sep=([\t -/:-@|~^])"?[\t;, ]*\r?\n', re.IGNORECASE)


class Layout(NamedTuple):
    delimiter: str
    header: list[str]
    first_line: int  # of the data, counted from 1
    numerals: Numerals  # in the first rows, of the columns that have a point or a comma


def line_offset(data: bytes, lines: int, start: int = 0) -> int:
    """The position that is so many lines after `start`."""
    stream = io.BytesIO(data)
    stream.seek(start)
    return start + sum(map(len, islice(stream, min(lines, len(data)))))


def find_layout(data: bytes, options: Options) -> Layout:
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
    check_row(header, delimiter, len(header.cells))
    sample = [row for row in rows[position + 1 :] if not row.is_blank()]
    names = _fit_header(header, sample)
    for row in sample:
        check_row(row, delimiter, len(names))
    cells = [row.cells for row in sample]
    if options.skip_rows is None and sample and skip_units(cells, sample[0].line, options.missing):
        header, *sample = sample
    first_line = header.line + len(header.source)
    return Layout(delimiter, names, first_line, _numerals(names, sample, options))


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


def _fit_header(header: Row, sample: list[Row]) -> list[str]:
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


def _has_r_row_names(header: Row, sample: list[Row]) -> bool:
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


def _numerals(names: list[str], sample: list[Row], options: Options) -> Numerals:
    numerals = {}
    as_text = options.for_columns(column_names(names)).text_columns
    columns = zip(*(row.cells for row in sample), strict=True)
    for name, cells in zip(column_names(names), columns, strict=False):
        if name not in as_text and re.search("[.,]", "".join(cells)):
            texts = [text for cell in cells if (text := cell.strip()) not in options.missing]
            if is_mostly_numbers(texts):
                numerals[name] = texts
    return numerals
