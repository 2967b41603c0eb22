"""What is particular to Excel, Parquet, Feather, Stata, SAS and SPSS."""

import io
import struct
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw.files import read_table
from tests.checks import assert_array_equal, assert_frame_equal
from tests.file_forms import (
    feather,
    in_memory,
    parquet,
    sas_data_set,
    sas_transport,
    sas_transport_8,
    spss,
    spss_portable,
    stata,
    text,
    workbook,
    zipped,
)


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
        sas_transport_8,
        sas_data_set,
        spss,
        feather,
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


def repacked(book, change):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    return zipped({change(name): change(content) for name, content in parts.items()})


def test_the_workbook_part_can_have_any_name():
    book = repacked(sheet(a=[1, 2]), lambda part: part.replace("workbook.xml", "book2.xml"))
    assert read(book).to_dict("list") == {"a": [1, 2]}


def test_another_office_document_is_refused():
    document = zipped({"[Content_Types].xml": "wordprocessingml.document.main+xml", "a.xml": ""})
    with pytest.raises(InputError, match="office document is not read"):
        read(document)


def test_escaped_line_ends_in_a_sheet_are_line_ends():
    cells = {"time_x000D_\n(days)": [1, "2_x000D_"], "note": ["a_x000D_\nb", "no_x0041_"]}
    expected = {"time (days)": [1, 2], "note": ["a\r\nb", "no_x0041_"]}
    assert read(sheet(**cells)).to_dict("list") == expected


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    data = sheet(a=[1])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"needs openpyxl.*jaxipw\[files\]"):
        read(data)


@pytest.mark.parametrize("save", [parquet, feather, stata])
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


def test_feather_from_polars_keeps_text_and_the_order_of_categories():
    arm = pl.Series(["b", "a"], dtype=pl.Enum(["b", "a"]))
    frame = read(in_memory(pl.DataFrame({"arm": arm, "site": ["x", "y"]}).write_ipc))
    assert frame.to_dict("list") == {"arm": ["b", "a"], "site": ["x", "y"]}
    assert frame["arm"].cat.categories.tolist() == ["b", "a"]


def test_a_wild_offset_in_an_old_feather_file_does_not_end_the_process():
    data = bytearray(feather(pd.DataFrame({"x": [1.5]}), version=1))
    (size,) = struct.unpack("<I", data[-8:-4])
    struct.pack_into("<I", data, len(data) - 8 - size, 2**31 - 8)
    with pytest.raises(InputError, match="not a readable Feather file"):
        read(data)


@pytest.fixture(params=["stata", "spss"])
def labelled(request):
    def save(codes, labels):
        frame = pd.DataFrame({"A": codes, "B": 1})
        if request.param == "stata":
            return stata(frame, version=118, value_labels={"A": labels})
        return spss(frame, variable_value_labels={"A": labels})

    return save


def test_value_labels_come_in_the_order_of_their_codes(labelled):
    column = read(labelled([2, 1, 9], {1: "placebo", 2: "drug", 9: "?"}), na_values=9)["A"]
    assert column.cat.categories.tolist() == ["placebo", "drug"]
    assert column.cat.codes.tolist() == [1, 0, -1]


def test_labels_for_some_values_are_reported_until_they_are_missing(labelled):
    data = labelled([61, 999], {999: "refused"})
    with pytest.warns(JaxipwWarning, match="only some values, such as 'refused'"):
        assert read(data)["A"].tolist() == [61, 999]
    for missing in 999, "refused":
        assert_array_equal(read(data, na_values=missing)["A"], [61, np.nan], equal_nan=True)


@pytest.mark.parametrize("second", ["death", " death"])
def test_codes_that_share_a_label_are_not_merged(labelled, second):
    with pytest.warns(JaxipwWarning, match="two codes the same value label"):
        assert read(labelled([1, 2], {1: "death", 2: second}))["A"].tolist() == [1, 2]


def test_a_label_that_spells_missing_is_kept_in_a_text_column(labelled):
    data = labelled([1, 2], {1: "ZA", 2: "NA"})
    assert read(data)["A"].isna().tolist() == [False, True]
    assert read(data, text_columns="A")["A"].cat.categories.tolist() == ["ZA", "NA"]


