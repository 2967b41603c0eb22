"""Each quick way to a table against a slower one."""

import numpy as np
import pytest

from jaxipw.propensity import Ridge
from tests.checks import assert_allclose, spy
from tests.cohorts import TIMES, cohort, fit, unwarned

VALUES = ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize(
    ("arms", "propensity"), [(2, "logistic"), (2, "probit"), (2, "constant"), (3, "logistic")]
)
def test_one_pass_a_parameter_gives_the_errors_of_two(arms, propensity):
    data = cohort(300, arms=arms).assign(s=3.0)
    one = fit(data, propensity=propensity)
    two = fit(data, propensity=propensity, sampling_weights="s")
    assert (
        one._fitted.correction.influence_coefficient
        == 0
        != two._fitted.correction.influence_coefficient
    )
    assert_allclose(one.cif(TIMES).se, two.cif(TIMES).se, rtol=1e-9)
    assert_allclose(one.contrast(TIMES).se, two.contrast(TIMES).se, rtol=1e-9)


def test_one_pass_holds_where_a_level_is_seen_in_one_arm_only():
    data = cohort(300).assign(s=1.0)
    data["z"] = (data.A == 1) & (data.index < 15)
    one, two = fit(data), fit(data, sampling_weights="s")
    assert "quasi-separation" in repr(one)
    assert_allclose(one.contrast(TIMES).se, two.contrast(TIMES).se, rtol=1e-5)


@pytest.mark.parametrize("of", ["cif", "survival", "cumulative_hazard"])
def test_a_table_at_every_time_holds_the_rows_of_one_at_a_few(of, monkeypatch):
    data = cohort(400, causes=3)
    data.loc[:20, "s"] = 0
    result = fit(data, sampling_weights="s", entry="entry", method="aalen-johansen")
    steps = spy(monkeypatch, "jaxipw.analysis.variance._delta_method.pick_steps")
    with unwarned():
        every = getattr(result, of)()
        assert steps
        times = every.time.unique()[[0, 1, 7, 100, -2, -1]]
        monkeypatch.setattr("jaxipw.analysis.variance._delta_method.has_steps", lambda *_: False)
        few = getattr(result, of)(times)
    assert len(steps) == 1
    assert_allclose(every[every.time.isin(times)][VALUES], few[VALUES], rtol=1e-10, atol=1e-14)


def test_a_table_large_enough_for_threads_matches_the_influence():
    data = cohort(80_000)
    data["T"] += np.random.default_rng(0).random(len(data)) / 100
    result = fit(data)
    with unwarned():
        every = result.cif()
    times = every.time.unique()[[50, 20_000, 50_000]]
    rows = every[every.time.isin(times)]
    assert_allclose(rows[VALUES], result.cif(times)[VALUES], rtol=1e-9)
    assert_allclose(rows.se, np.sqrt((result.influence(times) ** 2).sum()), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{"truncate": 0.2}, {"propensity": Ridge(0.1)}, {"propensity": "cbps", "estimand": "att"}],
    ids=["truncated", "ridge", "cbps"],
)
def test_spare_columns_and_shared_programs_change_no_number(options, monkeypatch):
    data = cohort(300)
    calls = spy(monkeypatch, "jaxipw.analysis.fitting._weighting.run_compiled")
    tables = [fit(data, **options).contrast(TIMES, of) for of in ("cif", "survival")]
    monkeypatch.setattr("jaxipw.analysis.fitting._weighting._MOST_PADDED_ARMS", 0)
    monkeypatch.setattr("jaxipw.analysis.variance._delta_method.SMALL", 0)
    for of, table in zip(("cif", "survival"), tables, strict=True):
        assert_allclose(fit(data, **options).contrast(TIMES, of)[VALUES], table[VALUES], rtol=1e-8)
    with_spare = [spare is not None for _, _, spare, _ in calls]
    assert with_spare == [True, True, False, False]
