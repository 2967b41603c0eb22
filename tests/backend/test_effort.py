"""How hard XLA is asked to optimise."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxipw._backend import _calls, run_compiled
from tests.checks import assert_allclose, spy

LEVEL = "xla_backend_optimization_level"


def test_a_small_program_is_optimised_once_it_has_run_for_long(monkeypatch):
    made = spy(monkeypatch, "jaxipw._backend._calls.executable")

    def double(x):
        return 2 * x

    levels = []
    for call in range(600):
        assert_allclose(run_compiled(double, np.ones(3) * call, rows=1024, passes=64), 2 * call)
        levels.append(made[-1][3][LEVEL])
    assert len(made) == 2
    assert levels == [0] * 511 + [2] * 89


def test_xla_flags_have_the_last_word(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", f"--{LEVEL}=0")
    monkeypatch.setattr(_calls, "read_entry", lambda key: None)
    compiled = spy(monkeypatch, "jaxipw._backend._calls._compile")
    run_compiled(lambda x: 3 * x, np.ones(3), rows=2**20, passes=64)
    assert compiled[0][1]
    assert LEVEL not in compiled[0][1]


def test_wide_vectors_give_the_functions_that_built_in_programs_use():
    pairs = [
        (jnp.exp, np.exp),
        (jnp.expm1, np.expm1),
        (jnp.log, np.log),
        (jnp.log1p, np.log1p),
        (jnp.tanh, np.tanh),
        (jnp.sqrt, np.sqrt),
        (jax.lax.rsqrt, lambda x: x**-0.5),
        (jax.lax.logistic, special.expit),
        (jax.lax.erfc, special.erfc),
        (lambda x: jax.lax.erf_inv(x / 4), lambda x: special.erfinv(x / 4)),
        (lambda x: x**x, lambda x: x**x),
    ]
    x = np.random.default_rng(0).uniform(0.01, 3, (256, 16))
    options = _calls._OPTIMISED | dict.fromkeys(_calls._QUICK_GENERATOR, True)
    with jax.enable_x64(True):
        found = jax.jit(lambda x: [ours(x) for ours, _ in pairs], compiler_options=options)(x)
    assert_allclose(found, [right(x) for _, right in pairs], rtol=1e-12)


def test_a_users_code_is_not_given_wide_vectors(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(_calls, "read_entry", lambda key: None)
    monkeypatch.setattr(
        _calls, "_OPTIMISED", _calls._OPTIMISED | dict.fromkeys(_calls._QUICK_GENERATOR, True)
    )
    x = np.random.default_rng(0).uniform(-3, 3, (2048, 16))
    calls = spy(monkeypatch, "jaxipw._backend._calls._compile")
    assert_allclose(
        run_compiled(lambda x: jnp.arctan(x), x, rows=x.size, passes=1000), np.arctan(x)
    )
    assert [options.keys() & _calls._WIDE for _, options in calls] == [set()]
