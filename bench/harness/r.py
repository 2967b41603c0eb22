"""Calls the functions of `peers.R` in an R process that stays warm between calls."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.harness.report import Unavailable

_SCRIPT = Path(__file__).with_name("peers.R")
_ANSWER = "answer:"
_VERSIONS = """for (name in c("base", "survival", "riskRegression"))
  if (nzchar(system.file(package = name))) cat(name, format(packageVersion(name)), "\\n")"""


@cache
def versions() -> dict[str, str]:
    if not shutil.which("Rscript"):
        return {}
    words = subprocess.check_output(["Rscript", "-e", _VERSIONS], text=True).split()
    return dict(zip(words[::2], words[1::2], strict=True))


def require(package: str) -> None:
    if package not in versions():
        raise Unavailable(f"it needs R with {package} (on Debian, r-cran-{package.lower()}).")


@contextmanager
def session(frame: pd.DataFrame) -> Iterator[Callable[..., np.ndarray]]:
    """Yields `call(name, *arguments)`, the numbers in R's `name(frame, ...)`, flattened."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        frame.to_csv(path, index=False)
        command = ["Rscript", str(_SCRIPT), str(path)]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
            yield partial(_call, process)


def _call(process: subprocess.Popen[str], name: str, *arguments: Any) -> np.ndarray:
    assert process.stdin
    assert process.stdout
    vectors = (f"c({', '.join(map(repr, np.ravel(each).tolist()))})" for each in arguments)
    print(f"{name}(frame, {', '.join(vectors)})", file=process.stdin, flush=True)
    for line in process.stdout:
        if line.startswith(_ANSWER):
            return np.array(line.replace("NA", "nan").split()[1:], float)
    raise RuntimeError(f"R stopped in {name}. Its message is above.")
