"""Small delimited files whose cells, layout or numbers could be misread."""

import io

import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw._util.text import MISSING_SPELLINGS
from jaxipw.files import read_table

# Enough ordinary rows to put what follows them beyond the lines on which the layout is judged.
MANY = 300


def read(content, **options):
    """The columns as lists, with None for a missing value."""
    frame = read_table(io.BytesIO(content.encode()), **options)
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


@pytest.mark.parametrize("spelling", sorted(MISSING_SPELLINGS))
@pytest.mark.parametrize("padding", ["", " "])
def test_the_usual_spellings_of_missing(spelling, padding):
    cell = padding + spelling + padding
    table = read(f"id,x,sex\n1,0.5,F\n2,{cell},{cell}\n")
    assert table == {"id": [1, 2], "x": [0.5, None], "sex": ["F", None]}


def test_real_labels_are_not_missing():
    labels = ["None", "none", "Unknown", "-", "Na"]
    assert read("id,a\n" + "".join(f"1,{label}\n" for label in labels))["a"] == labels


def test_more_missing_values_match_numbers_however_spelt():
    table = read("a;b;c\n-99;-99,0;?\n1;2,5;x\n", na_values=[-99, "?"])
    assert table == {"a": [None, 1], "b": [None, 2.5], "c": [None, "x"]}


@pytest.mark.parametrize("others", [0, 600])
def test_labels_that_look_the_same_are_the_same(others):
    cells = ["é", " é ", "e\u0301", "é\u00a0", "\u200bé", *(f"x{i}" for i in range(others))]
    assert read("id,a\n" + "".join(f"1,{cell}\n" for cell in cells))["a"][:5] == ["é"] * 5


def test_one_untidy_cell_among_many_identifiers_is_found():
    rows = "".join(f"1,p{i}\n" for i in range(12_000))
    assert read("x,id\n" + rows + "1,p7 \n")["id"][-1] == "p7"


@pytest.mark.parametrize(
    "row", [" x,x\n", "x ,x\n", "x, x\n", "x,x \r\n", "x,x ", '" x",x', "x\t,x"]
)
@pytest.mark.parametrize("before", ["", "x,x\n"])
def test_a_single_stray_space_is_found_wherever_it_is(before, row):
    table = read("a,b\n" + before + row, delimiter=",")
    assert {*table["a"], *table["b"]} == {"x"}


def test_letter_case_is_kept():
    assert read("Sex,sex\nMale,1\nmale ,2\n") == {"Sex": ["Male", "male"], "sex": [1, 2]}


def test_truth_values_survive_spaces_and_gaps():
    table = read("id,a,b\n1,TRUE ,true\n2,False,NA\n")
    assert table == {"id": [1, 2], "a": [True, False], "b": [True, None]}


def test_long_identifiers_are_not_rounded_into_each_other():
    table = read("x,id\n1,9007199254740992\n2,9007199254740993\n3,\n")
    assert table["id"] == ["9007199254740992", "9007199254740993", None]


def test_numbers_are_read_to_the_last_bit():
    numbers = [0.1 + 0.2, 1 / 3, 2.2250738585072014e-308, 1.2345678901234567e17, float("inf")]
    assert read("id,x\n" + "".join(f"1,{x!r}\n" for x in numbers))["x"] == numbers


def test_cells_are_never_evaluated():
    assert read("__import__('os'),b\n=1+1,2\n") == {"__import__('os')": ["=1+1"], "b": [2]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,y\n1.234,1\n2.345,2\n", [1.234, 2.345]),
        ("x;y\n1,234;1\n0,5;2\n", [1.234, 0.5]),
        ("x;y\n1,234;0,5\n2,345;2\n", [1.234, 2.345]),
        ("x;y\n1.234;0,5\n35;2\n", [1234, 35]),
        ('x,y\n"1,234",0.5\n35,2\n', [1234, 35]),
        ('x,y\n"1,234",1\n"2,345.5",2\n', [1234, 2345.5]),
        ("x;y\n1\u202f234,5;1\n\u22122;2\n", [1234.5, -2]),
        ("x;y\n1'234.5;1\n2;2\n", [1234.5, 2]),
        ("x;y\n\uff11\uff0e\uff15;1\n2;2\n", [1.5, 2]),
        ("x;y\n1,5E-03;1\n2;2\n", [0.0015, 2]),
        ("x;y\n" + "1;1\n" * MANY + "2,5;1\n", [1] * MANY + [2.5]),
        ("x;y\n1,5;1\n2,5;1\n>5000;1\n", ["1.5", "2.5", ">5000"]),
        ("x,y\n1.234,1\n2.345,1\n>5000,1\n", ["1.234", "2.345", ">5000"]),
    ],
)
def test_the_decimal_mark_follows_from_the_numbers(content, expected):
    assert read(content)["x"] == expected


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n1.234;1\n35;2\n",
        "x\ty\n1,234\t1\n",
        'x,y\n"1,234",1\n35,2\n',
        "x;y\n1,5;1\n1.234;2\n",  # a slip of the finger, or a thousand
        "x;code\n1,234;50.9\n2,345;18.1\n",
        "x;code\n1.799;50.9\n2.828;18.1\n6.012;50.9\n35;50.9\n",
        'x,sites\n"1,799","1,2"\n"2,828",1\n"6,012",2\n35,3\n',
    ],
)
def test_a_mark_that_could_be_either_is_refused(content):
    with pytest.raises(InputError, match="in column 'x' could set off decimals or thousands"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n1.5;2,5\n",
        "x;y\n" + "1,5;1\n" * MANY + "1;2.5\n",
        "x,y\n" + "1,1\n" * MANY + '1.5,"2,5"\n',
    ],
)
def test_two_decimal_marks_are_refused(content):
    with pytest.raises(InputError, match=r"both decimal points .* and decimal commas"):
        read(content)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"decimal": "."}, 1.234),
        ({"decimal": ","}, 1234),
        ({"thousands": "."}, 1234),
        ({"thousands": ""}, 1.234),
    ],
)
def test_an_option_settles_the_mark(options, expected):
    assert read("x;y\n1.234;1\n", **options)["x"] == [expected]


