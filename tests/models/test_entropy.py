"""Entropy balancing, a model that gives weights and no propensity scores."""

import numpy as np
import pytest

import jaxipw
from jaxipw import EstimationError, InputError, JaxipwWarning
from tests.checks import assert_allclose
from tests.cohorts import ROLES, TIMES, cohort, fit, fit_states, histories, se_by_nudging, unwarned

DATA = cohort(200)
ENTROPY = {"propensity": "entropy", "sampling_weights": "s"}


@pytest.mark.parametrize(
    ("arms", "estimand", "target"), [(2, "ate", "A < 9"), (2, "att", "A == 1"), (3, "ate", "A < 9")]
)
def test_each_arm_has_the_targets_totals_and_weights_that_are_log_linear(arms, estimand, target):
    data = cohort(200, arms=arms).assign(one=1.0)
    result, terms = fit(data, estimand=estimand, **ENTROPY), ["one", "x", "z"]
    population, slopes = data.query(target), result.coefficients().groupby("arm").estimate
    for arm, own in data.groupby("A"):
        weight = result.weights[own.index]
        assert_allclose(weight @ own[terms], population.s @ population[terms], rtol=1e-9)
        assert_allclose(weight, own.s * np.exp(own[terms] @ slopes.get_group(arm).to_numpy()))


def test_corrected_errors_are_those_of_nudging_and_resampling_agrees():
    def table(data, **options):
        return fit(data, cluster="site", **ENTROPY).contrast(TIMES, **options)

    nudged = se_by_nudging(lambda data: table(data).estimate, DATA, "site")
    assert_allclose(table(DATA).se, nudged, rtol=1e-6)
    assert_allclose(table(DATA, variance="jackknife").se, nudged, rtol=0.2)
    resampled = fit(DATA, cluster="site", **ENTROPY).bootstrap(TIMES, 300)
    assert_allclose(resampled.contrast().se, nudged, rtol=0.2)


def test_states_the_summary_and_the_report_take_it(tmp_path):
    states = fit_states(histories(), propensity="entropy")
    assert_allclose(states.balance().smd_after, 0, atol=1e-9)
    result = fit(DATA, **ENTROPY)
    assert "entropy balancing, on x, z" in repr(result)
    with unwarned():
        page = result.report(tmp_path / "report.html", [1]).read_text(encoding="utf-8")
    assert "Weights were found by entropy balancing" in page
    assert "Overlap is not drawn" in page


def test_what_needs_scores_is_refused():
    with pytest.raises(InputError, match="entropy balancing there are no propensity scores"):
        fit(DATA, **ENTROPY).plot_overlap()
    with pytest.raises(InputError, match="truncate clips propensity scores"):
        fit(DATA, truncate=0.1, **ENTROPY)
    with pytest.raises(InputError, match="is defined by propensity scores"):
        fit(DATA, estimand="overlap", **ENTROPY)


def test_a_target_out_of_reach_is_named():
    with pytest.raises(EstimationError, match="Arm 1 cannot reach the target's mean of 'z'"):
        fit(DATA.assign(z=DATA.z * (DATA.A == 0)), **ENTROPY)


def test_a_level_that_the_target_lacks_loses_its_weight():
    data = DATA.assign(z=DATA.z * (DATA.A == 0))
    with pytest.warns(JaxipwWarning, match="nobody like some subjects, picked out by 'z'"):
        result = jaxipw.fit(data, **ROLES, covariates=["x", "z"], estimand="att", **ENTROPY)
    expected = fit(data[data.z == 0], covariates=["x"], estimand="att", **ENTROPY)
    columns = ["estimate", "se"]
    assert_allclose(result.contrast(TIMES)[columns], expected.contrast(TIMES)[columns], rtol=1e-6)
