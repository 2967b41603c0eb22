"""Times, weights and scores: what is accepted, and how the rest is refused."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxipw import InputError
from jaxipw.inputs import as_times
from tests.inputs.frames import cohort, read


def third(value, others=1):
    return [others, others, value, *[others] * 5]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time": third(-1)}, {}, r"'time' has negative times \(-1\) in row 2"),
        ({"time": third(np.inf)}, {}, r"'time' has infinite values \(inf\) in row 2"),
        ({"time": third(">5000")}, {}, r"'time' has text .* \('>5000'\) in row 2"),
        ({"time": third("1,5")}, {}, "decimal point"),
        ({"time": "2020-01-31"}, {}, "If these are dates"),
        ({"time": pd.date_range("2020", periods=8, tz="UTC")}, {}, "holds dates.*Subtract"),
        ({"time": datetime.date(2020, 1, 31)}, {}, "holds dates.*Subtract"),
        ({"time": True}, {}, "True and False"),
        ({"w": third(-2)}, {"sampling_weights": "w"}, r"'w' has negative weights \(-2\) in row 2"),
        ({"w": third(np.inf)}, {"known_weights": "w"}, "infinite"),
        ({"w": 0}, {"known_weights": "w"}, "every row a weight of 0"),
        ({"w": pd.Timedelta(days=1)}, {"known_weights": "w"}, "holds durations"),
        ({"p": third(0, 0.5)}, {"known_propensity": "p"}, "row 2.*strictly between"),
        ({"p": third(1, 0.5)}, {"known_propensity": "p"}, "row 2.*strictly between"),
        ({"in": third(5, 0)}, {"entry": "in"}, "'in' is not less than column 'time' in row 2"),
        ({"in": pd.Timedelta(0)}, {"entry": "in"}, "'in' holds durations but column 'time'"),
    ],
)
def test_invalid_values_name_the_column_and_rows(changes, options, message):
    with pytest.raises(InputError, match=message):
        read(cohort(**changes), **options)


@pytest.mark.parametrize("times", [[0, 1], [16777217, 16777216], [1e-300, 1e300]])
def test_times_keep_their_exact_values(times):
    assert read(cohort(time=times * 4))[1].time.tolist() == times * 4


def test_single_precision_times_are_the_decimals_that_were_typed():
    assert read(cohort(time=np.float32([0.1, 12.7] * 4)))[1].time.tolist() == [0.1, 12.7] * 4
    computed = np.float32(np.arange(8) / 7)
    assert read(cohort(time=computed))[1].time.tolist() == computed.tolist()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (2, [2]),
        (np.float32(0.1), [0.1]),
        (np.array(2.5), [2.5]),
        (range(3), [0, 1, 2]),
        ((3.5, 0.5, 2, 2), [3.5, 0.5, 2, 2]),
        ({10, 9.5}, [9.5, 10]),
        (iter([2, 1]), [2, 1]),
        (pd.Series([3, 1], index=["a", "b"], dtype="Int8"), [3, 1]),
        (pl.Series([3, 1]), [3, 1]),
        (pd.Timedelta(hours=36), [1.5]),
        (np.timedelta64(2, "W"), [14]),
        ([datetime.timedelta(days=2), pd.Timedelta(hours=6)], [2, 0.25]),
        (pd.to_timedelta([2, 1], unit="D"), [2, 1]),
    ],
)
def test_requested_times_keep_their_order(times, expected):
    result = as_times(times, "days")
    assert (result.dtype, result.tolist()) == (np.float64, expected)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([], "empty"),
        ([1, np.nan], "finite"),
        ([1, None], "finite"),
        (np.inf, "finite"),
        ([2, -1], "not negative, but it holds -1"),
        ("1,2", "must be numbers"),
        ([1, "2"], "must be numbers.*'2'"),
        (True, "must be numbers"),
        (None, "must be numbers"),
        (np.ones((2, 2)), "cannot be read"),
        ([[1, 2], [3]], "lists"),
        (pd.Timestamp("2020"), "dates"),
        (pd.Timedelta(days=1), "unit is unknown"),
    ],
)
def test_unusable_requested_times_are_explained(times, message):
    with pytest.raises(InputError, match=message):
        as_times(times, None)


def test_numpy_durations_among_objects_keep_their_unit():
    times = pd.Series([np.timedelta64(864 * 10**11, "ns"), np.timedelta64(2, "D")], dtype=object)
    assert as_times(times, "days").tolist() == [1, 2]
