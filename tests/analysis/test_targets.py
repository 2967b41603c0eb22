"""Standardising to another population."""

import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw import EstimationError, InputError, core
from tests.checks import assert_allclose, assert_frame_equal
from tests.cohorts import (
    ROLES,
    TIMES,
    cohort,
    fit,
    fit_states,
    histories,
    slopes_by_nudging,
    unwarned,
)

DATA = cohort(200).eval("x = 60 + 10 * x")
TARGET = cohort(50, seed=1).eval("x = 63 + 9 * x")[["x", "z", "s"]]
BOTH = pd.concat([DATA, TARGET], ignore_index=True)
DIRECTIONS = np.random.default_rng(0).normal(size=(2, len(BOTH)))
ENTROPY = {"propensity": "entropy"}
LEVELS = DATA.assign(g=np.array(["a", "b", "c"])[DATA.index % 3])


def test_weights_are_multiplied_by_the_odds_of_being_in_the_target():
    membership = fit(BOTH.assign(A=1 * (BOTH.index >= len(DATA)), T=1, E=1))
    scores, result = membership.propensity_scores[: len(DATA)], fit(DATA, target=TARGET)
    assert_allclose(result.weights, fit(DATA).weights * scores[1] / scores[0])
    assert_frame_equal(result.coefficients("target"), membership.coefficients().drop(columns="arm"))
    assert_frame_equal(result.coefficients(), fit(DATA).coefficients())


@pytest.mark.parametrize("target", [TARGET, TARGET[["x", "z"]].mean()], ids=["rows", "means"])
def test_entropy_balancing_reaches_its_means_and_balance_is_shown_against_it(target):
    data = cohort(200, arms=3).eval("x = 60 + 10 * x")
    result = fit(data, target=target, **ENTROPY)
    for _, own in data.groupby("A"):
        means = np.average(own[["x", "z"]], axis=0, weights=result.weights[own.index])
        assert_allclose(means, TARGET[["x", "z"]].mean())
    table, first = result.balance().query("covariate == 'x'"), data.x[data.A == 0]
    assert (table.arm.tolist(), set(table.reference)) == ([0, 1, 2], {"target"})
    variance = TARGET.x.var() if target is TARGET else first.var()
    gap = (first.mean() - TARGET.x.mean()) / np.sqrt((first.var() + variance) / 2)
    assert_allclose(table.smd_before.iloc[0], gap)
    assert_allclose(table.smd_after, 0, atol=1e-9)
    assert_allclose(result.baseline().mean_target, TARGET[["x", "z"]].mean().repeat(3))


slow = pytest.mark.slow


@pytest.mark.parametrize(
    "options",
    [
        {},
        ENTROPY,
        {"propensity": "constant", "max_weight": 0.7},
        pytest.param({"known_propensity": "p", "censoring": "x"}, marks=slow),
        pytest.param({"method": "doubly-robust", "outcome": "x"}, marks=slow),
    ],
    ids=str,
)
def test_the_targets_rows_have_the_influence_that_nudging_shows(options):
    def result(both):
        data, target = both[: len(DATA)].assign(p=0.45), both[len(DATA) :]
        return fit(data, target=target, sampling_weights="s", **options)

    with unwarned():
        nudged = slopes_by_nudging(lambda both: result(both).cif(TIMES).estimate, BOTH, DIRECTIONS)
        influence, table = result(BOTH).influence(TIMES), result(BOTH).cif(TIMES)
    assert influence.index[-1] == "target 249"
    assert_allclose(DIRECTIONS @ influence, nudged, rtol=1e-4, atol=1e-9)
    assert_allclose(table.se, np.linalg.norm(influence, axis=0))


def test_fixed_means_add_no_unit():
    def result(data):
        return fit(data, target={"x": 63, "z": 0.4}, sampling_weights="s", **ENTROPY)

    directions = DIRECTIONS[:, : len(DATA)]
    nudged = slopes_by_nudging(lambda data: result(data).cif(TIMES).estimate, DATA, directions)
    assert_allclose(directions @ result(DATA).influence(TIMES), nudged, rtol=1e-4, atol=1e-9)
    assert_allclose(result(DATA).estimate(core.cif, TIMES).se, result(DATA).cif(TIMES).se)


