"""Runs today's benchmark on the package as it is and as it was at another commit, in turn."""

import io
import json
import shutil
import statistics
import subprocess
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.harness.processes import ROOT, python
from bench.harness.report import Table, beside

_CHILD = "from bench.harness.runner import print_durations as go; go({!r}, {!r})"


class UnknownRevision(Exception):
    """Git has no such commit, or it holds no package."""


@contextmanager
def checkout(revision: str) -> Iterator[Path]:
    """A temporary folder with that commit's package beside the present benchmarks."""
    command = ["git", "archive", "--end-of-options", revision, "jaxipw"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        raise UnknownRevision(f"cannot take {revision!r} from git: {done.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
        shutil.copytree(ROOT / "bench", Path(folder) / "bench")
        python("-m", "compileall", "-q", "jaxipw", folder=Path(folder))
        yield Path(folder)


def compare(name: str, revision: str, other: Path, rounds: int, quick: bool) -> Table:
    """The median of each time that the benchmark reports. Those of peers show the noise."""
    seconds: dict[str, dict[Path, list[float]]] = defaultdict(lambda: {ROOT: [], other: []})
    for turn in range(rounds):
        for folder in (other, ROOT) if turn % 2 else (ROOT, other):
            printed = python("-c", _CHILD.format(name, quick), folder=folder).stdout
            for what, value in json.loads(printed.splitlines()[-1]).items():
                seconds[what][folder].append(value)
    if not seconds:
        raise RuntimeError(f"{name} reports no times to compare. Run it alone to see why.")
    return Table(
        [
            {"Time": what} | beside(revision, *map(statistics.median, each.values()))
            for what, each in seconds.items()
            if all(each.values())  # an older revision may lack a job
        ]
    )
