"""What besides the code decides which program is used, and options that XLA does not take."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxipw._backend import _calls, run_compiled, safe_divide
from tests.checks import assert_allclose, assert_array_equal

COMPILES = """
import os, sys
if "one core" in sys.argv:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
if "early" in sys.argv:
    os.environ["XLA_FLAGS"] += " --xla_cpu_enable_fast_math=true"
import jax, numpy as np
jax.devices()
if "late" in sys.argv:
    os.environ["XLA_FLAGS"] += " --xla_cpu_enable_fast_math=true"
from jaxipw._backend import run_compiled, safe_divide

jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "backend_compile" in event and print("compiled")
)
run_compiled(safe_divide, np.ones(3), np.ones(3), rows=3, passes=1)
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG's rule")


@pytest.fixture
def compiles(tmp_path):
    def in_new_process(*how):
        settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAXIPW_CACHE": "on"}
        command = [sys.executable, "-c", COMPILES, *how]
        return b"compiled" in subprocess.check_output(command, env=settings)

    return in_new_process


@on_linux
def test_a_program_for_one_core_is_not_used_on_more(compiles):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("there is only one core")
    assert [compiles("one core"), compiles(), compiles()] == [True, True, False]


@on_linux
def test_a_program_is_known_by_the_flags_in_force(compiles):
    assert [compiles("late"), compiles("early"), compiles()] == [True, True, False]


def test_a_setting_that_changes_a_program_is_seen_within_a_process():
    def key_of(seed):
        return jax.random.key_data(jax.random.key(seed))

    assert_array_equal(run_compiled(key_of, np.int64(1), rows=1, passes=1), [0, 1])
    jax.config.update("jax_random_seed_offset", 4)
    try:
        assert_array_equal(run_compiled(key_of, np.int64(1), rows=1, passes=1), [0, 5])
    finally:
        jax.config.update("jax_random_seed_offset", 0)


def test_options_that_xla_rejects_are_left_out(monkeypatch):
    rejected = {"xla_withdrawn": True, "xla_cpu_enable_fast_math": "no longer a flag"}
    monkeypatch.setattr(_calls, "_ONE_THREAD", rejected)
    assert_allclose(run_compiled(safe_divide, np.ones(7), np.full(7, 2.0), rows=7, passes=1), 0.5)
