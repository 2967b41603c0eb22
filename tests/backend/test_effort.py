"""How hard XLA is asked to optimise."""

import numpy as np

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