@slow
def test_every_variance_counts_each_row_as_a_cluster():
    result, many = fit(DATA, target=TARGET, cluster="site"), np.linspace(0.4, 2, 17)
    units = [*DATA.site, *range(100, 150)]
    se = np.linalg.norm(result.influence(TIMES).groupby(np.array(units)).sum(), axis=0)
    with unwarned():
        assert_allclose(result.cif(TIMES).se, se)
        assert_allclose(result.cif(many).se[::17], se[::3])
        assert_allclose(result.estimate(core.cif, TIMES).se, se)
        assert_allclose(result.cif(TIMES, variance="jackknife").se, se, rtol=0.2)
        assert_allclose(result.bootstrap(TIMES, 400).cif().se, se, rtol=0.2)
    left_out = result.influence(TIMES, variance="jackknife").diff().iloc[-1]
    without = [fit(DATA, target=TARGET.drop(k)).cif(TIMES).estimate for k in (48, 49)]
    assert_allclose(left_out, np.subtract(*without) * np.sqrt(74 / 75), rtol=1e-6)


def test_states_take_it():
    stays, target = histories(), TARGET.eval("x = (x - 60) / 10")
    subjects = stays.drop_duplicates("id").assign(T=1.0, E=1)
    result = fit_states(stays, target=target)
    assert_allclose(result.weights, fit(subjects, target=target).weights)
    some = stays[stays.id < 40]
    assert_allclose(
        *(fit_states(stays, target=x).weights for x in (some, some.drop_duplicates("id")))
    )
    with unwarned():
        assert_allclose(result.occupation([9]).se, np.linalg.norm(result.influence([9]), axis=0))


def test_subgroups_divide_a_target_or_share_its_noise():
    with unwarned():
        divided = jaxipw.fit_subgroups(DATA, "z", **ROLES, covariates="x", target=TARGET)
        shared = jaxipw.fit_subgroups(DATA, "z", **ROLES, covariates="x", target=TARGET[["x"]])
        statistic = shared.interaction([2], of="survival").statistic
        effects = shared.contrast([2], of="survival").estimate
    alone = fit(DATA[DATA.z == 1], covariates="x", target=TARGET[TARGET.z == 1])
    assert_allclose(divided.fits[1].weights, alone.weights)
    first, second = (x.influence([2], "survival") @ [-1, 1] for x in shared.fits.values())
    variance = np.sum(first.rename(str).sub(second.rename(str), fill_value=0) ** 2)
    assert_allclose(statistic, np.diff(effects) ** 2 / variance)


def test_terms_are_coded_alike_whatever_the_targets_types():
    target = LEVELS[::4].astype({"g": pd.CategoricalDtype(["c", "b", "a"]), "z": str})
    result = fit(
        LEVELS, covariates="bs(x, df=3) + g + C(z)", target=target.to_dict("list"), **ENTROPY
    )
    for _, own in LEVELS.groupby("A"):
        shares = result.weights[own.index].groupby(own.g).sum()
        assert_allclose(shares, target.g.astype(str).value_counts().sort_index())


def test_shares_may_be_given_for_any_levels_that_determine_the_rest():
    options = {"covariates": "x + g", **ENTROPY}
    spellings = (
        {"g[T.b]": 0.3, "g[T.c]": 0.5},
        {"g[a]": 0.2, "g[c]": 0.5},
        {"g[a]": 0.2, "g[b]": 0.3, "g[c]": 0.5},
    )
    first, *others = (fit(LEVELS, target={"x": 61} | each, **options) for each in spellings)
    for other in others:
        assert_allclose(other.weights, first.weights)
    assert_allclose(first.baseline().mean_target[::2], [61, 0.2, 0.3, 0.5])


def test_the_report_and_pooling_know_of_it(tmp_path):
    result = fit(DATA, target=TARGET)
    with unwarned():
        page = result.report(tmp_path / "report.html", [1]).read_text(encoding="utf-8")
    assert "a target population of 50 rows, which were treated as an independent sample" in page
    assert ">Target<" in page
    with pytest.raises(InputError, match=r"differ in the target \(50 rows against 40 rows\)"):
        jaxipw.pool([result, fit(DATA, target=TARGET[:40])])
    assert_allclose(jaxipw.pool([result, result]).cif(TIMES).se, result.cif(TIMES).se)


