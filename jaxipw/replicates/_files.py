"""The files of a checkpoint. Their format is fixed: see docs/scaling.md."""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxipw._util.errors import InputError
from jaxipw.replicates._program import Outputs

PARTIAL = ".jaxipw-partial-"
_OUTPUT = "output."

Code = dict[str, str]  # a digest of each thing that a user can change, under its name in a message


def write_atomically(folder: Path, write: Callable[[BinaryIO], str]) -> None:
    """Add a file to `folder` whole or not at all. `write` fills it and returns its name."""
    partial = folder / f"{PARTIAL}{uuid.uuid4().hex}"
    try:
        with partial.open("x+b") as file:
            name = write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / name)
    finally:
        partial.unlink(missing_ok=True)
    _sync(folder)


def write_spans(folder: Path, owner: str, code: Code, spans: list[range], outputs: Outputs) -> None:
    """Save the rows `spans` of `outputs` in one file. `owner` is the checksum of the manifest."""
    rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    arrays: dict[str, Any] = {_OUTPUT + name: output[rows] for name, output in outputs.items()}
    ranges = np.array([[span.start, span.stop] for span in spans], np.int64)

    def write(file: BinaryIO) -> str:
        np.savez(file, ranges=ranges, code=json.dumps(code), **arrays)
        return _name(f"{spans[0].start:010d}-{spans[-1].stop:010d}", owner, file)

    write_atomically(folder, write)


def read_spans(path: Path, owner: str) -> Iterator[tuple[range, Code, Outputs]]:
    """Check a file of finished replicates, and yield each span with the code that computed it."""
    with path.open("rb") as file:
        if path.name != _name(path.name.rpartition("-")[0], owner, file):
            raise damaged(path, "it was cut short, changed, renamed or copied from another study")
        try:
            spans, code, outputs = _parse(file)
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise damaged(path, f"its arrays are malformed: {error}") from None
    row = 0
    for span in spans:
        yield span, code, {name: x[row : row + len(span)] for name, x in outputs.items()}
        row += len(span)


def damaged(path: Path, reason: str) -> InputError:
    return InputError(
        f"The checkpoint file {str(path)!r} is damaged ({reason}). "
        "Move it out of the folder, and its replicates will be computed again."
    )


def _parse(file: BinaryIO) -> tuple[list[range], Code, Outputs]:
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        spans = [range(start, stop) for start, stop in arrays["ranges"].tolist()]
        code = dict(json.loads(str(arrays.get("code", "{}"))))
        names = [name for name in arrays if name.startswith(_OUTPUT)]
        outputs = {name.removeprefix(_OUTPUT): arrays[name] for name in names}
    if not all(0 <= span.start < span.stop for span in spans):
        raise ValueError("a range is empty or negative")
    count = sum(map(len, spans))
    if {output.shape[:1] for output in outputs.values()} != {(count,)}:
        raise ValueError(f"each output should have {count} rows")
    return spans, code, outputs


def _name(prefix: str, owner: str, file: BinaryIO) -> str:
    """Name a file by a hash of its study, its place and its bytes, so any change to them shows."""
    digest = hashlib.sha256(f"{owner}{prefix}".encode(errors="replace"))
    file.seek(0)
    while block := file.read(2**20):
        digest.update(block)
    return f"{prefix}-{digest.hexdigest()[:16]}.npz"


def _sync(folder: Path) -> None:
    """Make a rename in `folder` survive a power cut, where the system offers a way."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
