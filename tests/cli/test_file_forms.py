"""However the data are saved, `jaxipw fit` gives the same estimates or one message."""

import io
import sys
from pathlib import Path

import pandas as pd
import pytest

from jaxipw.cli._output import as_csv
from jaxipw.datasets import rotterdam
from tests.file_forms import BAD_FORMS, GOOD_FORMS, LEGACY_FORMS

FLAGS = "--times 1000,2000 --format csv"


@pytest.fixture(scope="module")
def clean(fitted):
    return as_csv(fitted.cif([1000, 2000]))


@pytest.mark.parametrize("name", GOOD_FORMS)
def test_a_good_form_gives_identical_estimates(name, fit, data, clean):
    assert fit(FLAGS, GOOD_FORMS[name](data, Path())) == (0, clean, "")


@pytest.mark.parametrize("page", LEGACY_FORMS)
def test_a_guessed_code_page_gives_them_with_a_warning_that_names_the_flag(page, fit, data, clean):
    path = LEGACY_FORMS[page](data, Path())
    status, out, err = fit(FLAGS, path)
    assert (status, out) == (0, clean)
    assert "--encoding" in err
    assert fit(f"{FLAGS} --encoding {page}", path) == (0, clean, "")


@pytest.mark.parametrize("name", BAD_FORMS)
def test_a_bad_form_exits_2_with_one_message(name, fit):
    write, message = BAD_FORMS[name]
    assert message in fit(FLAGS, write(rotterdam()[:1000], Path())).error


def test_a_dash_reads_standard_input(fit, clean, monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO(Path("rotterdam.csv").read_bytes()))
    monkeypatch.setattr(sys, "stdin", piped)
    assert fit(FLAGS, "-") == (0, clean, "")


@pytest.mark.parametrize(("name", "kind"), [("spss.sav", "spss"), ("feather.feather", "feather")])
def test_the_format_can_be_named(name, kind, fit, data, clean):
    assert fit(f"{FLAGS} --input-format {kind}", GOOD_FORMS[name](data, Path())) == (0, clean, "")


def test_text_columns_keep_na_and_digits_as_labels(command):
    rows = [
        f"{1 + k % 7},{('00', '01', '1')[k % 3]},{('NA', 'ZA')[k % 2]},{k % 5}\n" for k in range(60)
    ]
    Path("codes.csv").write_text("time,event,country,site\n" + "".join(rows))
    flags = "--time time --event event --censored 00 --treatment country --reference NA"
    flags += " --method aalen-johansen"
    flags += " --covariates site --times 2 --format csv --text-columns country"
    status, out, err = command(f"fit codes.csv {flags} --text-columns event --text-columns site")
    assert (status, err) == (0, "")
    table = pd.read_csv(io.StringIO(out), dtype=str, keep_default_na=False)
    assert (set(table["arm"]), set(table["cause"])) == ({"NA", "ZA"}, {"01", "1"})
    assert "--text-columns: there is no column" in command(f"fit codes.csv {flags}x").error