def test_what_spss_declares_missing_is_missing():
    frame = pd.DataFrame({"age": [61, 998, 999], "arm": [2, 1, 9], "sex": ["m", "?", "f"]})
    missing = {"age": [{"lo": 990, "hi": 999}], "arm": [9], "sex": ["?"]}
    labels = {
        "age": {999: "refused"},
        "arm": {1: "placebo", 2: "drug", 9: "unknown"},
        "sex": {"f": "féminin", "m": "masculin"},
    }
    expected = {
        "age": [61, np.nan, np.nan],
        "arm": pd.Categorical(["drug", "placebo", None], ["placebo", "drug"]),
        "sex": pd.Categorical(["masculin", None, "féminin"]),
    }
    data = spss(frame, missing_ranges=missing, variable_value_labels=labels)
    assert_frame_equal(read(data), pd.DataFrame(expected))


def test_spss_text_follows_the_declared_or_given_encoding():
    frame = pd.DataFrame({"résidence_principale": ["Łódź", "é" * 300]})
    assert_frame_equal(read(spss(frame)), frame)
    legacy = spss(pd.DataFrame({"city": ["Lodz"]})).replace(b"Lodz", "Łódź".encode("cp1250"))
    assert read(legacy, encoding="cp1250")["city"].tolist() == ["Łódź"]
    with pytest.raises(InputError, match="Set the encoding option"):
        read(legacy)


def test_a_portable_file_is_read_but_takes_no_encoding():
    frame = pd.DataFrame({"TIME": [1.5, np.nan], "ARM": ["a", "b"]})
    assert_frame_equal(read(spss_portable(frame)), frame)
    with pytest.raises(InputError, match="encoding option does not apply"):
        read(spss_portable(frame), encoding="cp1250")


def test_spss_dates_are_dates_and_lengths_of_time_are_seconds():
    seconds = pd.DataFrame({"day": [86_400], "month": [18 * 86_400], "span": [90_000]})
    formats = {"day": "EDATE10", "month": "MOYR8", "span": "TIME8"}
    row = read(spss(seconds, variable_format=formats)).iloc[0]
    assert row.tolist() == [pd.Timestamp("1582-10-15"), pd.Timestamp("1582-11-01"), 90_000]


def test_a_header_that_claims_a_billion_rows_is_refused_before_they_are_made():
    data = bytearray(spss(pd.DataFrame({"x": [1.5]})))
    struct.pack_into("<i", data, 80, 10**9)
    with pytest.raises(InputError, match="cut short"):
        read(data)


def test_a_large_spss_file_is_read_as_a_small_one_is(monkeypatch):
    frame = pd.DataFrame({"x": [1.5, np.nan], "city": ["Łódź", "?"]})
    data = spss(frame, missing_ranges={"city": ["?"]})
    monkeypatch.setattr("jaxipw.files._typed._SMALL_BYTES", 0)
    assert_frame_equal(read(data), frame.mask(frame == "?"))


def test_a_stata_year_is_a_number_and_a_day_is_a_date():
    days = pd.to_datetime(["2001-01-01", None, "1965-01-01"])
    formats = {"year": "ty", "day": "td"}
    frame = read(stata(pd.DataFrame({"year": days, "day": days}), convert_dates=formats))
    assert_array_equal(frame["year"], [2001, np.nan, 1965], equal_nan=True)
    assert frame["day"].tolist() == days.tolist()


def test_rows_deleted_from_a_sas_data_set_are_not_read():
    frame = read(sas_data_set(pd.DataFrame({"x": range(600)}), deleted={1, 599}))
    assert frame["x"].tolist() == [0, *range(2, 599)]


def test_sas_transport_8_keeps_long_names():
    frame = pd.DataFrame({"years_of_follow_up": [1.5, 0.0], "treatment_given": ["a", "b"]})
    assert_frame_equal(read(sas_transport_8(frame, column_labels=["x" * 60, None])), frame)


