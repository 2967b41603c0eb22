import os

import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import InputError, JaxipwWarning
from jaxipw.datasets import leukemia, rotterdam
from tests.checks import assert_frame_equal

MADE_UP = """\
ID,TRANSPLANT,AGE,SEX,MRD,CR,ALL,TRM,TRMT,RELAPSE,RELAPSET,LFST
1,1,70.5,,0,1,1,0,900,0,900,900
2,1,71,0,1,1,0,1,10,0,10,10
3,0,72,1,1,0,1,0,500,1,20,20
4,1,73,1,1,1,1,0,30,0,30,30
"""

needs_the_file = pytest.mark.skipif(
    not os.environ.get("JAXIPW_LEUKEMIA"),
    reason="set JAXIPW_LEUKEMIA to a copy of leukemiaPKU.csv from github.com/naiiife/TruncSORE",
)


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "made-up.csv"
    path.write_text(MADE_UP)
    return path


def test_rotterdam_is_complete():
    data = rotterdam()
    assert data.shape == (2982, 12)
    assert data.notna().all(axis=None)
    assert set(data["event"]) == {"recurrence", "death", "censored"}


def test_patients_with_residual_disease_are_followed_to_their_first_event(file):
    expected = pd.DataFrame(
        [[10, 2, 1, 71, 0, 1, 0], [20, 1, 0, 72, 1, 0, 1], [30, 0, 1, 73, 1, 1, 1]],
        columns=["time", "event", "TRANSPLANT", "AGE", "SEX", "CR", "ALL"],
    )
    with pytest.warns(JaxipwWarning, match="3 patients with MRD = 1, not the paper's 303"):
        assert_frame_equal(leukemia(file), expected)


@pytest.mark.filterwarnings("ignore:The file has 3 patients")
def test_the_variable_serves_only_without_a_path(file, monkeypatch):
    monkeypatch.setenv("JAXIPW_LEUKEMIA", str(file))
    assert len(leukemia()) == 3
    monkeypatch.setenv("JAXIPW_LEUKEMIA", str(file.with_name("absent.csv")))
    assert len(leukemia(file)) == 3
    with pytest.raises(InputError, match=r"absent\.csv.*github\.com/naiiife/TruncSORE"):
        leukemia()


def test_without_a_file_the_error_says_where_to_get_it(monkeypatch):
    message = r"github\.com/naiiife/TruncSORE.*JAXIPW_LEUKEMIA"
    monkeypatch.setenv("JAXIPW_LEUKEMIA", "")
    with pytest.raises(InputError, match=message):
        leukemia()
    monkeypatch.delenv("JAXIPW_LEUKEMIA")
    with pytest.raises(InputError, match=message):
        leukemia()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LFST", "DAYS", r"lacks the columns \['LFST'\]"),
        ("3,0,72", "3,0,", r"rows \[2\].*not a number"),
        ("3,0,72", "3,2,72", r"rows \[2\].*neither 0 nor 1"),
        ("0,500,1", "1,500,1", r"rows \[2\].*both 1"),
    ],
)
def test_another_file_is_refused(file, old, new, message):
    file.write_text(MADE_UP.replace(old, new))
    with pytest.raises(InputError, match=message):
        leukemia(file)


@needs_the_file
def test_the_ten_published_treatment_effects():
    data = leukemia()
    assert data["TRANSPLANT"].value_counts().to_dict() == {1: 238, 0: 65}
    fit = jaxipw.fit(
        data, time="time", event="event", treatment="TRANSPLANT", covariates="AGE + SEX + CR + ALL"
    )
    effects = fit.contrast(365 * np.array([0.5, 1, 2, 3, 5]))
    assert effects["estimate"].round(3).groupby(effects["cause"]).agg(list).to_dict() == {
        1: [-0.015, -0.096, -0.209, -0.209, -0.230],
        2: [0.054, 0.038, 0.046, 0.051, 0.051],
    }
