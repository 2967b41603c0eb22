"""No term or name of a formula vanishes in silence, and none is too large to refuse."""

import tracemalloc

import formulaic
import numpy as np
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw._util import limits
from tests.checks import assert_array_equal
from tests.inputs.formulas import DATA, column, names
from tests.inputs.frames import design, large_cohort


@pytest.mark.parametrize(
    "formula",
    [
        "w:v + (u + g + h)**2",
        "(u + v + w + h)^3 - u:v:w",
        "(u:v + w + h)**9",
        "u * v * g - v:u",
        "(u + v):(g + h) + u + v",
        "g / (u + v) + w",
        "g / h / u",
        "k / u",
        "g + u %in% g",
        "h %in% g",
        "u + v + u - v",
    ],
)
def test_terms_come_out_as_formulaic_orders_and_names_them(formula):
    expected, result = formulaic.model_matrix(formula, DATA), design(DATA, formula)
    assert result.names == tuple(expected.columns)
    assert_array_equal(result.columns, expected.to_numpy(float).T)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("u - onset", "no column 'onset'"),
        ("u - u:onset", "no column 'onset'"),
        ("u - log(onset)", "no column 'onset'"),
        ("u - v", r"'v' is not among .* I\(... - v\)"),
        ("-u + v", "'u' is not among"),
        ("v + (-u)", "'u' is not among"),
        ("u + (v - u)", "'u' is not among"),
        ("(1 - p):u", "'p' is not among"),
        ("(u - u):v", "no terms left"),
        ("u - 3", r"number 3 is not a term.*I\(\)"),
        ("u + 3", "number 3 is not a term"),
        ("2 * u", "number 2 is not a term"),
        ("u:2", "number 2 is not a term"),
        ("u / 10", "number 10 is not a term"),
        ("1 / u", r"ratio must be inside I\(\)"),
        ("(u)**2", r"power must be inside I\(\)"),
        ("(u + 1)**2", r"power must be inside I\(\)"),
        ("{u + 1}**2", r"power must be inside I\(\)"),
        ("(u + v)**0.5", "positive whole number"),
        ("u *-- v", "does not join terms"),
        ("u > 3", r"conditions inside I\(\)"),
        ("p | q", r"condition inside I\(\)"),
        ("u + 'v'", "'v' is not a term"),
        ("u %in% g", r"Write 'g \+ g:u' to have it, or 'g:u' not to"),
        ("poly(u, 0)", "gives no columns"),
        ("bs(u, degree=0)", "gives no columns"),
    ],
)
def test_what_would_vanish_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        design(DATA, formula)


@pytest.mark.parametrize(
    ("formula", "message", "expected"),
    [
        ("u + u:u", r"crosses 'u' with itself.*I\(u\*\*2\)", ("u",)),
        ("u * u", r"I\(u\*\*2\)", ("u",)),
        ("u:v:u", r"I\(u\*\*2\)", ("u:v",)),
        ("u * (u + v)", r"I\(u\*\*2\)", ("u", "v", "u:v")),
        ("u + v - u:v", "removes 'u:v', which it does not contain", ("u", "v")),
        ("u / v", r"nests 'v' in 'u'.*ratio", ("u", "u:v")),
        ("(u - 1):v", "removes the intercept", ("u:v",)),
        ("u + u:same", "Dropped 'same' from covariates: constant", ("u",)),
    ],
)
def test_what_r_would_do_in_silence_comes_with_a_warning(formula, message, expected):
    with pytest.warns(JaxipwWarning, match=message):
        assert names(formula, DATA.assign(same="a")) == expected


def test_nesting_binds_tighter_than_crossing_as_in_r():
    assert names("h + u * g %in% h") == names("h + u * (g %in% h)")


def test_a_term_is_removed_in_any_spelling_and_its_column_is_not_read():
    assert names("u + v - V", DATA.assign(v=np.nan)) == ("u",)


@pytest.mark.parametrize("formula", ["age-onset", "log(u) + age-onset"])
def test_a_name_with_a_minus_is_pointed_out(formula):
    with pytest.raises(InputError, match=r"no column 'onset'.*write `Age-Onset`"):
        design(DATA.assign(**{"age": DATA.v, "Age-Onset": DATA.w}), formula)


