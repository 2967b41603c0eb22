"""What is particular to Excel, Parquet, Stata and SAS."""

import io
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxipw import InputError, JaxipwWarning
from jaxipw.inputs._files import read_table
from tests.file_forms import parquet, sas_data_set, sas_transport, stata, text, workbook


def read(data, **options):
    return read_table(io.BytesIO(data), **options)


def sheet(**columns):
    return workbook({"data": pd.DataFrame(columns)})


@pytest.mark.parametrize(
    "save",
    [
        lambda frame: text(frame).encode(),
        lambda frame: workbook({"data": frame}),
        parquet,
        lambda frame: stata(frame, version=118),
        sas_transport,
        sas_data_set,
    ],
)
def test_every_format_gives_the_same_values_and_types(save):
    saved = {"x": [0.1, np.nan, -99], "arm": [0.0, 1, 1], "drug": ["None", " é ", "NA"]}
    expected = {"x": [0.1, np.nan, np.nan], "arm": [0, 1, 1], "drug": ["None", "é", np.nan]}
    frame = read(save(pd.DataFrame(saved)), na_values=-99)
    assert_frame_equal(frame, pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize("choice", ["Trial", " trial", 1])
def test_a_sheet_is_chosen_by_name_or_position(choice):
    book = workbook({"Notes": pd.DataFrame({"a": [1]}), "Trial": pd.DataFrame({"b": [2]})})
    assert read(book, sheet=choice).to_dict("list") == {"b": [2]}


def test_empty_sheets_need_no_choice_and_a_wrong_choice_lists_the_sheets():
    book = workbook({"Blank": pd.DataFrame(), "Trial": pd.DataFrame({"b": [2]})})
    assert read(book).to_dict("list") == {"b": [2]}
    with pytest.raises(InputError, match=r"no sheet 'Data'\. Its sheets: 'Blank', 'Trial'"):
        read(book, sheet="Data")


def test_a_sheet_of_notes_and_a_row_of_units_are_left_out_with_warnings():
    trial = pd.DataFrame({"time": ["days", 1, 2], "age": ["years", 50, 60]})
    book = workbook({"Read me": pd.DataFrame({"About": ["A trial"]}), "Trial": trial})
    with pytest.warns(JaxipwWarning) as caught:
        assert read(book).to_dict("list") == {"time": [1, 2], "age": [50, 60]}
    sheets, units = (str(warning.message) for warning in caught)
    assert "only 'Trial' holds numbers" in sheets
    assert "Line 2 ('days', 'years')" in units


def test_numbers_typed_as_text_join_the_others_in_a_sheet():
    frame = read(sheet(x=[1.234, "2,5", " 3 "], y=[1, 2, ">5000"], z=[1, "1", "other"]))
    expected = {"x": [1.234, 2.5, 3], "y": ["1", "2", ">5000"], "z": ["1", "1", "other"]}
    assert frame.to_dict("list") == expected


def test_dates_in_a_sheet_stay_dates():
    dates = pd.to_datetime(["2020-01-31", None])
    assert read(sheet(id=[1, 2], date=dates))["date"].tolist() == dates.tolist()


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    data = sheet(a=[1])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"needs openpyxl.*jaxipw\[files\]"):
        read(data)


@pytest.mark.parametrize("save", [parquet, stata])
def test_single_precision_gives_the_decimals_that_were_typed(save):
    frame = pd.DataFrame({"time": np.float32([0.1, 16777216])})
    assert read(save(frame))["time"].tolist() == [0.1, 16777216]


def test_parquet_keeps_a_named_index_and_the_order_of_categories():
    arm = pd.Categorical(["b", "a ", "a"], ["b", "a", "a "])
    saved = pd.DataFrame({"id": [7, 8, 9], "arm": arm, "x": Decimal("0.5"), "list": [[1]] * 3})
    frame = read(parquet(saved.set_index("id")))
    assert frame["arm"].cat.categories.tolist() == ["b", "a"]
    expected = {"id": [7, 8, 9], "arm": ["b", "a", "a"], "x": [0.5] * 3}
    assert frame.drop(columns="list").to_dict("list") == expected


def labelled(codes, labels):
    return stata(pd.DataFrame({"a": codes, "b": 1}), version=118, value_labels={"a": labels})


def test_stata_labels_come_in_the_order_of_their_codes():
    column = read(labelled([2, 1, 9], {1: "placebo", 2: "drug", 9: "?"}), na_values=9)["a"]
    assert column.cat.categories.tolist() == ["placebo", "drug"]
    assert column.cat.codes.tolist() == [1, 0, -1]


def test_stata_labels_for_some_values_are_reported_until_they_are_missing():
    data = labelled([61, 999], {999: "refused"})
    with pytest.warns(JaxipwWarning, match="only some values, such as 'refused'"):
        assert read(data)["a"].tolist() == [61, 999]
    for missing in 999, "refused":
        np.testing.assert_array_equal(read(data, na_values=missing)["a"], [61, np.nan])


def test_stata_codes_that_share_a_label_are_not_merged():
    with pytest.warns(JaxipwWarning, match="two codes the same value label"):
        assert read(labelled([1, 2], {1: "death", 2: "death"}))["a"].tolist() == [1, 2]


@pytest.mark.parametrize("n_rows", range(1, 12))
def test_sas_transport_keeps_last_rows_that_end_in_blanks(n_rows):
    frame = pd.DataFrame({"x": range(n_rows), "note": ["a" * 16] + [""] * (n_rows - 1)})
    assert read(sas_transport(frame))["x"].tolist() == list(range(n_rows))


def test_sas_transport_dates_do_not_pass_for_durations():
    formats = {"day": "YYMMDD", "moment": "DATETIME"}
    frame = read(sas_transport(pd.DataFrame({"day": [1], "moment": [86400]}), formats=formats))
    assert frame.iloc[0].tolist() == [pd.Timestamp("1960-01-02")] * 2


def test_a_sas_library_of_several_data_sets_is_refused():
    data = sas_transport(pd.DataFrame({"x": [1]}))
    with pytest.raises(InputError, match="holds 2 data sets"):
        read(data + data[240:])


def test_sas_text_follows_the_declared_or_given_encoding():
    frame = pd.DataFrame({"city": ["Łódź"]})
    assert_frame_equal(read(sas_data_set(frame, "cp1250")), frame)
    assert_frame_equal(read(sas_transport(frame, "cp1250"), encoding="cp1250"), frame)
    with pytest.raises(InputError, match="is not utf-8"):
        read(sas_transport(frame, "cp1250"), encoding="utf-8")
