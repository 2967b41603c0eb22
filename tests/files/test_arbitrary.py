"""Any small file gives a frame or an `InputError`, and a well-formed one gives its own values."""

import io
import warnings
from functools import cache

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

from jaxipw import InputError, JaxipwWarning
from jaxipw.datasets import rotterdam
from jaxipw.files import read_table
from tests import file_forms
from tests.checks import assert_frame_equal

seeded = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

CELLS = ["a", "b", "é", "", " ", "NA", "TRUE", "1", "-0", "1.5", "1,5", "1.234", "1e999", "9" * 30]
MARKS = [",", ";", "\t", "|", " ", '"', "\n", "\r", "\r\n", "\ufeff", "\0", "\x1a", "sep=;\n"]

cells = st.sampled_from(CELLS) | st.text(max_size=3)
soups = st.lists(st.sampled_from(CELLS + MARKS), max_size=30).map("".join)
grids = st.integers(1, 4).flatmap(
    lambda width: st.lists(st.lists(cells, min_size=width, max_size=width), max_size=6)
)
tables = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)), grids, st.sampled_from(",;\t ")
)
encoded = st.builds(
    lambda text, encoding: text.encode(encoding, "replace"),
    soups | tables,
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
options = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "encoding": st.sampled_from(["utf-8", "utf-16", "cp1250"]),
        "delimiter": st.sampled_from(",; "),
        "decimal": st.sampled_from(".,"),
        "thousands": st.sampled_from([",", ".", " ", ""]),
        "skip_rows": st.integers(0, 3),
        "na_values": st.sampled_from([1, "a", [1.5, "b"]]),
    },
)


def outcome(source, **options):
    """The frame, once checked, or None if the file is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxipwWarning)
        try:
            frame = read_table(source, **options)
        except InputError:
            return None
    assert not frame.empty
    assert frame.columns.is_unique
    assert all(isinstance(name, str) and name for name in frame.columns)
    assert frame.index.equals(pd.RangeIndex(len(frame)))
    return frame


@settings(seeded, max_examples=600)
@given(data=encoded | st.binary(max_size=40), options=options)
def test_any_bytes_end_the_same_on_disk_as_in_memory(data, options, tmp_path):
    path = tmp_path / "table"
    path.write_bytes(data)
    on_disk, in_memory = outcome(path, **options), outcome(io.BytesIO(data), **options)
    if on_disk is None or in_memory is None:
        assert on_disk is in_memory
    else:
        assert_frame_equal(on_disk, in_memory, check_exact=True)


@cache
def intact_files():
    frame = rotterdam()[["time", "event"]][:3]
    return [
        file_forms.zipped({"a.csv": file_forms.text(frame)}),
        file_forms.old_workbook(frame),
        file_forms.parquet(frame),
        file_forms.stata(frame, time_stamp=pd.Timestamp("2020-01-01")),
        file_forms.feather(frame),
    ]


@cache
def intact_files_read_in_another_process():
    frame = rotterdam()[["time", "event"]][:3]
    return [
        file_forms.sas_transport(frame),
        file_forms.sas_data_set(frame),
        file_forms.sas_transport_8(frame),
        file_forms.spss(frame, variable_value_labels={"time": {1: "a"}}),
        file_forms.spss(frame, compress=True),
        file_forms.spss_portable(frame),
        file_forms.feather(frame, version=1),
    ]


damages = st.none() | st.binary(min_size=1, max_size=2)


def damaged(data, place, damage):
    start = int(place * len(data))
    rest = damage + data[start + len(damage) :] if damage else b""
    return io.BytesIO(data[:start] + rest)


@seeded
@given(st.integers(0, 4), st.floats(0, 1), damages)
def test_a_damaged_file_gives_a_frame_or_an_input_error(kind, place, damage):
    outcome(damaged(intact_files()[kind], place, damage))


@settings(seeded, max_examples=70)
@given(st.integers(0, 6), st.floats(0, 1), damages)
@pytest.mark.slow
def test_so_does_one_that_can_crash_its_parser(kind, place, damage):
    outcome(damaged(intact_files_read_in_another_process()[kind], place, damage))


@settings(seeded, max_examples=60)
@given(st.lists(st.tuples(*[st.sampled_from([*CELLS, 1, 2.5, True, None])] * 3), max_size=4))
def test_any_sheet_gives_a_frame_or_an_input_error(rows):
    sheet = pd.DataFrame(rows, dtype=object)
    outcome(
        io.BytesIO(file_forms.in_memory(lambda b: sheet.to_excel(b, header=False, index=False)))
    )


@seeded
@given(
    rows=st.lists(
        st.tuples(
            st.floats(-1e6, 1e6) | st.integers(-(10**7), 10**7).map(lambda n: n / 1000),
            st.integers(-9999, 9999),
            st.sampled_from(["None", "a b", "a,b", "a;b", 'a"b', "a\nb", "é"]),
        ),
        min_size=1,
        max_size=6,
    ),
    style=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,"]),
    title=st.sampled_from(["", "Title\n", "A title, with a comma\n\n"]),
)
def test_a_table_is_read_right_or_called_ambiguous(rows, style, title):
    frame = pd.DataFrame(rows, columns=["x", "n", "label"])
    content = title + file_forms.text(frame, sep=style[0], decimal=style[1])
    try:
        read = read_table(io.StringIO(content))
    except InputError as error:
        if "could set off decimals or thousands" not in str(error):
            raise
        read = read_table(io.StringIO(content), decimal=style[1])
    assert read.to_dict("list") == frame.to_dict("list")
