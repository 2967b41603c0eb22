"""Lists and formulas to design matrices of full rank."""

import pickle
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw._util import limits
from tests.checks import assert_allclose, assert_array_equal
from tests.inputs.frames import cohort, design, large_cohort, read

ROWS = np.arange(300)
FRAME = large_cohort(300, grade=ROWS % 3 + 1, size=np.array(["s", "m", "l", "m"])[ROWS % 4])


@pytest.mark.parametrize(
    "formula",
    [
        "x + size",
        "x + C(grade) + bs(z, df=4)",
        "size * x + size:C(grade)",
        "(x + z + size)**2",
        "poly(x, 3) + np.log(grade) + I(z**2)",
        "C(size, contr.treatment('m')) + C(grade, contr.sum)",
    ],
)
def test_a_formula_means_what_it_means_to_formulaic(formula):
    expected, result = formulaic.model_matrix(formula, FRAME), design(FRAME, formula)
    assert result.names == tuple(expected.columns)
    assert result.columns.flags.c_contiguous
    assert_array_equal(result.columns, expected.to_numpy(float).T)


def test_each_model_has_its_own_design():
    subjects, follow_up = read(FRAME, covariates="1", censoring=["z"], outcome="~ x + z")
    assert subjects.design.names == ("Intercept",)
    assert follow_up.censoring.names == ("Intercept", "z")
    assert follow_up.outcome.names == ("Intercept", "x", "z")


@pytest.mark.parametrize("name", ["Age (years)", "a + b", "1/0", "1", "it's {x}", "scale", "np"])
def test_names_are_never_evaluated(name):
    frame = cohort(**{name: cohort().age})
    for covariates in [name], f"`{name}` + x", f"`{name}` + x:age", f"np.abs(`{name}`)":
        assert_array_equal(design(frame, covariates).columns[1], frame.age)


def test_cells_are_never_evaluated():
    frame = cohort(site=["1/0", "{0.real}"] * 4)
    assert design(frame, "C(site)").names[1] == "C(site)[T.{0.real}]"


def test_dotted_and_miscased_names_work_inside_a_transform():
    frame = cohort(**{"tumour.size": np.arange(1, 9)})
    assert_array_equal(
        design(frame, "log(tumour.size) + log(AGE)").columns[1:], np.log([range(1, 9), frame.age])
    )


def test_small_integers_and_booleans_do_not_wrap_around():
    frame = cohort(age=np.int8([100, 90, 3, 4, 5, 6, 7, 8]), a=True, b=[True, False] * 4)
    assert design(frame, "I(age**2) + I(a + b)").columns[1:, 0].tolist() == [10_000, 2]


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("arm ~ x", "right-hand side"),
        ("x +", "cannot read the formula"),
        ("my x + z", "backticks"),
        (" ", "is empty"),
        (". - x", "all other columns"),
        ("x + x**2", r"inside I\(\)"),
        ("log(x)^2", r"inside I\(\)"),
        ("I(x^2)", r"written \*\*"),
        ("factor(grade)", r"Use C\(\)"),
        ("log(grad)", "Did you mean 'grade'"),
        ("log(grade - 1)", r"'log\(grade - 1\)' is undefined or infinite in rows 0, 3, 6"),
        ("C(np.sqrt(grade - 2))", "undefined or infinite in rows 0, 3, 6"),
        ("log(size)", r"cannot compute 'log\(size\)'"),
        ("np.mean(x)", "one value for each row"),
        ("C(grade, levels=[1, 2])", "outside of the nominated levels"),
        ("C(x)", "like an identifier"),
        ("I(x * 1e200)", "too extreme"),
        ("I(x * 1e-200)", "too extreme"),
        ("bs(x, df=100000000)", "limits are"),
        (3, "a formula or a list"),
    ],
)
def test_a_bad_formula_is_explained(covariates, message):
    with pytest.raises(InputError, match=message):
        design(FRAME, covariates)


def test_the_intercept_cannot_be_removed():
    with pytest.warns(JaxipwWarning, match="intercept, which was put back"):
        assert design(FRAME, "0 + size").names == ("Intercept", "size[T.m]", "size[T.s]")


@pytest.mark.parametrize("covariates", [["pgr"], "pgr:x"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([">5000", *ROWS[1:]], r"'pgr' has text .* \('>5000'\) in row 0"),
        (["?", *(ROWS[1:] % 2).astype(str)], r"\('\?'\) in row 0.*C\(\)"),
        ([f"{row % 9},5" for row in ROWS], "decimal point"),
        ([f"{row % 90} mg" for row in ROWS], "text where numbers are needed"),
        ([f"2020-01-{row % 28 + 1:02}" for row in ROWS], "dates"),
        (pd.date_range("2020", periods=300), "dates"),
        ([f"patient {row}" for row in ROWS], "like an identifier"),
        ([np.inf, *ROWS[1:]], "infinite"),
    ],
)
def test_a_spoilt_number_never_becomes_categories(covariates, values, message):
    with pytest.raises(InputError, match=message):
        design(FRAME.assign(pgr=values), covariates)


