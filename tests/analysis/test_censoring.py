"""Censoring weights and the doubly robust estimator, against their formulas written out in full."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipw
from jaxipw import EstimationError, InputError, JaxipwWarning
from jaxipw.core.estimators import _censoring
from jaxipw.core.estimators._doubly_robust import RobustModels, _means, _moving_means, share_of_mean
from tests.checks import assert_allclose, spy
from tests.cohorts import ROLES, TIMES, cohort, fit, se_by_nudging, unwarned

DATA = cohort(700)
X = DATA[["x", "z"]].to_numpy()
GRID = np.unique(DATA["T"][DATA["T"] <= max(TIMES)])
LAST = np.searchsorted(GRID, TIMES, side="right") - 1
AT_RISK = DATA["T"].to_numpy()[:, None] >= GRID
ENDS = [
    (DATA["T"].to_numpy()[:, None] == GRID) & (j == DATA.E).to_numpy()[:, None] for j in range(3)
]
COX = {"censoring": ["x", "z"]}
ROBUST = COX | {"method": "doubly-robust", "outcome": ["x", "z"]}


def cox_jumps(result, arm, status):
    """Each subject's Breslow hazard at each time of the grid."""
    table = (
        result.coefficients("outcome").query(f"cause == {status}")
        if status
        else result.coefficients("censoring")
    )
    risk, own = np.exp(X @ table.estimate[table.arm == arm]), (arm == DATA.A).to_numpy()
    present = AT_RISK if status else AT_RISK & ~ENDS[1] & ~ENDS[2]
    return np.outer(risk, ENDS[status][own].sum(0) / (risk[own] @ present[own]))


def weight_over_time(result, arm):
    jumps = cox_jumps(result, arm, 0)
    return (result.weights * (arm == DATA.A)).to_numpy()[:, None] * np.exp(jumps.cumsum(1) - jumps)


def test_censoring_weights_are_those_of_the_formula():
    result, expected = fit(DATA, **COX), []
    for arm in range(2):
        weight = weight_over_time(result, arm)
        hazard = np.array([(weight * ENDS[j]).sum(0) for j in (1, 2)]) / (weight * AT_RISK).sum(0)
        expected.append(np.cumsum(np.exp(-hazard.sum(0).cumsum()) * hazard, axis=1)[:, LAST])
    assert_allclose(result.cif(TIMES).estimate, np.ravel(expected), rtol=1e-10)
    with jax.enable_x64(True):
        assert_allclose(jaxipw.core.cif(result.theta, result.cohort, TIMES), expected, rtol=1e-9)


def test_the_series_of_large_data_and_its_slopes_are_those_of_all_pairs(monkeypatch):
    monkeypatch.setattr(_censoring, "SMALL", 0)
    monkeypatch.setattr(_censoring, "_BLOCKS_AT_ONCE", 2)
    parts = spy(monkeypatch, "jaxipw.core.estimators._censoring.by_platform")
    random, arm = np.random.default_rng(0), np.repeat([0, 1], [110, 82])
    baseline = np.concatenate([np.sort(random.uniform(0, 9, n)) for n in (110, 82)])
    values = baseline, *random.uniform(0.1, 3, (2, 192))

    def in_blocks(*values):
        return _censoring._later(*(x.reshape(-1, 32) for x in (arm, *values))).ravel()

    def in_pairs(baseline, risk, weight):
        return jnp.triu((arm[:, None] == arm) * jnp.exp(jnp.outer(baseline, risk)), 1) @ weight

    def with_slopes(function):
        found, pull = jax.vjp(function, *values)
        return found, *pull(1 / (1 + found))

    with jax.enable_x64(True):
        found, expected = (jax.jit(with_slopes, static_argnums=0)(f) for f in (in_blocks, in_pairs))
    assert parts
    assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_doubly_robust_terms_are_those_of_the_formula(estimand):
    result, terms = fit(DATA, estimand=estimand, **ROBUST), []
    target = np.ones(len(DATA)) if estimand == "ate" else DATA.A.to_numpy()
    for arm in range(2):
        hazard = np.array([cox_jumps(result, arm, j) for j in (1, 2)])
        survival = np.cumprod(1 - hazard.sum(0), axis=1)
        incidence = np.cumsum(survival / (1 - hazard.sum(0)) * hazard, axis=2)
        residual, weight = np.array(ENDS[1:]) - AT_RISK * hazard, weight_over_time(result, arm)
        for cause in range(2):
            for k in LAST:
                still_to_come = (incidence[cause, :, k, None] - incidence[cause]) / survival
                augment = weight * (residual[cause] - still_to_come * residual.sum(0))
                terms.append(target * incidence[cause, :, k] + augment[:, : k + 1].sum(1))
    estimate = np.sum(terms, axis=1) / target.sum()
    influence = (terms - np.outer(estimate, target)) / target.sum()
    table = result.cif(TIMES, variance="naive")
    assert_allclose(table.estimate, estimate, rtol=1e-9)
    assert_allclose(table.se, np.linalg.norm(influence, axis=1), rtol=1e-9)
    if estimand == "ate":
        assert_allclose(result.influence(TIMES, variance="naive").T, influence, atol=1e-12)


