"""Codes and identifiers that differ stay different, from any file or frame and in any role."""

import csv
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st
from pyarrow import parquet as pq

import jaxipw
from jaxipw import InputError, JaxipwWarning
from jaxipw.files import read_table
from jaxipw.inputs import read_stays
from tests import file_forms as forms
from tests.checks import assert_allclose
from tests.inputs.frames import cohort, design, large_cohort, read

ZEROS, DECIMALS = ["0117", "117", "250"], ["250.1", "250.10", "401.9"]
LONG = [2**61 + k for k in range(4)]

TYPED = {
    "excel": lambda frame: forms.workbook({"data": frame}),
    "parquet": forms.parquet,
    "feather": forms.feather,
    "stata": forms.stata,
    "sas": forms.sas_data_set,
    "spss": forms.spss,
}
MARKED = TYPED | {
    "quoted": lambda frame: forms.text(frame, quoting=csv.QUOTE_NONNUMERIC),
    "all quoted": lambda frame: forms.text(frame, quoting=csv.QUOTE_ALL, sep=";"),
    "R": forms.r_table,
}
SAVERS = MARKED | {"csv": forms.text, "margins": forms.with_margins}


def load(content, **options):
    stream = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    return read_table(stream, **options)


def eight(codes):
    return (codes * 8)[:8]


def kept_apart():
    return pytest.warns(JaxipwWarning, match="equal as numbers but were kept apart")


@pytest.mark.parametrize(
    ("form", "codes"), [(form, ZEROS) for form in SAVERS] + [(form, DECIMALS) for form in MARKED]
)
def test_codes_survive_any_file(form, codes):
    frame = load(SAVERS[form](cohort(dx=eight(codes))))
    assert frame["dx"].tolist() == eight(codes)
    assert frame["age"].tolist() == cohort()["age"].tolist()


@pytest.mark.parametrize("last", ["0117", '"117.0"', '"+117"', " 0117", '" 117.0"'])
@pytest.mark.parametrize("blank", ["", "\n"])
def test_a_clash_far_down_a_large_file_is_found(last, blank, tmp_path):
    path = tmp_path / "large.csv"
    path.write_text("note,dx,x\n" + blank + '"a,b",117,1.50\n' * 20_000 + f"c,{last},1.5\n")
    frame = read_table(path)
    assert frame["dx"].value_counts().to_dict() == {"117": 20_000, last.strip('" '): 1}
    assert set(frame["x"]) == {1.5}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["007", "012", "007"], [7, 12, 7]),
        (["1.5", "1.50", "2"], [1.5, 1.5, 2]),
        (['"1.50"', '"2.25"', '"1.50"'], [1.5, 2.25, 1.5]),
        (['"1,5"', '"1,50"', "2"], [1.5, 1.5, 2]),
        (["1e-05", "0.00001", "2"], [1e-5, 1e-5, 2]),
    ],
)
def test_numbers_are_still_numbers(cells, values):
    assert load("id,x\n" + "".join(f"a,{cell}\n" for cell in cells))["x"].tolist() == values


