import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest


@pytest.fixture(scope="session")
def one_by_one():
    """The definition of a run, as a plain loop."""
    one = jax.jit(
        lambda task, key, r, shared: task(jax.random.fold_in(key, r), shared), static_argnums=0
    )

    def reference(task, shared, replicates, seed):
        with jax.enable_x64(True):
            key = jax.random.key(seed)
            rows = [jax.device_get(one(task, key, r, shared)) for r in range(replicates)]
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    return reference


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def python(tmp_path):
    """Run a script in a new interpreter, where a hang is a failure, and return what it prints."""

    def execute(source, **environment):
        script = tmp_path / "script.py"
        script.write_text(textwrap.dedent(source))
        process = subprocess.run(
            [sys.executable, script],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=90,
        )
        assert process.returncode == 0, process.stderr
        return process.stdout.strip()

    return execute