def test_pooling_compares_every_given_mean_and_not_their_rounding():
    names, random = [f"v{k}" for k in range(12)], np.random.default_rng(0)

    def imputed(last):
        data = DATA.assign(**{name: random.normal(size=len(DATA)) for name in names})
        return fit(
            data, covariates=names, **ENTROPY, target=dict.fromkeys(names, 0) | {"v11": last}
        )

    fits = [imputed(0), imputed(0)]
    with unwarned():
        expected = np.mean([each.cif([1]).estimate for each in fits], axis=0)
        assert_allclose(jaxipw.pool(fits).cif([1], transform="plain").estimate, expected)
    with pytest.raises(InputError, match="they differ in the target"):
        jaxipw.pool([fits[0], imputed(0.1)])


def test_incomplete_rows_of_a_target_follow_the_rule_for_missing_values():
    gaps = TARGET.assign(x=TARGET.x.mask(TARGET.index == 3))
    with pytest.raises(InputError, match="In the target: Column 'x' has 1 missing value, in row 3"):
        fit(DATA, target=gaps)
    dropped = fit(DATA, target=gaps, missing="drop")
    assert_allclose(dropped.weights, fit(DATA, target=TARGET.drop(3)).weights)
    assert "In the target: Dropped 1 of 50 rows" in repr(dropped)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": TARGET[["x"]]}, "target: there is no column 'z'"),
        ({"target": TARGET[:0]}, "In the target: The data have no rows"),
        ({"target": TARGET[:1]}, "If it holds means, give them as a dict"),
        ({"target": "registry.csv"}, "Read a file with jaxipw.read_table"),
        ({"target": TARGET.assign(x="old")}, "In the target: Column 'x' has text where numbers"),
        ({"target": TARGET[TARGET.z == 1]}, "The target lacks the level 0.* of 'z'"),
        ({"target": LEVELS[LEVELS.g != "b"], "covariates": "g"}, "lacks the level 'b' of 'g'"),
        ({"target": LEVELS.replace("b", "d"), "covariates": "g"}, "has the level 'd' of 'g'"),
        (
            {"target": LEVELS.eval("site = site + x"), "covariates": "x + I(site // 25)"},
            "among them is constant",
        ),
        ({"target": TARGET, "estimand": "att"}, "both name the population"),
        ({"target": TARGET, "trim": 0.1}, "trim= changes the population"),
        ({"target": TARGET, "known_weights": "s"}, "no effect beside known_weights"),
        ({"target": TARGET, "covariates": None}, "target= needs covariates="),
        ({"target": {"x": 60, "z": 0.5}}, 'needs propensity="entropy"'),
        ({"target": {"x": 60}, **ENTROPY}, "target lacks a mean of 'z'"),
        ({"target": {"x": 60, "z": 0.5, "zz": 1}, **ENTROPY}, "'zz', which is no column"),
        ({"target": {"x": 60, "z": np.nan}, **ENTROPY}, "the mean of 'z' must be a number"),
        (
            {"target": {"g[a]": 0.5, "g[b]": 0.5, "g[c]": 0.5}, "covariates": "g", **ENTROPY},
            "follow from each other",
        ),
        (
            {"target": {"x": 60, "z": 0.5}, "method": "doubly-robust", "outcome": "x", **ENTROPY},
            "needs the target's rows",
        ),
    ],
)
def test_a_bad_target_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(LEVELS, **options)


@pytest.mark.parametrize(
    "options", [{"target": TARGET.eval("x = x + 40")}, {"target": {"x": 160, "z": 0.5}, **ENTROPY}]
)
def test_a_target_outside_an_arms_range_names_the_covariate(options):
    with pytest.raises(EstimationError, match="Arm 0 cannot reach the target's mean of 'x'"):
        fit(DATA, **options)


def test_a_target_that_some_term_tells_apart_is_refused():
    target = LEVELS[(LEVELS.g != "a") | (LEVELS.z == 0)]
    with pytest.raises(EstimationError, match=r"do not overlap.*g\[a\]:z"):
        fit(LEVELS, covariates="g * z", target=target)
