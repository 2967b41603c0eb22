"""However the Rotterdam data are saved, they read as the same frame or are refused with a cause."""

import io
import re
import subprocess
import sys

import pandas as pd
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw.datasets import rotterdam
from jaxipw.files import read_table
from tests.checks import assert_frame_equal
from tests.file_forms import BAD_FORMS, CITIES, GOOD_FORMS, LEGACY_FORMS

CLEAN = rotterdam()


@pytest.mark.parametrize("name", GOOD_FORMS)
def test_a_good_form_gives_the_clean_frame(name, tmp_path):
    frame = read_table(GOOD_FORMS[name](CLEAN, tmp_path))
    labelled = {"event": "category"} if name == "stata-labels.dta" else {}
    assert_frame_equal(frame, CLEAN.astype(labelled), check_exact=True)


@pytest.mark.parametrize("name", [name for name in GOOD_FORMS if "xlsx" not in name.lower()])
def test_standard_input_gives_the_same_frame_as_a_path(name, tmp_path, monkeypatch):
    path = GOOD_FORMS[name](CLEAN[:300], tmp_path)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    assert_frame_equal(read_table("-"), read_table(path), check_exact=True)


@pytest.mark.parametrize("page", LEGACY_FORMS)
def test_a_guessed_code_page_is_named_and_a_given_one_is_quiet(page, tmp_path):
    path = LEGACY_FORMS[page](CLEAN, tmp_path)
    expected = CLEAN.assign(city=CITIES[page])
    with pytest.warns(JaxipwWarning, match=f"read as {page}, which gives '{CITIES[page]}'"):
        assert_frame_equal(read_table(path), expected)
    assert_frame_equal(read_table(path, encoding=page), expected)


@pytest.mark.parametrize("name", BAD_FORMS)
def test_a_bad_form_is_refused_with_its_name_and_the_cause(name, tmp_path):
    write, message = BAD_FORMS[name]
    with pytest.raises(InputError, match=f"{re.escape(name)}.*{re.escape(message)}"):
        read_table(write(CLEAN, tmp_path))


def test_a_file_large_enough_for_chunks_has_one_type_in_each_column(tmp_path):
    path = tmp_path / "large.csv"
    path.write_text("Title\n\ntime,arm,site\n" + "1.5,0,123456789\n" * 400_000 + "2,1,other\n")
    frame = read_table(path)
    assert frame["site"].value_counts().to_dict() == {"123456789": 400_000, "other": 1}
    assert frame["time"].sum() == 600_002
    assert pd.api.types.is_string_dtype(frame["site"])


def test_a_clean_csv_loads_no_library_for_other_files(tmp_path):
    script = (
        "import sys; from jaxipw.files import read_table; read_table(sys.argv[1]);"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, GOOD_FORMS["clean.csv"](CLEAN, tmp_path)]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "pandas" in loaded
    assert not {"charset_normalizer", "openpyxl", "xlrd", "pyarrow.parquet", "pyreadstat"} & set(
        loaded
    )
