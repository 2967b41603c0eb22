"""Settings for `pytest --nbmake notebooks`."""

import os

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    # A quick run spends its time compiling, not computing. Kernels inherit the environment.
    with pytest.MonkeyPatch.context() as patch:
        if os.environ.get("JAXIPW_QUICK") == "1":
            patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        return (yield)