CELLS = ["1", "01", "-01", "-1", "1.0", "1.5", "1.50", "01.5", "10", "0", "00", "NA"]


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(
    cells=st.lists(st.tuples(st.sampled_from(CELLS), st.booleans()), min_size=2, max_size=4),
    note=st.sampled_from(["a", '"a,;b"', '5"', '"a ""01"""', '"a\nb"', "01/02/2020"]),
    mark=st.sampled_from(",;\t"),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_a_column_stays_text_exactly_if_codes_would_merge(cells, note, mark, end):
    rows = [["note", "x", "n"]] + [[note, f'"{c}"' if q else c, "7"] for c, q in cells]
    frame = load("".join(mark.join(row) + end for row in rows), delimiter=mark)
    texts = [cell for cell, _ in cells if cell != "NA"]
    has_sign = any(c in ("01", "-01", "01.5", "00") or (q and c != "NA") for c, q in cells)
    merges = len(set(map(float, texts))) < len(set(texts))
    assert frame["x"].dropna().tolist() == (texts if has_sign and merges else [*map(float, texts)])


def test_a_text_cell_in_a_sheet_is_not_the_number_beside_it():
    sheet = pd.DataFrame({"a": [117, "0117", "117"], "b": [250.1, "250.10", 3], "c": [1, "1.0", 2]})
    expected = {"a": ["117", "0117", "117"], "b": ["250.1", "250.10", "3"], "c": [1, 1, 2]}
    assert load(forms.workbook({"data": sheet})).to_dict("list") == expected


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("covariates", [["dx"], "dx + I(age / 2)", "C(dx)"])
@pytest.mark.parametrize("codes", [ZEROS, DECIMALS, ["1", "1.0", "V1"], ["1E2", "10E1", "100"]])
def test_codes_are_the_levels_of_a_covariate(table, covariates, codes):
    with kept_apart():
        matrix = design(table(cohort(dx=eight(codes)).to_dict("list")), covariates)
    counts = [
        row.sum() for name, row in zip(matrix.names, matrix.columns, strict=True) if "[" in name
    ]
    assert sorted([*counts, 8 - sum(counts)]) == [2, 3, 3]


def test_adjusting_for_the_codes_removes_their_confounding():
    # Everyone with 0117 has the event and nobody else does, whatever the arm.
    cells = {
        ("0117", 1): 9,
        ("0117", 0): 1,
        ("117", 1): 1,
        ("117", 0): 9,
        ("250", 1): 5,
        ("250", 0): 5,
    }
    rows = [
        (dx, arm, 1 if dx == "0117" else 3, int(dx == "0117"))
        for (dx, arm), size in cells.items()
        for _ in range(size)
    ]
    data = load(forms.text(pd.DataFrame(rows, columns=["dx", "arm", "time", "event"])))
    roles = {"time": "time", "event": "event", "treatment": "arm"}
    with kept_apart():
        fitted = jaxipw.fit(data, **roles, covariates=["dx"], method="aalen-johansen")
    assert_allclose(fitted.cif([2])["estimate"], [1 / 3, 1 / 3])


def test_many_texts_that_could_be_codes_or_a_measurement_need_a_choice():
    texts = [f"{250 + k / 10:.1f}" for k in range(30)] + ["250.10"]
    data = large_cohort(310, dx=texts * 10)
    with pytest.raises(InputError, match=r"'250.1', '250.10' are equal as numbers.* C\(\)"):
        design(data, ["dx"])
    assert len(design(data.astype({"dx": "category"}), ["dx"]).names) == 31


def test_a_time_written_in_two_ways_is_still_a_time():
    frame = load(MARKED["all quoted"](cohort(time=eight(["1.5", "1.50", "02", "2"]))))
    assert read(frame)[1].time.tolist() == eight([1.5, 1.5, 2, 2])


@pytest.mark.parametrize(
    ("reference", "first"), [(None, "0117"), ("0117", "0117"), ("117", "117"), (117, "117")]
)
def test_codes_are_arms_and_the_reference_finds_its_own(reference, first):
    with kept_apart():
        subjects, _ = read(cohort(arm=eight(ZEROS[::-1])), reference=reference)
    assert (subjects.arms[0], sorted(subjects.arms)) == (first, ZEROS)


@pytest.mark.parametrize(
    ("arms", "reference", "message"),
    [
        (["117", "250"], "0117", "is not an arm"),
        (["0117", "117"], "00117", "is not an arm"),
        (["0117", "00117"], 117, "could be any of the labels '00117', '0117'"),
        (["250", "250.00"], "250.0", "could be any of the labels"),
    ],
)
def test_a_reference_does_not_find_another_code(arms, reference, message):
    with pytest.raises(InputError, match=message):
        read(cohort(arm=eight(arms)), reference=reference)


def test_a_reference_finds_the_number_that_a_file_made_of_it():
    frame = load(forms.text(cohort(arm=eight(["0117", "0250"]))))
    assert read(frame, reference="0250")[0].arms == (250, 117)


@pytest.mark.parametrize(
    ("censored", "causes"), [("0", ("00", "01", "1")), (["0", "00"], ("01", "1"))]
)
def test_codes_are_causes_and_censoring_codes(censored, causes):
    with kept_apart():
        assert (
            read(cohort(event=eight(["1", "01", "0", "00"])), censored=censored)[1].causes == causes
        )


@pytest.mark.parametrize(("events", "censored"), [(["0", "0.0", "1"], 0), (["0", "1"], "00")])
def test_what_may_be_the_censoring_code_is_not_taken_for_a_cause(events, censored):
    with pytest.raises(InputError, match="may or may not mean the censoring code"):
        read(cohort(event=eight(events)), censored=censored)


def stays(state, event):
    frame = cohort(id=range(8), start=0, state=eight(state), event=eight(event))
    roles = {name: name for name in ("id", "start", "state", "event")}
    return read_stays(frame, **roles, stop="time", treatment="arm")[1]


def test_codes_are_states_across_both_columns():
    with pytest.warns(JaxipwWarning, match="read as different states"):
        assert set(stays(["1", "2"], ["02", "0"]).states) == {"1", "2", "02"}
    assert set(stays(["1", "2"], ["2.0", "0.0"]).states) == {"1", "2"}
    assert set(stays(["01", "02"], [2, 0]).states) == {"01", "02"}
    with pytest.raises(InputError, match="unclear which states are the same"):
        stays(["1", "02", "2"], [2, 0])


def clusters(data):
    with pytest.warns(JaxipwWarning, match="Dropped 1 of 8 rows"):
        return read(data, cluster="site", missing="drop")[0].cluster.tolist()


GAPPED = [*LONG, *LONG[:3], None]
COLUMNS = {
    "Int64": lambda: pd.array(GAPPED, "Int64"),
    "int64[pyarrow]": lambda: pd.array(GAPPED, "int64[pyarrow]"),
    "arrow": lambda: pa.chunked_array([GAPPED[:3], GAPPED[3:]]),
    "polars": lambda: pl.Series(GAPPED),
    "polars, 128 bits": lambda: pl.Series(GAPPED, dtype=pl.Int128),
    "polars, decimal": lambda: pl.Series(GAPPED).cast(pl.Decimal(30, 0)),
    "list": lambda: GAPPED,
    "masked": lambda: np.ma.masked_equal([*GAPPED[:7], 0], 0),
    "no common type": lambda: [-1, 2**63, 2**63 + 1, 2**63 + 2, -1, 2**63, 2**63 + 1, None],
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_long_ids_with_a_gap_stay_distinct_in_a_frame(kind):
    assert clusters(cohort().to_dict("list") | {"site": COLUMNS[kind]()}) == [0, 1, 2, 3, 0, 1, 2]


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(30, 0)])
def test_long_ids_with_a_gap_stay_distinct_in_parquet(kind):
    table = pa.table(cohort().to_dict("list") | {"site": pa.array(GAPPED).cast(kind)})
    frame = load(forms.in_memory(lambda buffer: pq.write_table(table, buffer)))
    assert clusters(frame) == [0, 1, 2, 3, 0, 1, 2]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_long_ids_stay_distinct_beside_a_code_for_missing(form, sign):
    site = [sign * number for number in GAPPED[:7]] + [-99]
    assert len(set(clusters(load(SAVERS[form](cohort(site=site)), na_values=-99)))) == 4


