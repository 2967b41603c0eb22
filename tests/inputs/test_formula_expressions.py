"""An expression in a formula means what it does in pandas and R, or is refused."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxipw import InputError, JaxipwWarning
from tests.checks import assert_allclose, assert_array_equal
from tests.inputs.formulas import DATA, STAGES, column, names
from tests.inputs.frames import design

u, v, p, q, k, m, n, g = (DATA[name] for name in "uvpqkmng")
A, B = (u > 3).astype(int), (v > 3).astype(int)
LATE = DATA.stage.isin(["mid", "high"])

MEANINGS = {
    "(u > 3) + (v > 3)": A + B,
    "(u > 3) - (v > 3)": A - B,
    "(u > 3) * (v > 3)": A * B,
    "-(u > 3)": -A,
    "p + q + (u > 3)": 1 * p + 1 * q + A,
    "(p & q) + (p | q)": 1 * p + 1 * q,
    "sum([u > 3, v > 3])": A + B,
    "sum([u > 3], v > 3)": A + B,
    "np.sum([u > 3, v > 3], axis=0)": A + B,
    "np.add(u > 3, v > 3)": A + B,
    "(u > 3).add(v > 3)": A + B,
    "g.isin(['a', 'b']) + g.str.contains('b')": g.map({"a": 1, "b": 2, "c": 0}),
    "np.exp(u > 3)": np.exp(A),
    "p & q": p & q,
    "p | ~q": p | ~q,
    "p ^ q": p != q,
    "~p": ~p,
    "np.invert(p)": ~p,
    "k & m": k * m,
    "(u > 3) | k": np.maximum(A, k),
    "(p & q) == 0": ~(p & q),
    "n.astype(int) & 2": n & 2,
    "u.where(p, 0)": u * p,
    "u - u[p].mean()": u - u[p].mean(),
    "u - u.groupby(k).mean()[k].to_numpy()": u - u.groupby(k).transform("mean"),
    "np.select([p, q], [1, 2], 0)": np.select([p, q], [1, 2], 0),
    "p.map({True: 5, False: 1})": 1 + 4 * p,
    "p.map({1: 5, 0: 1})": 1 + 4 * p,
    "stage >= 'mid'": LATE,
    "'low' < stage": LATE,
    "stage > 'unused'": LATE,
    "stage.ge('mid')": LATE,
    "stage.between('unused', 'high')": LATE,
    "stage.isin(['unused', 'mid', 'high'])": LATE,
    "stage.cat.codes * 100": DATA.stage.cat.codes.astype(int) * 100,
    "log(stage.cat.codes + 1)": np.log(DATA.stage.cat.codes.astype(int) + 1),
    "np.where(p, site, 0)": p * DATA.site.astype(int),
    "g == h": g == DATA.h,
    "g in ['a', 'b']": g != "c",
    "g not in ['a']": g != "a",
    "g.map({'a': 1, 'b': 2, 'c': 5})": g.map({"a": 1, "b": 2, "c": 5}),
    "g.where(p, 'other') == 'other'": ~p,
    "n // 2": n // 2,
    "-n // 2": -n // 2,
    "n / 2": n / 2,
    "n.astype(int) ** 40": n.astype(float) ** 40,
    "n.astype(str) == '1'": n == 1,
    "single > 0.1": DATA.single > 0.15,
    "single.isin([0.1])": DATA.single.between(0.05, 0.15),
    "long == 2**60 + 1": DATA.long % 4 == 1,
    "wait > 30": DATA.wait > pd.Timedelta(days=30),
    "exp10(u)": 10**u,
    "u.apply(lambda x: 2 < x < 4 and not x > 3.5)": (u > 2) & (u <= 3.5),
    " + ".join(["p"] * 250): 250 * p,
}


@pytest.mark.parametrize("expression", MEANINGS, ids=lambda text: text[:50])
def test_an_expression_gives_the_column_that_is_meant(expression):
    assert_allclose(column(f"I({expression})"), np.asarray(MEANINGS[expression], float), rtol=1e-15)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("~k", r"write \(x == 0\)"),
        ("k ^ m", r"written \*\*"),
        ("(u > 3) & n", "need conditions, or columns of 0 and 1"),
        ("p | g", "need conditions"),
        ("p and q", r"Join conditions with &, \| and ~"),
        ("not p", "Join conditions"),
        ("g == ('a' or 'b')", "Join conditions"),
        ("!p", "Join conditions"),
        ("p && q", "Join conditions"),
        ("2 < u < 4", "cannot be chained"),
        ("u > 3 & v > 3", "before a comparison"),
        ("p | k == 0", "before a comparison"),
        ("k == 1 & p", "before a comparison"),
        ("u * (p is True)", "Write =="),
        ("g %in% c('a')", "Use isin"),
        ("g == ('a', 'b')", r"x.isin\("),
        ("u * ('a' in g)", "does not look into a column"),
        ("u if p else v", r"np.where\(\)"),
        ("max(u, v)", r"np.maximum\(\)"),
        ("ifelse(p, u, v)", r"np.where\(\)"),
        ("sum(p, q)", r"I\(a \+ b\)"),
        ("np.maximum(u, v, w)", "takes two arguments"),
        ("log(u, v)", "takes one argument"),
        ("u - u[k].mean()", "chosen by a condition"),
        ("g >= 'b'", "no order"),
        ("site > 1", "no order"),
        ("stage >= 'mdi'", "no level 'mdi' among 'low'"),
        ("(g == 'A') | p", "no level 'A', but there is 'a'"),
        ("site.isin(['1'])", "no level '1', but there is 1"),
        ("k == '1'", "numbers with the text '1'"),
        ("np.isin(k, ['1'])", "numbers with the text '1'"),
        ("g == k", "numbers with text"),
        ("wait.dt.days", "plain number of days"),
        ("wait * np.timedelta64(1, 'D')", "dates or times"),
        ("lag(u) > 3", "another subject's row"),
        ("u.sort_values()", "another order"),
        ("poly(u, 1) * center(v)", "matrix with a column"),
        ("(type == 'a') | p", "no column 'type'"),
        ("np.where(center, u, v)", "no column 'center'"),
    ],
)
def test_an_expression_without_one_plain_meaning_is_refused(expression, message):
    with pytest.raises(InputError, match=message):
        design(DATA, f"I({expression})")


@pytest.mark.parametrize(
    ("expression", "message", "expected"),
    [
        ("(g == 'bb') | p", "looks for 'bb', which no row has. Did you mean 'b'", p),
        ("g.isin(['a', 'z'])", "looks for 'z'", g == "a"),
        ("g.isin(['a', 'A'])", "looks for 'A'", g == "a"),
        ("log(u - 3) > 0", "undefined in rows", u > 4),
    ],
)
def test_a_comparison_that_cannot_hold_is_reported(expression, message, expected):
    with pytest.warns(JaxipwWarning, match=message):
        assert_array_equal(column(f"I({expression})"), expected)


@pytest.mark.parametrize("spelling", ["Male", "male"])
def test_any_spelling_of_a_label_finds_all_its_rows(spelling):
    frame = DATA.assign(sex=np.where(p, np.where(u > 2, "Male", "male"), "Female"))
    with pytest.warns(JaxipwWarning, match="read as one label"):
        assert_array_equal(column(f"I(sex == '{spelling}')", frame), p)


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object])
def test_logic_works_on_every_kind_of_boolean(dtype):
    assert_array_equal(column("I(~p & q)", DATA.astype({"p": dtype})), ~p & q)


def test_a_polars_enum_is_ordered():
    columns = {name: DATA[name].to_numpy() for name in ("time", "event", "arm")}
    frame = pl.DataFrame(columns | {"stage": pl.Series(list(DATA.stage), dtype=pl.Enum(STAGES))})
    assert_array_equal(column("I(stage >= 'mid')", frame), LATE)


def test_a_level_can_hold_an_unpaired_bracket():
    frame = DATA.assign(band=np.where(p, "(50, 60]", "(60, 70]"))
    assert_array_equal(column("I(band == '(50, 60]')", frame), p)
    assert names("I(band == '(50, 60]')", frame) == ("I(band == '(50, 60]')",)


def test_a_column_is_found_though_a_function_or_attribute_has_its_name():
    frame = DATA.assign(**{"Center": k, "tumour": v, "Tumour.Size": n, "log": u})
    assert_array_equal(column("I((center == 1) * u)", frame), k * u)
    assert_array_equal(column("I(u / tumour.size)", frame), u / n)
    assert_array_equal(column("log(log)", frame), np.log(u))


@pytest.mark.parametrize(
    ("formula", "levels"),
    [
        ("C((u > 3) + (v > 3))", ["1", "2"]),
        ("C((u > 3) * (v > 3))", ["True"]),
        ("C(p + q)", ["1.0", "2.0"]),
        ("C(n // 2)", ["1.0", "2.0"]),
        ("C(k.astype(str))", ["1.0"]),
        ("C(g.map({'a': 3, 'b': 2, 'c': 1}))", ["2", "1"]),
        ("I(stage)", ["mid", "high"]),
    ],
)
def test_computed_levels_keep_their_names(formula, levels):
    assert names(formula) == tuple(f"{formula}[T.{level}]" for level in levels)


def test_knots_can_come_in_any_order():
    forwards, backwards = (design(DATA, f"bs(u, knots={knots})") for knots in ([2, 4], [4, 2]))
    assert_array_equal(backwards.columns, forwards.columns)


def test_the_balance_table_is_fixed_when_the_design_is_made():
    data = {name: DATA[name].to_numpy(copy=True) for name in ("time", "event", "arm", "p", "n")}
    result = design(data, "I(p & (n > 1))")
    data["p"][:], data["n"][:] = False, 0
    assert_array_equal(pickle.loads(pickle.dumps(result)).balance_columns()[1], [p & (n > 1)])