@pytest.mark.parametrize("formula", ["`u:v` + u:v", "`u:v` + u * v - u - v"])
def test_a_column_named_like_an_interaction_is_kept_beside_it(formula):
    result = design(DATA.assign(**{"u:v": DATA.w}), formula)
    assert len(set(result.names)) == 3
    assert_array_equal(result.columns[1:], [DATA.w, DATA.u * DATA.v])


def test_a_name_that_is_also_a_formula_says_how_it_was_read():
    frame = DATA.assign(**{"u:v": DATA.w})
    with pytest.warns(JaxipwWarning, match="u:v was read as the column"):
        assert_array_equal(column("u:v", frame), DATA.w)
    with pytest.warns(JaxipwWarning, match="u:v was read as part of a formula"):
        assert_array_equal(design(frame, "log(w) + u:v").columns[2], DATA.u * DATA.v)
    assert_array_equal(column("mg/dl", DATA.assign(**{"mg/dl": DATA.w})), DATA.w)


@pytest.mark.parametrize("name", ["Intercept", "h[T.b]"])
@pytest.mark.parametrize("as_list", [True, False])
def test_no_two_columns_of_a_design_share_a_name(name, as_list):
    covariates = ["h", name] if as_list else f"(h + `{name}`)"
    with pytest.warns(JaxipwWarning, match="share a name"):
        assert names(covariates, DATA.assign(**{name: DATA.u})) == ("h[T.b]", f"{name} (2)")


def test_a_level_with_leading_underscores_keeps_its_column():
    frame = DATA.assign(g=DATA.g.map({"a": "A", "b": "__other__", "c": "c"}))
    listed, written = design(frame, ["g", "u"]), design(frame, "(g + u)")
    assert written.names == listed.names == ("Intercept", "g[T.__other__]", "g[T.c]", "u")
    assert_array_equal(written.columns, listed.columns)
    assert written.balance_columns()[0] == listed.balance_columns()[0]


MANY = [f"x{k}" for k in range(60)]
FLAGS = [f"C(f{k})" for k in range(9)]
COLUMNS = f"limits? (is|are) {limits.MAX_FEATURES:,} columns"


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(2)
    numbers = {name: rng.random(20_000) for name in MANY}
    return large_cohort(20_000, **numbers, **{f"f{k}": numbers[f"x{k}"] > 0.5 for k in range(9)})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (f"({' + '.join(MANY[:20])})**8", COLUMNS),
        (f"({' + '.join(MANY[:20])})^1000000000", COLUMNS),
        (" * ".join(MANY), COLUMNS),
        (" / ".join(MANY), "limit is 50"),
        (":".join(FLAGS), "limit is 8"),
        ("bs(x, df=10**6)", COLUMNS),
        ("bs(x, df=len(x) * 50)", COLUMNS),
        ("bs(x, None, None, 10**6)", COLUMNS),
        ("bs(x, degree=1000)", "degree of a spline is 100"),
        ("bs(x, knots=np.linspace(0, 1, 10**5))", COLUMNS),
        ("bs(x, knots=(k / 1e9 for k in range(10**9)))", COLUMNS),
        ("scale(bs(x, df=10**6))", COLUMNS),
        ("bs(x, df=900):bs(z, df=900)", COLUMNS),
        ("bs(x, df=1500) + cr(z, df=1500)", COLUMNS),
        ("poly(x, 10**6, raw=True)", COLUMNS),
        ("cc(x, 10**6)", COLUMNS),
        ("hashed(f1, 10**9)", COLUMNS),
        ("C(f1, levels=range(10**9))", COLUMNS),
        ("C(f1, levels=range(900)):C(f2, levels=range(900))", COLUMNS),
    ],
    ids=lambda value: value[-30:],
)
def test_a_huge_formula_is_refused_before_it_is_built(wide, formula, message):
    design(DATA, "log(u)")  # imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            design(wide, formula)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_basis_is_held_to_the_limit_on_cells(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DESIGN_CELLS", 1000)
    with pytest.raises(InputError, match="1,000 cells"):
        design(DATA, "bs(u, df=5 * 2)")


def test_a_power_stops_once_it_has_every_interaction():
    assert names("(u + v + w)**1000000000") == names("(u + v + w)**3")
