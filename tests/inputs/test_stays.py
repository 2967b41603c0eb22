"""Long multi-state data: stays in order, subjects gathered, broken histories named."""

import numpy as np
import pandas as pd
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw._util import limits
from jaxipw.inputs import read_stays

ROLES = {name: name for name in ("id", "start", "stop", "state", "event")}


def histories(row=None, **changes):
    frame = pd.DataFrame(
        [
            ("ann", 0.0, 2.0, "well", "ill", "a", 50.0),
            ("ann", 2.0, 5.0, "ill", "dead", "a", 50.0),
            ("bob", 0.0, 3.0, "well", "none", "b", 60.0),
            ("cat", 1.0, 4.0, "ill", "none", "b", 70.0),
            ("dan", 0.0, 1.0, "well", "dead", "a", 80.0),
        ],
        columns=[*ROLES, "arm", "age"],
    )
    if row is None:
        return frame.assign(**changes)
    frame.loc[row, list(changes)] = list(changes.values())
    return frame


def read(frame, **options):
    return read_stays(frame, **ROLES | {"treatment": "arm", "censored": "none"} | options)


def listed(stays):
    arrays = stays.subject, stays.start, stays.stop, stays.state, stays.next_state
    return np.transpose(arrays).tolist()


EXPECTED = [[0, 0, 2, 0, 1], [0, 2, 5, 1, 2], [1, 0, 3, 0, -1], [2, 1, 4, 1, -1], [3, 0, 1, 0, 2]]


@pytest.mark.parametrize("seed", range(4))
def test_rows_may_come_in_any_order(seed):
    frame = histories().sample(frac=1, random_state=seed)
    subjects, stays = read(frame, covariates="center(age)", cluster="id")
    assert (listed(stays), stays.states) == (EXPECTED, ("well", "ill", "dead"))
    assert stays.subject.dtype == stays.state.dtype == stays.next_state.dtype == np.int32
    assert subjects.index.tolist() == ["ann", "bob", "cat", "dan"]
    assert (subjects.arm.tolist(), subjects.n_clusters) == ([0, 1, 1, 0], 4)
    assert subjects.design.columns[1].tolist() == [-15, -5, 5, 15]


def test_a_split_stay_is_one_stay():
    pieces = histories().iloc[[1, 1, 1]]
    pieces = pieces.assign(start=[2, 3, 4], stop=[3, 4, 5], event=["none", "none", "dead"])
    assert listed(read(pd.concat([pieces, histories().drop(1)]))[1]) == EXPECTED


def test_rounding_error_is_not_a_gap():
    assert listed(read(histories(1, start=np.nextafter(2, 3)))[1]) == EXPECTED


def test_states_match_across_the_two_columns():
    numbered = histories(state=[1, 2, 1, 2, 1], event=["2", "3", "0", "0", "3"])
    assert listed(read(numbered, censored=0)[1]) == EXPECTED
    assert listed(read(histories(0, event="Ill "))[1]) == EXPECTED


def test_a_cycle_starts_from_the_commonest_first_state():
    assert read(histories(1, event="well"))[1].states == ("well", "ill", "dead")


def test_durations_are_read_in_days():
    frame = histories()
    frame = frame.assign(**{c: pd.to_timedelta(frame[c], unit="D") for c in ("start", "stop")})
    _, stays = read(frame)
    assert (listed(stays), stays.time_unit) == (EXPECTED, "days")


def test_a_missing_value_drops_the_whole_subject():
    with pytest.warns(JaxipwWarning, match="Dropped 1 of 4 subjects.*subject 'ann'"):
        subjects, stays = read(histories(1, stop=np.nan), missing="drop")
    assert subjects.input_index[subjects.kept].tolist() == subjects.index.tolist()
    assert subjects.index.tolist() == ["bob", "cat", "dan"]
    assert (stays.subject.tolist(), stays.stop.tolist()) == ([0, 1, 2], [3, 4, 1])


def test_two_spellings_of_an_arm_are_not_a_change():
    with pytest.warns(JaxipwWarning, match="read as one label"):
        subjects, _ = read(histories(arm=["Drug", "drug", "None", "None", "Drug"]))
    assert subjects.arm.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (histories(1, start=1.5), {}, "subject 'ann' overlap: one ends at 2.0 .* starts at 1.5"),
        (histories().iloc[[0, 1, 2, 2]], {}, "subject 'bob' overlap"),
        (histories(1, start=2.5), {}, "subject 'ann' leave a gap"),
        (histories(1, state="well"), {}, "subject 'ann' starts in a state .* led to 'ill'"),
        (histories(0, event="none"), {}, "subject 'ann' starts in a state .* censored in 'well'"),
        (histories(3, stop=1), {}, "subject 'cat'. A stay must have a positive length"),
        (histories(3, start=-1), {}, "negative times .* subject 'cat'"),
        (histories(3, event="ill"), {}, r"repeats the state occupied \('ill'\) in subject 'cat'"),
        (histories(1, arm="b"), {}, "'arm' changes between the stays of subject 'ann'"),
        (histories(1, age=52), {"covariates": "log(age)"}, "'age' changes .* subject 'ann'"),
        (histories(1, age=52), {"sampling_weights": "age"}, "'age' changes .* subject 'ann'"),
        (histories(3, age=0), {"covariates": "log(age)"}, "infinite in subject 'cat'"),
        (histories(1, age=np.nan), {"covariates": "age"}, "missing value, in subject 'ann'"),
        (histories(1, id=None), {"missing": "drop"}, "'id' has 1 missing value, in row 1"),
        (histories(), {"covariates": "stop"}, "'stop' is the stop column"),
        (histories(), {"censored": 0}, "none is the censoring code 0"),
        (histories().iloc[2:].assign(event="none"), {}, "Nobody has an event"),
    ],
)
def test_a_broken_history_names_the_subject(frame, options, message):
    with pytest.raises(InputError, match=message):
        read(frame, **options)


def test_states_are_limited():
    rows = np.arange(limits.MAX_STATES)
    data = {"id": rows, "start": rows, "stop": rows + 1, "state": rows, "event": rows + 1}
    with pytest.raises(InputError, match=f"the limit is {limits.MAX_STATES}"):
        read(data | {"arm": rows % 2}, censored=None)