def test_doubly_robust_without_covariates_is_aalen_johansen():
    options = {"propensity": "constant"}
    robust = fit(DATA, method="doubly-robust", outcome=[], **options)
    plain = fit(DATA, method="aalen-johansen", **options)
    times = [2.0, 0.333, 1.0]
    assert_allclose(robust.time_lost(times).estimate, plain.time_lost(times).estimate, rtol=1e-10)
    assert_allclose(robust.survival(times).estimate, plain.survival(times).estimate, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("options", [COX, ROBUST], ids=["weighted", "doubly robust"])
def test_an_arm_with_no_censoring_and_no_events_of_a_cause(options):
    data = DATA.assign(E=DATA.E.where(DATA.A == 0, 1))
    table = fit(data, **options).cif(TIMES, band=True)
    assert np.isfinite(table.iloc[:, 3:]).all(axis=None)
    absent = table.query("arm == 1 and cause == 2")
    assert (absent[["estimate", "se", "lower", "band_lower"]] == 0).all(axis=None)
    assert absent.upper.between(0.005, 0.05).all()
    assert_allclose(table.estimate[6:9], fit(data).cif(TIMES).estimate[6:9], atol=0.01)


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (-DATA["T"], COX, "censoring in arm 0 diverges.*'z'"),
        (DATA.z * (1 - DATA.A), COX, "censoring in arm 1 is singular: 'z'"),
    ],
)
def test_a_cox_model_without_a_solution_names_itself_and_the_covariate(z, options, message):
    with pytest.raises(EstimationError, match=message):
        fit(DATA.assign(z=z, y=DATA.z), covariates=["x", "y"], **options)


@pytest.mark.parametrize(
    ("model", "status", "options", "message"),
    [("censoring", 0, COX, "censoring in arm 0"), ("outcome", 2, ROBUST, "cause 2 in arm 0")],
)
def test_a_cox_coefficient_at_infinity_is_fitted_at_its_limit(model, status, options, message):
    lacking = (DATA.z == 1) & (DATA.A == 0) & (status == DATA.E)
    data = DATA.assign(s=np.where(lacking, 0, 1.0))
    options = {**ROLES, "covariates": ["x", "z"], "sampling_weights": "s", **options}
    with pytest.warns(JaxipwWarning, match=f"{message} has an infinite coefficient for 'z'"):
        at_limit = jaxipw.fit(data, **options)
    with pytest.warns(JaxipwWarning, match="infinite coefficient"):
        at_limit.coefficients(model)
    near = fit(data.assign(s=np.where(lacking, 1e-7, 1.0)), **options)
    numbers = [each.cif(TIMES)[["estimate", "se"]] for each in (at_limit, near)]
    assert_allclose(*numbers, rtol=1e-5)


def test_a_cox_fit_to_one_event_gives_finite_curves_for_the_other_arm_too():
    random, data = np.random.default_rng(60), cohort(150, 60)
    data = data.assign(u=random.random(150) < 0.15, v=random.normal(size=150))
    data.loc[data.index[(data.A == 1) & (data.E == 2)][1:], "E"] = 1
    with unwarned():
        table = fit(data, method="doubly-robust", outcome="x + z + u + v").cif([1, 3])
    assert table[["estimate", "se"]].abs().lt(0.7).all(axis=None)


def test_very_large_censoring_weights_are_warned_of():
    data = DATA.assign(E=DATA.E.where((DATA.z == 0) | (DATA.index % 60 == 0), 0))
    with pytest.warns(JaxipwWarning, match="Very large censoring weights"):
        jaxipw.fit(data, **ROLES, covariates=["x", "z"], **COX)


