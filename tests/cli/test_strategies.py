"""`jaxipw fit-strategies`."""

from pathlib import Path

import pytest

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import fit_strategies, unwarned

COMMAND = (
    "fit-strategies visits.csv --id patient --start start --stop stop --event event "
    "--censored none --treatment treated --covariates 'marker + age' --censoring marker "
    "--strategy never=0"
)


def test_each_form_of_a_rule_gives_the_librarys_table(command, visits):
    visits.assign(due=(visits.marker < 0).map({True: 1})).to_csv("visits.csv", index=False)
    flags = (
        "--strategy a=within:3:1 --strategy b=within:3:1:free --strategy 'c=column:due' --before 0"
    )
    strategies = {"never": 0, "a": jaxipw.start_within(3, 1), "b": jaxipw.start_within(3, 1, False)}
    strategies["c"] = lambda rows: (rows.marker < 0).map({True: 1})
    with unwarned():
        expected = fit_strategies(visits, strategies=strategies, before=0).cif([7])
    table = command(f"{COMMAND} {flags} --times 7 --format csv").table
    assert_allclose(table[["estimate", "se"]], expected[["estimate", "se"]])


@pytest.mark.slow
def test_a_folder_has_adherence_and_the_clones(command):
    status, _, err = command(
        f"{COMMAND} --strategy always=1 --times 7 --out all --baseline-column marker"
    )
    assert status == 0, err
    assert "Left out" not in err
    made = {path.name for path in Path("all").iterdir()}
    assert {"adherence.csv", "adherence.png", "weights.csv", "censoring_coefficients.csv"} <= made


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--strategy never=1", "--strategy takes a new name and its rule"),
        ("--strategy a=within:3", "a grace period and a treatment"),
        ("--strategy a=column:dew", "there is no column 'dew'"),
        ("--strategy a=1 --every 0", "--every must be one positive time"),
        ("--strategy a=1 --estimand att", "No such option"),
    ],
)
def test_bad_flags_are_named(command, flags, message):
    assert message in command(f"{COMMAND} {flags}").error
