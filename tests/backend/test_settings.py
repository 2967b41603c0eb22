"""Whatever a user has told JAX for their own code, the results are the same."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipw import core
from jaxipw._backend import _calls
from jaxipw.simulation import DESIGNS
from tests.checks import assert_allclose
from tests.cohorts import cohort, fit, fit_states, histories, small_study, unwarned
from tests.user_models import Cauchit

DATA = cohort(200)
STRICT = {
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_default_prng_impl": "rbg",
    "jax_threefry_partitionable": False,
    "jax_default_matmul_precision": "BF16_BF16_F32",
}


@contextmanager
def configured(settings):
    """Globally, so that the threads which compute replicates have the settings too."""
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def slopes(made, quantity=core.cif):
    def total(weight):
        moved = made.with_case_weight(weight)
        theta = core.fit_propensity(moved).theta
        return jnp.sum(quantity(theta, moved, [1.0])) + jnp.mean(core.weights(theta, moved))

    return jax.grad(total)(made.case_weight)


def from_arrays(**options):
    return core.Cohort.from_arrays(DATA["T"], DATA.E, DATA.A, DATA[["x"]], **options)


JOBS = {
    "fit": lambda: fit(DATA).cif([1]).se,
    "own model": lambda: fit(DATA, propensity=Cauchit()).cif([1]).se,
    "bootstrap": lambda: fit(DATA).bootstrap([1], 20).cif().se,
    "simulate": lambda: small_study().estimates().se,
    "design": lambda: next(iter(DESIGNS.values()))(jax.random.key(0, impl="threefry2x32"), 9).time,
    "core": lambda: slopes(from_arrays(censoring=DATA[["x"]], model="probit", truncate=0.1)),
    "robust core": lambda: slopes(from_arrays(method="doubly-robust", outcome=DATA[["x"]])),
    "core of states": lambda: slopes(fit_states(histories()).cohort, core.occupation),
}
SLOW = "robust core", "core of states"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in JOBS]
)
def test_strict_settings_change_nothing(name, monkeypatch):
    monkeypatch.setenv("JAXIPW_CACHE", "off")
    _calls.forget_programs()
    with unwarned(), jax.enable_x64("core" in name):
        with configured(STRICT):
            found = np.asarray(JOBS[name]())
        _calls.forget_programs()
        monkeypatch.undo()  # the usual programs may come from the disk
        assert_allclose(found, JOBS[name](), rtol=1e-12)


def test_replicates_are_compiled_even_where_jit_is_disabled():
    result = fit(DATA)
    with unwarned():
        with configured({"jax_disable_jit": True}):
            found = result.bootstrap([1], 20).cif().se
        assert_allclose(found, result.bootstrap([1], 20).cif().se)
