"""An event column that is blank for those who had none."""

import numpy as np
import pandas as pd
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw.inputs import read_stays, read_subgroups
from tests.cohorts import STAYS, histories
from tests.inputs.frames import cohort, read

NUMBERS = [1, 1, None, None, 2, None, None, 1]
WORDS = ["a", "a", "", " ", "b", None, "", "a"]
STATUS = [1, 1, 0, 0, 2, 0, 0, 1]


@pytest.mark.parametrize("censored", [np.nan, "", pd.NA, [None], [np.nan, ""], "NA"], ids=repr)
@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    ("event", "causes"),
    [
        (NUMBERS, (1, 2)),
        (pd.array(NUMBERS, "Int8"), (1, 2)),
        (WORDS, ("a", "b")),
        (pd.Categorical(NUMBERS, [1, 2]), (1, 2)),
    ],
)
def test_blank_means_censored(event, causes, censored, missing):
    _, follow_up = read(cohort(event=event), censored=censored, missing=missing)
    assert (follow_up.status.tolist(), repr(follow_up.causes)) == (STATUS, repr(causes))


def test_beside_another_code_from_a_generator():
    data = cohort(event=[1, 1, 0, None, 2, 0, None, 1], w=[1] * 7 + [0])
    _, follow_up = read(data, censored=iter([0, np.nan]), sampling_weights="w")
    assert follow_up.status.tolist() == STATUS


def test_other_missing_values_still_count():
    data = cohort(event=NUMBERS, age=[None, *range(7)])
    with pytest.warns(JaxipwWarning, match=r"Dropped 1 of 8 rows .*\(1 in 'age'\): row 0.$"):
        _, follow_up = read(data, censored="", covariates="age", missing="drop")
    assert follow_up.status.tolist() == STATUS[1:]


@pytest.mark.parametrize("censored", [0, None])
def test_a_blank_that_is_not_declared(censored):
    with pytest.raises(InputError, match="If a blank event means censored, give censored=''"):
        read(cohort(event=NUMBERS), censored=censored)


def test_a_text_that_may_mean_unknown_is_named():
    with pytest.warns(JaxipwWarning, match="'#N/A', which counts as blank"):
        read(cohort(event=[*WORDS[:-1], "#N/A"]), censored="")


def test_all_blank():
    with pytest.raises(InputError, match="Nobody has an event"):
        read(cohort(event=np.nan), censored="")


def test_subgroups_with_and_without_blanks():
    data = cohort(event=[1, 1, None, None, 2, 1, 2, 1])
    roles = {"time": "time", "event": "event", "treatment": "arm"}
    _, _, parts, _ = read_subgroups(data, "x", reference=None, censored=np.nan, **roles)
    assert [part()[1].status.tolist() for part in parts.values()] == [[1, 1, 0, 0], [2, 1, 2, 1]]


def test_stays():
    data = histories(30)
    _, usual = read_stays(data, **STAYS, treatment="A", censored="censored")
    blanked = data.assign(to=data["to"].mask(data["to"] == "censored"))
    _, stays = read_stays(blanked, **STAYS, treatment="A", censored=np.nan)
    assert -1 in usual.next_state
    assert (stays.states, stays.next_state.tolist()) == (usual.states, usual.next_state.tolist())
