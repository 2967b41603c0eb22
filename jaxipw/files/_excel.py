"""Excel workbooks, old and new."""

import io
import re
import zipfile

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import listing
from jaxipw.files._cells import ReadOptions, is_number
from jaxipw.files._frame import (
    SAMPLE_ROWS,
    check_header,
    column_names,
    find_header,
    finish_untyped,
    skip_units,
)
from jaxipw.files._source import library_errors, require_library

_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")  # how .xlsx writes a control character
_WITHOUT_VALUE = re.compile(rb"(?:f>|<f [^>]*/>)\s*(?:</(?:\w+:)?c>|<(?:\w+:)?v ?(?:/>|></))")


def read_excel(data: bytes, options: ReadOptions) -> pd.DataFrame:
    sheet, grid = _read_sheet(data, options.sheet)
    skipped = options.skip_rows or 0
    rows = _first_rows(grid.iloc[skipped:])
    if not rows:
        raise InputError(f"the sheet has nothing after row {skipped}.")
    position = find_header(rows) if options.skip_rows is None else 0
    check_header(rows[position], skipped + position + 1, options.skip_rows)
    body = grid.iloc[skipped + position + 1 :]
    _warn_of_lost_cells(data, sheet, grid, skipped + position)
    body = body.loc[~_blank_rows(body)]
    if options.skip_rows is None and len(body):
        body = body.iloc[int(skip_units(_first_rows(body), body.index[0] + 1, options.missing)) :]
    body = body.reset_index(drop=True).infer_objects()
    marked = column_names(rows[position])  # whatever is text was stored as text
    frame = finish_untyped(body, rows[position], options, parsed={}, marked=marked)
    for name, column in frame.items():
        frame[name] = _one_type(column)
    return frame


def _read_sheet(data: bytes, sheet: str | int | None) -> tuple[str, pd.DataFrame]:
    engine = "openpyxl" if data.startswith(b"PK") else "xlrd"
    require_library(engine, "reading Excel")
    settings = {"logfile": io.StringIO()} if engine == "xlrd" else {}  # or xlrd prints
    with (
        library_errors("Excel workbook"),
        pd.ExcelFile(io.BytesIO(data), engine=engine, engine_kwargs=settings) as book,
    ):
        names = book.sheet_names if sheet is None else [_sheet_name(book.sheet_names, sheet)]
        grids = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    if engine == "openpyxl":
        grids = {name: _unescaped(grid) for name, grid in grids.items()}
    grids = {name: grid for name, grid in grids.items() if not _blank_rows(grid).all()}
    if not grids:
        raise InputError("the workbook is empty." if sheet is None else f"{names[0]!r} is empty.")
    name = _data_sheet(grids)
    return name, grids[name]


def _warn_of_lost_cells(data: bytes, sheet: str, grid: pd.DataFrame, first_row: int) -> None:
    """pandas gives NaN for an error, and empty text for a formula that was never calculated."""
    errors = np.argwhere(grid.isna().to_numpy()).tolist()
    for places, problem, remedy in (
        (errors, "an error such as #DIV/0!", "Correct or clear such cells."),
        (
            _uncalculated(data, sheet),
            "a formula with no saved value",
            "Open the workbook in Excel and save it again.",
        ),
    ):
        if cells := [f"{_letters(column)}{row + 1}" for row, column in places if row >= first_row]:
            warn(
                f"Sheet {sheet!r} has {problem} in {listing(cells, 10)}, read as missing. {remedy}"
            )


def _uncalculated(data: bytes, sheet: str) -> list[list[int]]:
    if not data.startswith(b"PK"):
        return []
    from openpyxl import load_workbook  # type: ignore[import-untyped]

    with library_errors("Excel workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if not any(map(_WITHOUT_VALUE.search, parts)):  # which spares most workbooks two readings
            return []
        formulas, saved = (
            load_workbook(io.BytesIO(data), read_only=True, data_only=values)[sheet]
            for values in (False, True)
        )
        formulas.reset_dimensions()
        saved.reset_dimensions()
        return [
            [cell.row - 1, cell.column - 1]
            for rows in zip(formulas.iter_rows(), saved.iter_rows(), strict=True)
            for cell, result in zip(*rows, strict=True)
            # A formula that gave empty text has the type "str".
            if cell.data_type == "f" and result.value is None and result.data_type == "n"
        ]


def _letters(column: int) -> str:
    """Excel's name for a column that is counted from 0."""
    return "" if column < 0 else _letters(column // 26 - 1) + chr(ord("A") + column % 26)


def _unescaped(grid: pd.DataFrame) -> pd.DataFrame:
    cells = grid.to_numpy(object, copy=True)
    for place, cell in enumerate(cells.flat):
        if isinstance(cell, str) and "_x" in cell:
            cells.flat[place] = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), cell)
    return pd.DataFrame(cells, dtype=object)


def _data_sheet(grids: dict[str, pd.DataFrame]) -> str:
    """The only sheet, or the only one with numbers in it: the others are then notes."""
    if len(grids) == 1:
        return next(iter(grids))
    names = ", ".join(map(repr, grids))
    numeric = [name for name, grid in grids.items() if any(map(is_number, grid.to_numpy().flat))]
    if len(numeric) != 1:
        raise InputError(f"{len(grids)} sheets hold data: {names}. Choose with the sheet option.")
    warn(
        f"Of the sheets {names}, only {numeric[0]!r} holds numbers, so it was read. The sheet "
        "option chooses another."
    )
    return numeric[0]


def _sheet_name(names: list[str], sheet: str | int) -> str:
    if not isinstance(sheet, str):
        matches = names[sheet : sheet + 1]
    elif sheet in names:
        matches = [sheet]
    else:
        matches = [name for name in names if name.strip().casefold() == sheet.strip().casefold()]
    if len(matches) != 1:
        raise InputError(f"it has no sheet {sheet!r}. Its sheets: {', '.join(map(repr, names))}.")
    return matches[0]


def _first_rows(grid: pd.DataFrame) -> list[list[str]]:
    rows = grid.iloc[:SAMPLE_ROWS].to_numpy()
    return [["" if pd.isna(value) else str(value) for value in row] for row in rows]


def _blank_rows(grid: pd.DataFrame) -> pd.Series:
    blank = [all(isinstance(v, str) and not v.strip() for v in row) for row in grid.to_numpy()]
    return pd.Series(blank, grid.index, dtype=bool)


def _one_type(column: pd.Series) -> pd.Series:
    """A column that mixes words with numbers or dates becomes text, as it would in a CSV."""
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        return column.map(str, na_action="ignore")
    return column