def test_text_is_levels_or_numbers_as_its_content_shows():
    assert len(design(cohort(n=["0", "1-3", "4+", "0"] * 2), ["n"]).names) == 3
    assert len(design(cohort(n=["1", "2", "3+", "1"] * 2), "C(n)").names) == 3
    with pytest.warns(JaxipwWarning, match="numbers written as text"):
        assert design(cohort(n=list("12351235")), ["n"]).columns[1].tolist() == [1, 2, 3, 5] * 2


def assert_conditioned(result, rows=slice(None), tolerance=1e-9):
    standard = result.standardise @ result.columns[:, rows]
    white = result.whiten @ result.columns[:, rows]
    assert_array_equal([standard[0], white[0]], 1)
    assert_allclose(standard[1:].mean(axis=1), 0, atol=tolerance)
    assert_allclose(standard[1:].var(axis=1), 1, atol=tolerance)
    assert_allclose(white @ white.T / white.shape[1], np.eye(len(white)), atol=tolerance)


@pytest.mark.parametrize("size", [50, 20_000])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1e-30, 0), (1, 2000), (1, 1e9)])
def test_rank_is_judged_whatever_the_scale_and_offset(size, scale, shift):
    frame = large_cohort(size)
    frame = frame.assign(u=frame.x * scale + shift, s=frame.x + frame.z)
    rounding = 1e-12 + 1e-15 * shift  # u is stored to no more than 16 digits
    assert_conditioned(design(frame, ["u", "z"]), tolerance=rounding)
    for names in ["u", "z", "x"], ["x", "z", "u"], ["u", "z", "s"]:
        with pytest.warns(JaxipwWarning, match=f"Dropped '{names[2]}' from covariates: collinear"):
            result = design(frame, names)
        assert result.names[1:] == tuple(names[:2])
        assert_conditioned(result, tolerance=rounding)


def test_nearly_collinear_columns_are_kept_and_whitened():
    result = design(FRAME.assign(y=FRAME.x + 1e-6 * FRAME.z), ["x", "y"])
    assert len(result.names) == 3
    assert_conditioned(result, tolerance=1e-8)


@pytest.mark.parametrize("values", [0, 0.1, 1e9, "same", [0.3, 0.1 + 0.2] * 4])
def test_a_constant_is_dropped_by_name(values):
    with pytest.warns(JaxipwWarning, match="Dropped 'k' from covariates: constant"):
        result = design(cohort(k=values), ["k", "age"])
    assert result.names[1:] == result.balance_columns()[0] == ("age",)


def test_rank_and_moments_ignore_rows_of_no_weight():
    frame = FRAME.assign(w=ROWS > 0, y=[1e12, *FRAME.x[1:]])
    with pytest.warns(JaxipwWarning, match="Dropped 'x'"):
        assert_conditioned(design(frame, ["y", "x"], sampling_weights="w"), rows=slice(1, None))


def test_more_columns_than_subjects_leaves_a_full_rank():
    names = [f"v{k}" for k in range(12)]
    frame = cohort(**dict(zip(names, np.random.default_rng(1).normal(size=(12, 8)), strict=True)))
    with pytest.warns(JaxipwWarning, match="'v7', 'v8', 'v9', 'v10', 'v11' from covariates"):
        assert_conditioned(design(frame, names))


@pytest.mark.parametrize("covariates", [["x", "size", "y"], "(x + size + y)"])
def test_balance_has_every_level_and_collinear_terms(covariates):
    with pytest.warns(JaxipwWarning, match="Dropped 'y'"):
        result = design(FRAME.assign(y=1 - FRAME.x), covariates)
    names, columns = pickle.loads(pickle.dumps(result)).balance_columns()
    assert names == ("x", "size[l]", "size[m]", "size[s]", "y")
    assert_array_equal(columns, [FRAME.x, *(FRAME["size"] == s for s in "lms"), 1 - FRAME.x])


@pytest.mark.parametrize(
    ("covariates", "limit"),
    [
        (["many"], limits.MAX_LEVELS),
        ("C(x)", limits.MAX_LEVELS),
        ("C(np.abs(x))", limits.MAX_LEVELS),
        (["a", "b", "c"], limits.MAX_FEATURES),
        ("a:b", limits.MAX_FEATURES),
    ],
)
def test_a_huge_design_is_refused_before_it_is_built(covariates, limit):
    levels = {"many": 1001, "a": 900, "b": 901, "c": 902}
    columns = {name: pd.Categorical(np.arange(20_000) % n) for name, n in levels.items()}
    frame = large_cohort(20_000, **columns)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"limits? (is|are) {limit:,}"):
            design(frame, covariates)
        assert tracemalloc.get_traced_memory()[1] < 20e6  # the matrix would take 160 MB or more
    finally:
        tracemalloc.stop()
