"""Every container and dtype gives the same arrays, and columns are found by name."""

import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxipw import InputError, JaxipwWarning
from tests.inputs.frames import cohort, contents, read

FORMS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "small": lambda frame: frame.astype({"time": "uint8", "event": "int8", "age": "float16"}),
    "floats": lambda frame: frame.astype({"arm": float, "event": "float32"}),
    "decimals": lambda frame: frame.assign(age=frame.age.map(Decimal)),
    "text times": lambda frame: frame.astype({"time": str}),
    "categories": lambda frame: frame.astype(dict.fromkeys(["arm", "time", "sex"], "category")),
    "sparse": lambda frame: frame.astype({"age": "Sparse[float]"}),
    "lists": lambda frame: frame.to_dict("list"),
    "arrays": lambda frame: {name: np.array(c.tolist()) for name, c in frame.items()},
    "series": lambda frame: dict(frame.items()),
    "records": lambda frame: frame.to_records(index=False),
    "big-endian": lambda frame: {**frame, "age": frame.age.to_numpy().astype(">f8")},
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_like_a_plain_frame(form):
    frame = cohort(sex=list("mfmmffmf"))
    options = {"covariates": ["age", "sex"]}
    assert contents(read(FORMS[form](frame), **options)) == contents(read(frame, **options))


def test_the_arrays_are_what_the_frame_says():
    subjects, follow_up = read(
        cohort(w=range(1, 9), p=0.25), sampling_weights="w", known_propensity="p"
    )
    assert subjects.arm.tolist() == [1, 0, 0, 0, 1, 1, 1, 0]
    assert follow_up.status.tolist() == [1, 1, 0, 0, 2, 0, 0, 1]
    assert subjects.arm.dtype == follow_up.status.dtype == np.int32
    assert subjects.case_weight.tolist() == list(range(1, 9))
    assert subjects.known_propensity.tolist() == [0.25] * 8
    assert subjects.design.names == ("Intercept",)
    assert (subjects.kept, subjects.notes, follow_up.time_unit) == (None, (), None)


@pytest.mark.parametrize("covariates", [["age"], "I(age)"])
def test_later_edits_to_the_data_change_nothing(covariates):
    data = {name: column.to_numpy(float, copy=True) for name, column in cohort(w=2).items()}
    result = read(data, covariates=covariates, known_weights="w")
    before = contents(result)
    for array in data.values():
        array[:] = 0
    assert contents(result) == before
    assert result[0].known_weight.tolist() == [2] * 8
    assert result[0].design.balance_columns()[1].tolist() == [cohort().age.tolist()]


@pytest.mark.parametrize("index", [list("hgfedcba"), [0] * 8, [7, 2, 5, 0, 1, 3, 6, 4]])
def test_any_index_is_kept_and_changes_nothing(index):
    result = read(cohort().set_axis(index), covariates="x * age")
    assert result[0].index.tolist() == index
    assert contents(result) == contents(read(cohort(), covariates="x * age"))


def test_names_match_despite_case_and_spaces():
    frame = cohort().rename(columns={"time": " Time  (days) ", "arm": "ARM"})
    subjects, _ = read(frame, time="time (days)")
    assert subjects.columns == {"time": " Time  (days) ", "event": "event", "treatment": "ARM"}


def test_an_exact_name_wins_and_a_loose_one_must_be_unique():
    frame = cohort(Time=9)
    assert read(frame, time="Time")[1].time.tolist() == [9] * 8
    with pytest.raises(InputError, match="any of the columns 'time', 'Time'"):
        read(frame, time="TIME")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (cohort(), {"time": "tiem"}, "no column 'tiem'. Did you mean 'time'"),
        (cohort(), {"cluster": "q"}, "The columns are 'x', 'age'"),
        (cohort().set_index("arm"), {}, "reset_index"),
        (cohort(), {"time": np.arange(8)}, "takes the name of a column"),
        (cohort().rename(columns={"x": "time"}), {}, "distinct names"),
        (cohort().iloc[:0], {}, "no rows"),
        ("trial.csv", {}, "read_table"),
        (pl.LazyFrame({"time": [1]}), {}, "collect"),
        ({**cohort(), "arm": [0, 1]}, {}, "'arm' has 2 values but column 'time' has 8"),
        ({**cohort(), "arm": cohort().arm[::-1]}, {}, "different indexes"),
        ({**cohort(), "arm": np.ones((8, 2))}, {}, "'arm' cannot be read as one value"),
        ({**cohort(), "arm": 1}, {}, "'arm' cannot be read as one value"),
        (cohort(arm=[[0], [1]] * 4), {}, "'arm' holds lists"),
        (cohort(), {"event": "arm"}, "both event and treatment"),
        (cohort(), {"covariates": ["x", "arm"]}, "'arm' is the treatment column"),
        (cohort(), {"outcome": "log(time)"}, "'time' is the time column.*outcome"),
        (cohort(), {"known_weights": "age", "known_propensity": "x"}, "only one"),
        (cohort(), {"missing": "omit"}, "'raise', 'drop'"),
    ],
)
def test_an_unusable_table_or_name_is_explained(data, options, message):
    with pytest.raises(InputError, match=message):
        read(data, **options)


