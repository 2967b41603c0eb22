"""What is compiled and imported, seen from a fresh interpreter."""

import os
import subprocess
import sys
from pathlib import Path

COUNT = """
import jax, jaxipw
from tests.cohorts import cohort, fit, unwarned

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
)
with unwarned():
    for n in range(500, 700):
        result = fit(cohort(n, seed=n))
        result.cif([1, 2, n / 300])
    result.cif([3, 2, 1], variance="naive", level=0.9, transform="logit")
    result.cif(), result.cif(range(40))
    result.contrast([0.5], scale="ratio")
    result.balance(), result.at_risk([1]), repr(result), result.weights
    print(len(compiled), jax.enable_x64.value)
"""

IMPORT = """
import sys, jaxipw
print("jax" in sys.modules)
import jax, jaxipw.analysis, jaxipw.simulation
from jax._src import xla_bridge
print(jax.enable_x64.value, xla_bridge.backends_are_initialized(), "matplotlib" in sys.modules)
"""


def output_of(code):
    root = Path(__file__).parents[2]
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=root,
        env=os.environ | {"XLA_FLAGS": ""},
        capture_output=True,
        text=True,
        check=True,
    ).stdout.split()


def test_200_data_sets_and_new_times_take_two_compilations():
    assert output_of(COUNT) == ["2", "False"]


def test_importing_changes_no_setting_and_starts_no_back_end():
    assert output_of(IMPORT) == ["False"] * 4
