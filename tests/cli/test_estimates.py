"""The commands print the library's numbers."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxipw
from jaxipw.cli._output import as_text
from jaxipw.cli._reporter import round_times
from tests.checks import assert_frame_equal


@pytest.mark.filterwarnings("ignore:Follow-up ends")
def test_csv_is_the_incidence_at_every_event_time_to_the_last_digit(fit, fitted):
    assert_frame_equal(fit("--format csv").table, fitted.cif(), check_exact=True, equal_nan=True)


def test_flags_reach_the_table(fit, fitted):
    table = fit("--format csv --times 900,300 --variance naive --level 0.9 --transform logit").table
    expected = fitted.cif([900, 300], variance="naive", level=0.9, transform="logit")
    assert_frame_equal(table, expected, check_exact=True)


def test_json_is_valid_with_null_past_the_end_of_follow_up(fit, fitted):
    status, out, err = fit("--format json --times 1000,99999")
    rows = json.loads(out, parse_constant=pytest.fail)
    assert status == 0
    with pytest.warns(jaxipw.JaxipwWarning, match="Follow-up ends"):
        assert rows[::2] == fitted.cif([1000, 99999]).to_dict("records")[::2]
    assert {row["estimate"] for row in rows[1::2]} == {None}
    assert re.fullmatch(r"Warning: Follow-up ends [^\n]*\n", err)


def test_text_has_the_summary_the_curves_and_the_contrast(fit, fitted):
    marked = fit("--times 1000,2000").out
    out, rows = marked.replace("  *\n", "\n"), as_text(fitted.cif([1000, 2000])).splitlines()[1:]
    events = fitted.at_risk([1000, 2000]).filter(like="events_").to_numpy().reshape(2, 2, 2)
    assert [f"{row}  *" in marked for row in rows] == list(events.swapaxes(1, 2).ravel() < 20)
    assert "* An arm has had under 20 events" in out
    assert "*" not in fit("--times 1000,2000 --transform plain").out
    assert out.startswith(repr(fitted).split("\n\n! ")[0])
    assert as_text(fitted.cif([1000, 2000])) in out
    assert as_text(fitted.contrast([1000, 2000])) in out
    assert "round" not in out


def test_text_without_times_says_that_it_picked_round_ones(fit, fitted):
    out = fit().out.replace("  *\n", "\n")
    assert as_text(fitted.cif(round_times(fitted.at_risk()))) in out
    assert "round ones" in out


@pytest.mark.parametrize(
    ("last", "expected"),
    [(0, [0]), (0.6, [0.2, 0.4, 0.6]), (5.9, [1, 2, 3, 4, 5]), (7000, [2000, 4000, 6000])],
)
def test_round_times_end_before_an_arm_is_thin(last, expected):
    at_risk = pd.DataFrame(
        {"arm": [0, 0, 1, 1], "time": [last, 9999] * 2, "at_risk": [50, 40, 50, 4]}
    )
    assert round_times(at_risk) == expected


def test_errors_come_from_the_bootstrap(fit, fitted):
    flags = "--bootstrap 20 --bootstrap-weights bayesian --interval percentile --band --seed 3"
    table = fit(f"--times 1000,2000 --format csv {flags}").table
    replicates = fitted.bootstrap([1000, 2000], 20, seed=3, weights="bayesian")
    assert_frame_equal(table, replicates.cif(interval="percentile", band=True), rtol=1e-10)


def test_a_multistate_fit_prints_the_occupation(command, stays):
    columns = {name: name for name in ("id", "start", "stop", "state")}
    columns |= {"event": "next", "treatment": "arm", "censored": "none", "covariates": "age"}
    flags = " ".join(f"--{name} {value}" for name, value in columns.items())
    table = command(f"fit-multistate stays.csv {flags} --times 1,2 --format csv").table
    assert_frame_equal(table, jaxipw.fit_multistate(stays, **columns).occupation([1, 2]))


def test_the_demo_runs_again_and_keeps_a_file_that_is_not_its_own(command):
    Path("jaxipw-demo.png").write_text("mine")
    first, second = command("demo"), command("demo")
    assert first == second
    assert (first.status, first.err) == (0, "Saved the figure as jaxipw-demo-2.png.\n")
    assert re.findall(r"hormonal +none +recurrence +(\d+)", first.out) == ["1", "5", "10"]
    assert Path("jaxipw-demo.png").read_text() == "mine"
    assert Path("jaxipw-demo-2.png").read_bytes().startswith(b"\x89PNG")