HOLES = {
    "nan": cohort(age=[1, np.nan, 3, 4, 5, 6, 7, 9]),
    "nullable": cohort(age=pd.array([1, None, 3, 4, 5, 6, 7, 9], "Int16")),
    "object": cohort(age=[1, " NA ", 3, 4, 5, 6, 7, 9]),
    "masked": {**cohort(), "age": np.ma.masked_equal([1, 2, 3, 4, 5, 6, 7, 9], 2)},
    "polars": pl.DataFrame(cohort().to_dict("list") | {"age": [1, None, 3, 4, 5, 6, 7, 9]}),
    "arrow": pa.table(cohort().to_dict("list") | {"age": [1, None, 3, 4, 5, 6, 7, 9]}),
}


@pytest.mark.parametrize("form", HOLES)
def test_missing_values_are_refused_or_dropped_with_a_note(form):
    with pytest.raises(InputError, match=r"'age' has 1 missing value.*in row 1\..*'drop'"):
        read(HOLES[form], covariates="age")
    with pytest.warns(JaxipwWarning, match=r"Dropped 1 of 8 rows.*1 in 'age'.*row 1") as caught:
        subjects, follow_up = read(HOLES[form], covariates="age", missing="drop")
    assert subjects.notes == (str(caught[0].message),)
    assert (
        subjects.index.tolist() == subjects.input_index[subjects.kept].tolist() == [0, *range(2, 8)]
    )
    assert subjects.design.columns[1].tolist() == [1, 3, 4, 5, 6, 7, 9]
    assert follow_up.time.tolist() == [1, 5, 5, 3, 5, 5, 4]


@pytest.mark.parametrize("name", ["time", "event", "arm", "w", "site", "entry", "x"])
def test_a_missing_value_is_found_in_every_role(name):
    frame = cohort(w=1, site=range(8), entry=0).astype(float).set_axis(list("abcdefgh"))
    frame.loc["c", name] = np.nan
    with pytest.raises(InputError, match=f"'{name}' has 1 missing value, in row 'c'"):
        read(frame, sampling_weights="w", cluster="site", entry="entry", censoring="x")


def test_unused_columns_do_not_matter():
    assert contents(read(cohort(age=np.nan, x=[{}] * 8))) == contents(read(cohort()))


def test_none_is_a_label_but_a_full_stop_is_missing():
    assert read(cohort(arm=["None", "Drug"] * 4))[0].arms == ("Drug", "None")
    with pytest.raises(InputError, match=r"the text '\.' counts"):
        read(cohort(arm=["None", "Drug", ".", "Drug"] * 2))


def test_an_error_after_a_drop_mentions_the_drop():
    frame = cohort(age=cohort().age.where(cohort().arm == 1))
    with pytest.raises(InputError, match=r"only one arm.*Dropped 4 of 8 rows"):
        read(frame, covariates="age", missing="drop")
    with pytest.raises(InputError, match="Every row has a missing value"):
        read(cohort(age=None), covariates="age", missing="drop")


@pytest.mark.parametrize("form", ["nullable", "arrow dtypes", "objects", "polars", "arrow"])
def test_durations_are_read_in_days(form):
    hours = [datetime.timedelta(hours=12 * t) for t in cohort().time]
    frame = cohort(time=hours, entry=datetime.timedelta(hours=6))
    _, follow_up = read(FORMS[form](frame), entry="entry")
    assert follow_up.time.tolist() == (cohort().time / 2).tolist()
    assert (follow_up.entry.tolist(), follow_up.time_unit) == ([0.25] * 8, "days")


def test_plain_columns_are_read_without_importing_formulaic():
    script = (
        "import sys; from jaxipw.inputs import read_subjects;"
        "data = dict(t=[1, 2, 3], e=[0, 1, 1], a=[0, 1, 1], x=[1, 3, 2], z=list('aab'));"
        "read_subjects(data, time='t', event='e', treatment='a', covariates='x + `z`');"
        "print('formulaic' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
