"""`--out` writes all of its files or none, and replaces nothing unasked."""

from pathlib import Path

import pandas as pd
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw.cli._output import Contents, OutputFlags, Printout
from jaxipw.cli._reporter import round_times
from tests.checks import assert_frame_equal

TABLE = pd.DataFrame({"arm": ["<b>é"], "estimate": [0.5]})


def deliver(folder, overwrite=False, **tables):
    makers = {"first": lambda _: TABLE} | tables
    contents = Contents(lambda _: Printout([], {"<i>": TABLE}), lambda _: TABLE, makers, {})
    OutputFlags(out=str(folder), overwrite=overwrite).deliver(lambda: None, contents)


def raising(error):
    def make(_):
        raise error

    return make


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.mark.filterwarnings("ignore:Follow-up ends")
def test_a_fit_writes_every_table_and_figure(fit, fitted):
    status, out, err = fit("--separable-effects --horizon 2000 --out a/b")
    assert status == 0
    assert "Left out" not in err
    assert Path("a/b/summary.txt").read_text() == out
    assert "Separable effects" in out
    expected = {
        "cif": fitted.cif(),
        "survival": fitted.survival(),
        "time_lost_difference": fitted.contrast(of="time_lost"),
        "separable_effects": fitted.separable_effects(round_times(fitted.at_risk())),
        "test_cif": fitted.test("cif", 2000),
        "balance": fitted.balance(),
        "coefficients": fitted.coefficients(),
        "weights": fitted.weights.to_frame(),
    }
    for name, table in expected.items():
        assert_frame_equal(
            pd.read_csv(f"a/b/{name}.csv")[table.columns], table, rtol=1e-12, equal_nan=True
        )
    for name in ("cif", "cif_difference", "intervals", "balance", "overlap"):
        assert Path(f"a/b/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"a/b/{name}.pdf").read_bytes().startswith(b"%PDF")


def test_an_existing_file_stops_the_command_before_the_data_are_read(fit):
    Path("overlap.pdf").write_text("mine")
    assert "already holds overlap.pdf" in fit("--out .", "absent.csv").error
    assert Path("overlap.pdf").read_text() == "mine"


def test_the_data_file_is_never_replaced(fit):
    Path("rotterdam.csv").rename("weights.csv")
    assert "is the data file" in fit("--out . --overwrite", "weights.csv").error


@pytest.mark.parametrize("folder", ["stays.csv", "stays.csv/results"])
def test_a_file_is_no_folder(fit, folder):
    assert "Cannot write to" in fit(f"--out {folder}").error


def test_bad_data_leave_no_folder(fit):
    assert "absent.csv" in fit("--out a/b", "absent.csv").error
    assert not Path("a").exists()


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_failure_midway_leaves_the_folder_as_it_was(tmp_path, error):
    (tmp_path / "first.csv").write_text("old")
    with pytest.raises(error):
        deliver(tmp_path, overwrite=True, second=raising(error))
    assert names(tmp_path) == ["first.csv"]
    assert (tmp_path / "first.csv").read_text() == "old"


def test_overwriting_says_what_was_left_out_and_what_is_stale(tmp_path, capsys):
    for name in ("first.csv", "second.csv", "notes.txt"):
        (tmp_path / name).write_text("old")
    with pytest.warns(JaxipwWarning, match="still holds second.csv, which"):
        deliver(tmp_path, overwrite=True, second=raising(InputError("It needs outcome=.")))
    assert "Left out second: It needs --outcome." in capsys.readouterr().err
    assert (tmp_path / "first.csv").read_bytes() == "arm,estimate\n<b>é,0.5\n".encode("utf-8-sig")
    assert (tmp_path / "notes.txt").read_text() == "old"


def test_labels_are_text_in_html(tmp_path):
    deliver(tmp_path)
    page = (tmp_path / "summary.html").read_text("utf-8")
    assert "&lt;b&gt;é" in page
    assert "&lt;i&gt;" in page
