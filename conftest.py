"""Settings for the tests and the notebooks."""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

# The tests spend their time compiling, not computing, so they ask XLA for its quickest compiler.
# Setting XLA_FLAGS yourself, even to nothing, turns this off.
_flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))

# Workers, kernels and child processes share one new cache of programs, and leave the user's alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="jaxipw-tests-")
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)

# Tracing makes millions of objects that last, and the collector would look at them over and over.
gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)

_SLOW_PAGES = "run[estimators.md]", "run[simulation.md]", "run[scaling.md]"

# Workers take whole files. These go first, so that neither worker is left with one at the end.
_LONG_FILES = {
    "test_censoring.py",
    "test_docs.py",
    "test_docstrings.py",
    "test_edited_code.py",
    "test_executors.py",
    "test_grids.py",
    "test_one_analysis.py",
    "test_settings.py",
    "test_studies.py",
}


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist would begin with the files of most tests


@pytest.hookimpl(tryfirst=True)  # before tests are chosen by their marks
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in _LONG_FILES)
    for item in items:
        if item.name.endswith(_SLOW_PAGES):
            item.add_marker(pytest.mark.slow)
        if item.path.name == "4-transplant.ipynb" and "JAXIPW_LEUKEMIA" not in os.environ:
            item.add_marker(pytest.mark.skip(reason="JAXIPW_LEUKEMIA does not name the data"))
