"""A result does not change when a term is replaced by the column that pandas computes for it."""

import random

import numpy as np
import pytest

import jaxipw
from tests.checks import assert_allclose, assert_array_equal
from tests.inputs.formulas import mixed_cohort
from tests.inputs.frames import design

DATA = mixed_cohort(300).set_axis(np.random.default_rng(3).permutation(300))

# Each rule makes a value of its kind from conditions (c), numbers (n) and labels (l).
LEAVES = {
    "c": ["p", "q", "(k == 1)", "(stage >= 'mid')", "(stage > 'unused')", "(single > 0.1)"],
    "n": ["u", "v", "n", "k", "(n // 2)", "(n % 3)", "log(w)", "site.astype(int)"],
    "l": ["g", "h", "g.str.lower()"],
}
RULES = {
    "c": ["({c} & {c})", "({c} | {c})", "({c} ^ {c})", "(~{c})", "({c} == {c})", "({n} > 2.5)"],
    "n": ["({n} + {n})", "({n} - {n})", "({n} * {n})", "({n} / 4)", "(-{n})", "abs({n})"],
    "l": ["g.where({c}, 'b')", "g.map(dict(a='a', b='b', c='b'))"],
}
RULES["c"] += ["({l} == 'b')", "({l} != {l})", "{l}.isin(['b'])", "u.between(2, {n})"]
RULES["n"] += ["({n} ** 2)", "np.maximum({n}, {n})", "np.add({n}, {n})", "u.where({c}, {n})"]
RULES["n"] += ["(v * np.where({c}, {n}, {n}))"]


def draw(kind, depth, rng):
    """An expression as a formula has it, and as pandas needs it: with conditions cast to count."""
    if kind == "n" and rng.random() < 0.4:
        ours, theirs = draw("c", depth, rng)
        return ours, f"{theirs}.astype(int)"
    if depth == 0:
        return (rng.choice(LEAVES[kind]),) * 2
    first, *rest = rng.choice(RULES[kind]).split("{")
    ours = theirs = first
    for piece in rest:
        inner = draw(piece[0], rng.randrange(depth), rng)
        ours, theirs = ours + inner[0] + piece[2:], theirs + inner[1] + piece[2:]
    return ours, theirs


def term_and_column(seed):
    """The first expression from this seed whose column varies, with its column."""
    rng = random.Random(seed)
    while True:
        ours, theirs = draw(rng.choice("ccnnnl"), 3, rng)
        values = eval(theirs, {"np": np, "log": np.log} | dict(DATA.items()))
        if values.value_counts().iloc[0] < 0.9 * len(DATA):
            return f"I({ours})", DATA.assign(made=values)


@pytest.mark.parametrize("seed", range(80))
def test_a_term_and_its_column_give_one_design(seed):
    term, frame = term_and_column(seed)
    template = ["x + {}", "{} * z", "x + x:{}"][seed % 3]
    written, replaced = (design(frame, template.format(each)) for each in (term, "made"))
    assert_allclose(written.columns, replaced.columns, rtol=1e-14, err_msg=term)
    assert len(written.balance_columns()[0]) == len(replaced.balance_columns()[0])


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I((u > 3) + (v > 3))", (DATA.u > 3).astype(int) + (DATA.v > 3).astype(int)),
        ("I(p & ~q)", DATA.p & ~DATA.q),
        ("I(stage >= 'mid')", DATA.stage >= "mid"),
    ],
)
def test_a_term_and_its_column_give_one_fit(term, values):
    roles = {"time": "time", "event": "event", "treatment": "arm"}
    written, replaced = (
        jaxipw.fit(DATA.assign(made=values), **roles, covariates=covariates).cif([0.5, 1])
        for covariates in (f"x + {term}", ["x", "made"])
    )
    assert_array_equal(written.select_dtypes(float), replaced.select_dtypes(float))