def test_a_sas_name_given_twice_is_refused():
    data = sas_transport(pd.DataFrame({"first": [1], "other": [2]})).replace(b"other", b"first")
    with pytest.raises(InputError, match="column 'first' is duplicated"):
        read(data)


@pytest.mark.parametrize("block", [80, 512])
@pytest.mark.parametrize("blanks", [b"", b" "])
@pytest.mark.parametrize("arm", [1, "drug"])
def test_zero_bytes_after_a_transport_file_add_no_rows(block, blanks, arm):
    frame = pd.DataFrame({"arm": arm, "time": [1, 2, 3, 4], "event": [1, 0, 1, 0]})
    data = sas_transport(frame).rstrip(b" " if not blanks else b"")
    with pytest.warns(JaxipwWarning, match="zero bytes after 4 rows were taken for padding"):
        assert_frame_equal(read(data + bytes(block - len(data) % block)), frame)


def test_last_rows_of_zeros_are_rows():
    frame = pd.DataFrame({"x": [1, 0, 0, 0, 0], "y": 0})
    assert_frame_equal(read(sas_transport(frame[:4])), frame[:4])
    assert_frame_equal(read(sas_transport_8(frame) + bytes(80)), frame)
    with pytest.warns(JaxipwWarning, match="ends in 4 rows of nothing but zeros, read as data"):
        assert_frame_equal(read(sas_transport(frame)), frame)


def test_a_transport_file_cut_between_rows_is_refused():
    with pytest.raises(InputError, match="cut short"):
        read(sas_transport(pd.DataFrame({"x": range(1, 21)}))[:-8])


@pytest.mark.parametrize("n_rows", range(1, 12))
def test_sas_transport_keeps_last_rows_that_end_in_blanks(n_rows):
    frame = pd.DataFrame({"x": range(n_rows), "note": ["a" * 16] + [""] * (n_rows - 1)})
    assert read(sas_transport(frame))["x"].tolist() == list(range(n_rows))


def test_sas_transport_dates_do_not_pass_for_durations():
    formats = {"day": "YYMMDD", "moment": "DATETIME"}
    frame = read(sas_transport(pd.DataFrame({"day": [1], "moment": [86400]}), formats=formats))
    assert frame.iloc[0].tolist() == [pd.Timestamp("1960-01-02")] * 2


def test_a_sas_date_in_the_year_9999_is_a_date():
    frame = read(sas_transport(pd.DataFrame({"end": [2_936_549, np.nan]}), formats={"end": "DATE"}))
    assert_array_equal(frame["end"], np.array(["9999-12-31", "NaT"], "M8[s]"), equal_nan=True)


@pytest.mark.parametrize("save", [sas_transport, sas_transport_8])
def test_a_sas_library_of_several_data_sets_is_refused(save):
    data = save(pd.DataFrame({"x": [1]}))
    with pytest.raises(InputError, match="holds 2 data sets"):
        read(data + data[240:])


@pytest.mark.parametrize("code", [0, 28, 255])
def test_a_sas_encoding_that_is_unstated_ascii_or_unknown_is_guessed(code):
    frame = pd.DataFrame({"city": ["Łódź"]})
    data = bytearray(sas_data_set(frame))
    data[70] = code
    assert_frame_equal(read(data), frame)


@pytest.mark.parametrize(("encoding", "city"), [("mac_roman", "Liège"), ("big5", "台北")])
def test_a_rarer_sas_encoding_needs_no_guess(encoding, city):
    assert read(sas_data_set(pd.DataFrame({"city": [city]}), encoding))["city"].tolist() == [city]


def test_sas_text_follows_the_declared_or_given_encoding():
    frame = pd.DataFrame({"city": ["Łódź"]})
    assert_frame_equal(read(sas_data_set(frame, "cp1250")), frame)
    assert_frame_equal(read(sas_transport(frame, "cp1250"), encoding="cp1250"), frame)
    with pytest.raises(InputError, match="is not utf-8"):
        read(sas_transport(frame, "cp1250"), encoding="utf-8")
