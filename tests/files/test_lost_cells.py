"""Cells that a file holds only in part, or not at all."""

import io
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from jaxipw import JaxipwWarning, read_table

WRITERS = {
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: pyreadstat.write_dta(frame, path, version=12),
}


def saved(tmp_path, kind, towns, end):
    """With these bytes in place of the Qs."""
    path = tmp_path / f"towns.{kind}"
    WRITERS[kind](pd.DataFrame({"town": towns, "n": 1.5}), str(path))
    assert path.read_bytes().count(b"w" + b"Q" * len(end)) == 1
    return io.BytesIO(path.read_bytes().replace(b"w" + b"Q" * len(end), b"w" + end))


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("other", "end"), [("Café", "ł".encode()[:1]), ("Bern", b"\xc3"), ("東京", "都".encode()[:2])]
)
def test_text_cut_inside_a_character(tmp_path, kind, other, end):
    file = saved(tmp_path, kind, [other, "Glasgow" + "Q" * len(end)], end)
    with pytest.warns(JaxipwWarning, match="'Glasgow' was cut short inside a UTF-8 character"):
        assert read_table(file)["town"].tolist() == [other, "Glasgow"]


@pytest.mark.parametrize("kind", ["xpt", "dta"])
def test_a_last_letter_in_latin_1_is_kept(tmp_path, kind):
    with pytest.warns(JaxipwWarning, match="not UTF-8"):
        frame = read_table(saved(tmp_path, kind, ["Bern", "BawQ"], b"\xe9"))
    assert frame["town"].tolist() == ["Bern", "Bawé"]


def workbook(*cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [[], ["#REF!"], ["id", "bmi"], [1, 20.5], *enumerate(cells, 2)]:
        book.active.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("cell", "problem"), [("#DIV/0!", "an error such as #DIV/0!"), ("=A4/2", "no saved value")]
)
def test_a_failed_formula_is_named(cell, problem):
    with pytest.warns(JaxipwWarning, match=f"{problem} in 'B5', 'B7', read as missing"):
        frame = read_table(workbook(cell, None, cell))
    assert frame["bmi"].fillna(0).tolist() == [20.5, 0, 0, 0]


def test_a_formula_that_gave_empty_text_is_only_blank():
    file = io.BytesIO()
    with zipfile.ZipFile(workbook('=""')) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="B5"', b'<c r="B5" t="str"'))
    assert read_table(io.BytesIO(file.getvalue()))["bmi"].isna().tolist() == [False, True]