def test_short_decimals_and_whole_numbers_with_gaps_are_floats():
    table = pa.table({"a": [Decimal("1.50"), None], "b": [1, None]})
    frame = load(forms.in_memory(lambda buffer: pq.write_table(table, buffer)))
    assert frame.dtypes.tolist() == [float, float]


@pytest.mark.parametrize("form", SAVERS)
def test_text_columns_are_labels_all_the_way(form):
    saved = cohort(country=eight(["NA", "ZA", "."]), dx=eight(["007", "012", "5"]), n=eight([3, 1]))
    frame = load(SAVERS[form](saved), text_columns=["Country", "dx", "n"])
    assert frame[["country", "dx", "n"]].equals(saved[["country", "dx", "n"]].astype(str))
    assert design(frame[frame["time"] > 0].copy(), ["country"]).names[1:] == (
        "country[T.NA]",
        "country[T.ZA]",
    )
    assert design(frame, "dx + n").names[1:] == ("dx[T.007]", "dx[T.012]", "n[T.3]")
    assert read(frame, treatment="country", reference="NA")[0].arms == ("NA", ".", "ZA")
    assert read(frame, cluster="country")[0].n_clusters == 3


def test_only_empty_cells_and_given_values_are_missing_in_a_text_column():
    frame = load("a,b\nNA,NA\n,1\n?,2\n TRUE ,3\n", text_columns="a", na_values="?")
    assert frame["a"].fillna("gap").tolist() == ["NA", "gap", "gap", "TRUE"]
    assert frame["b"].isna().tolist() == [True, False, False, False]


def test_a_text_column_is_no_evidence_of_the_decimal_mark():
    frame = load("dx;x\n250.1;1,5\n250.10;2\n", text_columns="dx")
    assert frame.to_dict("list") == {"dx": ["250.1", "250.10"], "x": [1.5, 2]}


def test_case_is_kept_in_a_text_column():
    frame = load(forms.text(cohort(gene=eight(["AA", "Aa", "aa"]))), text_columns="gene")
    with pytest.warns(JaxipwWarning, match="differ only in case"):
        assert design(frame, ["gene"]).names[1:] == ("gene[T.Aa]", "gene[T.aa]")


def test_a_column_can_be_marked_as_text_in_any_pandas_frame():
    frame = cohort(arm=eight(["NA", "ZA"]))
    with pytest.raises(InputError, match="the text 'NA' counts"):
        read(frame)
    frame.attrs["jaxipw_text_columns"] = ["arm"]
    assert read(frame)[0].arms == ("NA", "ZA")


def test_a_text_column_stays_one_as_an_arrow_column():
    frame = load(forms.text(cohort(arm=eight(["NA", "ZA"]))), text_columns="arm")
    assert read(frame.astype({"arm": pd.ArrowDtype(pa.string())}))[0].arms == ("NA", "ZA")


DAYS = pd.date_range("2020-01-01", periods=30)


@pytest.mark.parametrize(
    ("dates", "covariates"),
    [
        (DAYS, ["diagnosed"]),
        (DAYS, "C(diagnosed)"),
        (DAYS, "x * diagnosed"),
        (DAYS.astype(str), "diagnosed"),
    ],
)
def test_a_date_as_a_covariate_gets_advice_for_a_covariate(dates, covariates):
    with pytest.raises(InputError, match=r"calendar year, data\['diagnosed'\]\.dt\.year") as caught:
        design(large_cohort(30, diagnosed=dates), covariates)
    assert "follow-up" not in str(caught.value)
