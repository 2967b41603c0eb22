"""Where the column names are in a text file or a sheet."""

from collections.abc import Sequence

from numpy import median

from jaxipw._util.errors import InputError, warn
from jaxipw.inputs._files._numerals import is_number
from jaxipw.inputs._spelling import MISSING_SPELLINGS

SAMPLE_ROWS = 200


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The position of the column names among the first rows: after any titles and notes."""
    filled = {i: cells for i, row in enumerate(rows) if (cells := _filled(row))}
    if not filled:
        raise InputError("there is no table in it, only empty rows.")
    sizes = {i: len(cells) for i, cells in filled.items()}
    fullest = max(sizes, key=sizes.__getitem__)
    above = max((size for i, size in sizes.items() if i < fullest), default=0)
    below = [cells for i, cells in filled.items() if i > fullest]
    if fullest and _lacks_only_first(rows[fullest - 1], rows[fullest]):
        return fullest - 1
    if (
        _is_words(filled[fullest])
        and not all(map(_is_words, below))
        and (above <= sizes[fullest] / 2 or above < median([len(cells) for cells in below]))
    ):
        return fullest
    # The header has gaps or numbers, or the data are words too: take the first row of some width.
    typical = median(list(sizes.values())[len(sizes) // 2 :])
    wide = next(i for i, size in sizes.items() if size > typical / 2)
    previous = max((i for i in sizes if i < wide), default=wide)
    is_sparse_header = len(rows[previous]) == len(rows[wide]) and sizes[previous] >= sizes[wide] - 1
    return previous if is_sparse_header and is_data(rows[wide]) else wide


def _lacks_only_first(row: Sequence[str], full: Sequence[str]) -> bool:
    """Whether the row names every column of the next but the first, which holds row names."""
    gaps = [i for i, cell in enumerate(row) if not cell.strip()]
    return len(row) == len(full) > 2 and gaps == [0] and _is_words(_filled(row))


def _filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip())]


def _is_words(cells: Sequence[str]) -> bool:
    return not any(is_number(cell) or cell in MISSING_SPELLINGS for cell in cells)


def is_data(row: Sequence[str]) -> bool:
    """Whether the row has too many numbers to pass for column names."""
    cells = _filled(row)
    return sum(map(is_number, cells)) > len(cells) / 2


def check_header(row: Sequence[str], line: int, skip_rows: int | None) -> None:
    """Refuse a header that is empty or, unless the user pointed at it, that looks like data."""
    if not _filled(row):
        raise InputError(
            f"skip_rows={skip_rows} puts the column names on line {line}, which is empty."
        )
    if skip_rows is None and is_data(row):
        raise InputError(
            f"line {line} should name the columns but holds numbers ({excerpt(row)}). Add a row "
            f"of names above it or, if these are the names, set skip_rows to {line - 1}."
        )


def skip_units(rows: Sequence[Sequence[str]], line: int, missing: frozenset[str]) -> bool:
    """Whether the first of the rows below the header holds units or labels. If so, say so."""
    if len(rows) < 3 or any(map(is_number, _filled(rows[0]))):
        return False
    columns = [
        [text for cell in cells[1:] if (text := cell.strip()) not in missing]
        for cells in zip(*rows, strict=True)
        if cells[0].strip() not in missing
    ]
    if sum(len(texts) > 1 and all(map(is_number, texts)) for texts in columns) < 2:
        return False
    warn(
        f"Line {line} ({excerpt(rows[0])}) has words above columns of numbers, so it was left out "
        "as a row of units or labels. To read it as data, set the skip_rows option."
    )
    return True


def excerpt(row: Sequence[str]) -> str:
    """The start of a row, for a message."""
    shown = ", ".join(repr(cell if len(cell) <= 20 else cell[:20] + "...") for cell in row[:6])
    return shown + (", ..." if len(row) > 6 else "")
