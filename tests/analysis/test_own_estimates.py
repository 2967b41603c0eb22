"""A user's own function of theta and the cohort, with errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipw import InputError, JaxipwWarning, core
from jaxipw.propensity import Ridge
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit, fit_states, histories, se_by_nudging, unwarned

DATA = cohort(200).eval("x = 50 + 10 * x").eval("s = 30 * s").assign(p=0.4)
VALUES = ["estimate", "se"]
SURVEY = {"cluster": "site", "sampling_weights": "s", "propensity": Ridge(0.05)}
DESIGNS = {
    "plain": {},
    "late entry": SURVEY | {"entry": "entry"},
    "censoring": SURVEY | {"censoring": ["x"]},
    "truncated": {"truncate": 0.3, "estimand": "att", "sampling_weights": "s"},
    "known": {"known_propensity": "p"},
    "robust": {"method": "doubly-robust", "outcome": ["x"], "censoring": ["x"], "cluster": "site"},
}


def ratio(theta, cohort, horizon):
    lost = core.time_lost(theta, cohort, jnp.array([horizon]))
    return lost[1, :, 0] / lost[0, :, 0]


@pytest.fixture(scope="module")
def plain():
    return fit(DATA)


@pytest.mark.parametrize(
    "design",
    [
        pytest.param(name, marks=[pytest.mark.slow] * ("censoring" in x))
        for name, x in DESIGNS.items()
    ],
)
def test_the_cores_incidence_is_the_fits(design):
    result = fit(DATA, **DESIGNS[design])
    for variance in ("corrected", "naive"):
        with unwarned():
            expected = result.cif(TIMES, variance=variance)
        own = result.estimate(core.cif, TIMES, variance=variance)
        assert_allclose(own[VALUES], expected[VALUES], rtol=1e-7)
    assert own["index"].tolist() == list(np.ndindex(2, 2, 3))


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_the_cores_occupation_is_the_fits(clock):
    result = fit_states(histories(), clock=clock, sampling_weights="s")
    with unwarned():
        expected = result.occupation([5, 12])
    assert_allclose(result.estimate(core.occupation, [5, 12])[VALUES], expected[VALUES], rtol=1e-7)


def test_errors_are_those_of_nudging_each_cluster_and_refitting():
    def mean_x(theta, cohort):
        weight = core.weights(theta, cohort) * cohort.arm
        return {"x": weight @ cohort.design[1] / weight.sum(), "theta": theta}

    def table(data):
        return fit(data, sampling_weights="s", cluster="site").estimate(mean_x)

    result = table(DATA)
    assert result["name"].tolist() == ["x", "theta", "theta", "theta"]
    assert_allclose(result.se, se_by_nudging(lambda d: table(d).estimate, DATA, "site"), rtol=1e-5)


def test_a_ratio_on_the_log_scale_is_the_contrast(plain):
    own = plain.estimate(ratio, 4.0, transform="log", level=0.9, band=True)
    expected = plain.contrast(4.0, "time_lost", "ratio", level=0.9)
    assert_allclose(own[VALUES], expected[VALUES], rtol=1e-8)
    assert_allclose(own.lower * own.upper, own.estimate**2)
    assert (own.band_lower < own.lower).all()


def test_new_arguments_and_edited_globals_are_not_served_an_old_answer(plain):
    factor = [1.0]

    def scaled(theta, cohort, position):
        return factor[0] * theta[position]

    first = plain.estimate(scaled, 1)
    factor[0] = 2.0
    assert_allclose(plain.estimate(scaled, 1)[VALUES], 2 * first[VALUES])
    assert_allclose(plain.estimate(scaled, 2).estimate, 2 * plain.theta[2])
    assert first["index"].tolist() == [()]


def test_a_loop_that_reverse_mode_cannot_follow_gets_errors(plain):
    def doubled(theta, cohort):
        value = core.survival(theta, cohort, [1.0])[0, 0]
        return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, 2 * s[1]), (0, value))[1]

    assert_allclose(plain.estimate(doubled)[VALUES], 2 * plain.survival(1.0)[VALUES][:1])


@pytest.mark.slow
@pytest.mark.parametrize("design", ["plain", "censoring", "robust"])
def test_a_bootstrap_gives_it_the_same_resamples(design):
    with unwarned():
        resampled = fit(DATA, **DESIGNS[design]).bootstrap(TIMES, 20, seed=3)
        expected = resampled.cif()
    assert_allclose(resampled.estimate(core.cif, TIMES)[VALUES], expected[VALUES], rtol=1e-6)


def test_a_bootstrap_without_a_progress_bar_stays_without(plain, monkeypatch, capsys):
    monkeypatch.setattr("jaxipw._util.progress._REPLICATES_DELAY_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with unwarned():
        plain.bootstrap(TIMES, 20, progress=False).estimate(core.cif, TIMES)
    assert capsys.readouterr().err == ""


def test_replicates_in_which_it_is_not_finite_are_reported(plain):
    with unwarned():
        resampled = plain.bootstrap(TIMES, 20, seed=3)
    with pytest.warns(JaxipwWarning, match=r"NaN or infinity in \d+ of 20"):
        table = resampled.estimate(lambda theta, _: jnp.sqrt(theta[1] - plain.theta[1] + 1e-3))
    assert np.isfinite(table.se).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("cif", "takes a function"),
        (lambda theta, _: np.exp(theta), "Use jax.numpy"),
        (lambda theta, _: theta[0] if theta[0] > 0 else theta[1], "jnp.where in place of `if`"),
        (lambda theta: theta, r"called as function\(theta, cohort"),
        (lambda theta, _: None, "returns None"),
        (lambda theta, _: (theta, theta), "returns a tuple"),
        (lambda theta, _: {}, "returns no values"),
        (lambda theta, _: {"sign": theta > 0}, "under 'sign', returns values of type bool"),
        (lambda theta, _: {"a": theta / jnp.array([1, 0, 1])}, r"infinity, at 'a\[1\]'"),
        (lambda theta, _: jnp.sqrt(0 * theta[0]), "derivative .* is NaN"),
    ],
)
def test_a_function_that_will_not_do_is_told_what_to_change(plain, function, message):
    with pytest.raises(InputError, match=message):
        plain.estimate(function)


def test_a_transform_must_suit_the_values(plain):
    with pytest.raises(InputError, match="needs values from 0 to 1"):
        plain.estimate(lambda theta, _: 2 + theta[1] ** 2, transform="logit")


def test_a_value_without_a_derivative_earns_a_warning(plain):
    def first_past_a_fifth(theta, cohort):
        times = jnp.linspace(0, 5, 51)
        return times[jnp.argmax(core.cif(theta, cohort, times)[0, 0] > 0.2)]

    with pytest.warns(JaxipwWarning, match="standard error is 0"):
        plain.estimate(first_past_a_fifth)
    assert plain.estimate(core.cif, [0.0]).se.eq(0).all()