def test_a_column_with_the_other_mark_is_left_as_written():
    assert read("x;y\n1.234;1,5\n1.5;2\n", decimal=",") == {"x": ["1.234", "1.5"], "y": [1.5, 2]}


@pytest.mark.parametrize(
    "content",
    [
        "# a comment\n# another, longer; with marks\na,b,c\n1,x,3\n",
        "Study:,Rotterdam\n\na,b,c\n1,x,3\n",
        '"A title\nin two lines"\na,b,c\n1,x,3\n',
        '"sep=;"\na;b;c\n1;x;3\n',
        "a,b,c\n1,x,3,\n",
        "a,b,c,\n1,x,3\n",
        '"","a","b","c"\n"1",1,"x",3\n',
        "  a   b c\n  1   x 3\n",
        "a,b,c\r\r\n1,x,3\r\r\n",
        "a,b,c\n1,x,3\n\x1a",
        "a,b,c\n , ,\u00a0\n1,x,3\n",
    ],
)
def test_the_table_is_found(content, tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode())
    assert read(content) == read_table(path).to_dict("list") == {"a": [1], "b": ["x"], "c": [3]}


def test_row_names_that_are_not_row_numbers_are_kept():
    table = read(",a,b\nr1,x,y\nr2,NA,z\n")
    assert table == {"unnamed_1": ["r1", "r2"], "a": ["x", None], "b": ["y", "z"]}


def test_bare_row_numbers_with_no_heading_are_dropped_with_a_warning():
    with pytest.warns(JaxipwWarning, match="one name too few"):
        assert read("a\tb\n1\t7\tx\n2\t8\ty\n3\t9\tz\n") == {"a": [7, 8, 9], "b": list("xyz")}


def test_a_row_of_missing_values_is_kept():
    assert read("a,b\n1,2\nNA,NA\n,\n") == {"a": [1, None], "b": [2, None]}


def test_quoted_cells_may_hold_delimiters_quotes_and_line_breaks(tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(b'"time\r\n(days)",note\r\n1,"a, ""b""\r\nc"\r\n2,5" wide\r\n')
    expected = {"time (days)": [1, 2], "note": ['a, "b"\nc', '5" wide']}
    assert read_table(path).to_dict("list") == expected


@pytest.mark.parametrize("before", [1, MANY])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('1,"x,3\n1,x,3\n1,x",3\n', "opens a quote"),
        ("1,x\n1,x,3,4\n", "has 2 cells"),
        ('1,"x,3"\n', "has 2 cells"),
        ("1,5,x,3\n", "has 4 cells"),
    ],
)
def test_rows_are_never_merged_padded_or_shifted(before, rows, message):
    with pytest.raises(InputError, match=f"line {before + 2} .*{message}"):
        read("a,b,c\n" + "1,x,3\n" * before + rows + "1,x,3\n")


def test_a_row_of_units_is_left_out_with_a_warning():
    content = "time,age,sex\ndays,years,\n1,50,F\n2,60,M\n"
    with pytest.warns(JaxipwWarning, match="Line 2 .* row of units"):
        assert read(content) == {"time": [1, 2], "age": [50, 60], "sex": ["F", "M"]}
    assert read(content, skip_rows=0)["time"] == ["days", "1", "2"]


def test_a_first_row_with_strays_is_not_taken_for_units():
    assert read("time,age,arm\n>5,old,1\n1,50,0\n2,60,0\n")["arm"] == [1, 0, 0]


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(JaxipwWarning, match="last row, marked 'Total'"):
        assert read("id,x\na,1\nb,2\nTotal,3\n")["x"] == [1, 2, 3]


def test_options_override_the_layout():
    assert read("a,b\n2019,2020\n1,2\n", skip_rows=1) == {"2019": [1], "2020": [2]}
    assert read("a;b,c\n1;x,2\n", delimiter=",") == {"a;b": ["1;x"], "c": [2]}
    assert read("a\tb\n1\t2\n", delimiter="tab") == {"a": [1], "b": [2]}
    assert read("%PDF-,b\n1,2\n", format="csv") == {"%PDF-": [1], "b": [2]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "rds"}, "format must be one of"),
        ({"format": "spss"}, "not a readable SPSS file"),
        ({"format": "feather"}, "not a readable Feather file"),
        ({"text_columns": [1]}, "text_columns must be"),
        ({"text_columns": "c"}, "text_columns: there is no column 'c'"),
        ({"format": "parquet"}, "not a readable Parquet file"),
        ({"encoding": "klingon"}, "encoding must be"),
        ({"encoding": "ascii"}, "line 2 holds .* which is not ascii"),
        ({"delimiter": ";;"}, "delimiter must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"decimal": ",", "thousands": ","}, "different from decimal"),
        ({"thousands": ["."]}, "thousands must be"),
        ({"skip_rows": -1}, "skip_rows must be"),
        ({"skip_rows": 9}, "line 10, which is empty"),
        ({"na_values": {"a": 1}}, "na_values must be"),
        ({"sheet": 0}, "sheet option does not apply to csv"),
    ],
)
def test_an_option_that_cannot_be_followed_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        read("a,b\n1,é\n", **options)
