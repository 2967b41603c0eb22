"""The files of a checkpoint: its manifest, and its finished replicates.

Their format is fixed: see docs/scaling.md.
"""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxipw._util.errors import InputError
from jaxipw.replicates._job import Outputs

_FORMAT = "jaxipw-checkpoint"
_VERSION = 1
# The same function gives results that differ in the last bits from one machine to another.
_PROBE_TOLERANCE = 1e-9

PARTIAL = ".jaxipw-partial-"
_OUTPUT, _BYTES = "output.", "bytes."

Code = dict[str, str]  # a digest of each thing that a user can change, under its name in a message


class Manifest(NamedTuple):
    """Which study a folder belongs to."""

    seed: int
    settings: dict[str, Any]

    @classmethod
    def describe(cls, seed: int, settings: dict[str, Any] | None) -> "Manifest":
        """Put `settings` in the form they have after being written and read back."""
        return cls(seed, json.loads(json.dumps(settings or {}, default=_plain)))

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        try:
            fields = json.loads(path.read_bytes())
            name, version = fields["format"], fields["version"]
            if name == _FORMAT and version == _VERSION:
                manifest = cls(fields["seed"], fields["settings"])
                if manifest.checksum() == fields["checksum"]:
                    return manifest
            newer = name == _FORMAT and version > _VERSION
        except (ValueError, KeyError, TypeError):
            newer = False
        if newer:
            raise InputError(
                f"The checkpoint {str(path.parent)!r} has format version {version}, and this "
                f"release reads up to version {_VERSION}. Upgrade jaxipw, or choose another folder."
            )
        raise InputError(
            f"{str(path)!r} is damaged, or is not the manifest of a jaxipw checkpoint. "
            "Restore it from a backup, or choose another folder."
        )

    def encode(self) -> bytes:
        fields = {"format": _FORMAT, "version": _VERSION, **self._asdict()}
        return (json.dumps({**fields, "checksum": self.checksum()}, indent=2) + "\n").encode()

    def checksum(self) -> str:
        return hashlib.sha256(_canonical([self.seed, self.settings]).encode()).hexdigest()

    def differences(self, now: "Manifest") -> list[str]:
        """Describe each setting in which `now` departs from this stored manifest."""
        found = [] if self.seed == now.seed else [f"seed was {self.seed}, is now {now.seed}"]
        for name in self.settings | now.settings:
            if name == "probe" or (name == "revision" and name not in self.settings):
                continue
            if name in self.settings and name in now.settings:
                old, new = self.settings[name], now.settings[name]
                # The text comparison lets NaN equal itself.
                if old == new or _canonical(old) == _canonical(new):
                    continue
            found.append(f"{name} was {self._show(name)}, is now {now._show(name)}")
        return found

    def has_probe_of(self, now: "Manifest") -> bool:
        return _close(self.settings.get("probe", []), now.settings.get("probe", []))

    def _show(self, name: str) -> str:
        text = repr(self.settings[name]) if name in self.settings else "not set"
        return text if len(text) <= 80 else f"{text[:77]}..."


def _close(old: list[float], new: list[float]) -> bool:
    if np.shape(old) != np.shape(new):
        return False
    stored, current = np.array([old, new], float)
    return np.allclose(stored, current, rtol=_PROBE_TOLERANCE, atol=0, equal_nan=True)


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"The setting {value!r} cannot be written as JSON.")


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
    for name in (name for name, x in outputs.items() if type(next(x[rows[:1]].flat, 0)) is bytes):
        arrays[_BYTES + name] = np.frombuffer(b"".join(outputs[name][rows].flat), np.uint8)
        arrays[_OUTPUT + name] = np.vectorize(len, [np.int64])(outputs[name][rows])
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
        for name in (name for name in outputs if _BYTES + name in arrays):
            text, lengths = BytesIO(arrays[_BYTES + name].tobytes()), outputs[name]
            outputs[name] = np.array(list(map(text.read, lengths.flat)), object)
            outputs[name] = outputs[name].reshape(lengths.shape)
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