def test_a_common_end_of_study_is_as_if_it_were_one_more_cause():
    ended = DATA.assign(T=DATA["T"].clip(upper=4), E=DATA.E.where(DATA["T"] < 4, 0))
    recoded = fit(ended.assign(E=ended.E.mask(ended["T"] == 4, 3)), **COX).cif(TIMES)
    assert_allclose(fit(ended, **COX).cif(TIMES), recoded.query("cause < 3"), rtol=1e-9)
    ended.loc[ended["T"].idxmax(), "T"] = 4.5
    with (
        pytest.warns(JaxipwWarning, match="Very large censoring weights"),
        pytest.warns(JaxipwWarning, match="At time 4, all but 1 of those left"),
    ):
        jaxipw.fit(ended, **ROLES, covariates=["x", "z"], method="aalen-johansen", **COX)


@pytest.mark.slow
@pytest.mark.parametrize(("estimand", "of"), [("overlap", "time_lost"), ("att", "cif")])
def test_doubly_robust_errors_are_those_of_nudging_each_weight_and_refitting(estimand, of):
    data = cohort(70, seed=3)
    data["T"] = np.ceil(data["T"] * 2) / 2  # so that some modelled hazards sum past 1
    options = {"sampling_weights": "s", "estimand": estimand, **ROBUST}

    def table(data, variance):
        with unwarned():
            return fit(data, **options).contrast(
                [1.2, 5.7], of, variance=variance, transform="plain"
            )

    expected = se_by_nudging(lambda data: table(data, "naive").estimate, data)
    assert_allclose(table(data, "corrected").se, expected, rtol=1e-6)
    assert not np.allclose(table(data, "naive").se, expected, rtol=0.01)


def test_the_derived_slopes_of_doubly_robust_means_are_autodiffs():
    fitted = fit(DATA.assign(T=np.ceil(DATA["T"])), **ROBUST)._fitted
    random, points = np.random.default_rng(0), fitted.locate(np.array([0, 1.5, 9, 30]))

    @jax.jit
    def both(cohort, points, noise):
        def moved(step):
            # The last at risk has a hazard of just 1, a kink that no case weight can cross.
            models = RobustModels.of(cohort)
            models = models._replace(baseline=1.01 * models.baseline)
            leaves, structure = jax.tree.flatten((models[1:], share_of_mean(cohort)))
            leaves = [
                x * (1 + step * jnp.resize(noise[k:], x.shape)) if x.dtype == float else x
                for k, x in enumerate(leaves)
            ]
            rest, share = jax.tree.unflatten(structure, leaves)
            return [
                f(True, RobustModels(models.timeline, *rest), share, points)
                for f in (_means, _moving_means)
            ]

        return jax.jacfwd(moved)(0.0)

    with jax.enable_x64(True):
        assert_allclose(
            *both(fitted.weighted, points, random.normal(size=5000)), rtol=1e-8, atol=1e-11
        )


def test_what_is_not_supported_is_refused_by_name():
    robust, weighted = fit(DATA, **ROBUST), fit(DATA, **COX)
    for call in (robust.cumulative_hazard, robust.separable_effects, robust.test):
        with pytest.raises(InputError, match='not supported with method="doubly-robust"'):
            call()
    with pytest.raises(InputError, match="not supported with censoring="):
        weighted.test()
    with pytest.raises(InputError, match=r"martingale.*censoring="):
        weighted.cumulative_hazard(TIMES, variance="martingale")


@pytest.mark.slow
def test_a_bootstrap_stored_with_the_common_end_in_its_model_goes_on_as_it_began(tmp_path):
    stored = Path(__file__).with_name("checkpoint-v1-common-end")
    with np.load(next(stored.glob("*.npz"))) as arrays:
        replicates = arrays["output.cif"]
    ended = DATA.assign(T=DATA["T"].clip(upper=4), E=DATA.E.where(DATA["T"] < 4, 0))
    with pytest.warns(JaxipwWarning, match="stays as it was stored"):
        resampled = fit(ended, **COX).bootstrap(
            2, 6, checkpoint=shutil.copytree(stored, tmp_path / "b")
        )
    assert np.array_equal(resampled.replicates[:4], replicates)
    assert np.isfinite(resampled.replicates).all()
