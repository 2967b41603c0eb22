"""Keeps the finished replicates of a run in a folder."""

import os
import re
import tempfile
import time
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from itertools import chain, compress, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Bool

from jaxipw._util.errors import InputError
from jaxipw._util.revisions import OtherStudy
from jaxipw.replicates._files import (
    PARTIAL,
    Code,
    Manifest,
    damaged,
    read_spans,
    write_atomically,
    write_spans,
)
from jaxipw.replicates._job import NUMBERS, Outputs, Results, spans_of
from jaxipw.replicates._python import differs, has_failed

_MANIFEST = "manifest.json"
# Saves are a twentieth of the time run so far apart, within these limits: a crash loses little,
# and a run of days leaves hundreds of files, not tens of thousands.
_LEAST_SECONDS, _MOST_SECONDS = 5.0, 300.0
_FILE_BYTES = 32_000_000
# What file managers, notebooks, network drives and our own unfinished writes leave in a folder.
_STRAY = re.compile(
    r"\..*|thumbs\.db|desktop\.ini|icon\r|@eadir|__macosx|lost\+found", re.IGNORECASE
)
# Other code may be a harmless edit, or the same code under another release of JAX. So this many of
# its replicates are computed again. They reveal an edit that moves 1 in 100 of them 19 times in 20.
_RECHECKED = 300
_ALWAYS_RECHECKED = 2  # of Python's replicates, since its digest misses some edits
_confirmed: set[Hashable] = set()


class Checkpoint:
    """Fills `results` from `folder`, and saves what is added to them later."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        manifest: Manifest,
        code: Code,
        results: Results,
        is_python: bool = False,
    ) -> None:
        self._folder = Path(folder).expanduser().absolute()
        self._name = repr(str(self._folder))
        self._manifest, self._code = manifest, code
        self._results, self._is_python = results, is_python
        self._doubted: dict[tuple[tuple[str, str], ...], list[range]] = defaultdict(list)
        self._files: list[str] = []
        self._layout: dict[str, str] = {}
        with self._explaining("read"):
            if self._adopt_manifest():
                self._restore()
        if not results.done.all():
            # Better to learn now than after an hour of computing.
            with self._explaining("written"):
                self._folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=self._folder, prefix=PARTIAL).close()
        self._saved = results.done.copy()
        self._unsaved_bytes = 0
        self._opened = self._last_save = time.monotonic()

    def to_recheck(self) -> list[range]:
        """Some of the replicates that were restored, if other code than today's computed them."""
        chosen = np.zeros_like(self._results.done)
        for code, spans in self._doubted.items() if self._check_key not in _confirmed else ():
            count = (
                _ALWAYS_RECHECKED if self._is_python and dict(code) == self._code else _RECHECKED
            )
            chosen[list(islice(chain(*spans), count))] = True
        return spans_of(chosen)

    def compare(self, span: range, outputs: Outputs) -> None:
        """Refuse the folder if these replicates, computed again, are not those that it holds."""
        stored = {name: x[span.start : span.stop] for name, x in self._results.outputs.items()}
        for code, spans in self._doubted.items():
            # The releases that stored no digests failed on some data that later ones fit.
            moved = (
                differs(stored, outputs) if self._is_python else _moved(stored, outputs, bool(code))
            )
            for number in (k for k in compress(span, moved) if any(k in each for each in spans)):
                raise OtherStudy(
                    f"The checkpoint {self._name} belongs to a study with other settings: there "
                    f"has been a change to {self._changes(dict(code))}, and its replicate "
                    f"{number:,} now comes out differently. Undo that, or choose another folder."
                )

    def confirm(self) -> list[str]:
        """Spare the next call in this process the same check, unless the code is Python's.

        Then give what has changed, which can only be an edit of the user's.
        """
        if self._is_python:
            return [self._changes(dict(x)) for x in self._doubted if dict(x) != self._code]
        _confirmed.add(self._check_key)
        return []

    def admit(self, outputs: Outputs, optional: Collection[str] = ()) -> Outputs:
        """New outputs as they can join those restored, which may lack the `optional` ones."""
        if self._layout:
            outputs = {k: x for k, x in outputs.items() if k in self._layout or k not in optional}
        if not self._matches(outputs):
            raise InputError(
                f"The checkpoint {self._name} holds the outputs {self._layout}, but this study "
                f"gives {_layout(outputs)}. Choose another folder."
            )
        self._unsaved_bytes += sum(output.nbytes for output in outputs.values())
        return outputs

    def save_if_due(self) -> None:
        now = time.monotonic()
        interval = min(max((now - self._opened) / 20, _LEAST_SECONDS), _MOST_SECONDS)
        if now - self._last_save >= interval or self._unsaved_bytes >= _FILE_BYTES:
            self.save()

    def save(self) -> None:
        unsaved = self._results.done & ~self._saved
        if self._is_python and unsaved.any():  # what raised is tried again, and may then succeed
            unsaved[unsaved] = ~has_failed({"error": self._results.outputs["error"][unsaved]})
        spans = spans_of(unsaved)
        if not spans:
            self._last_save = time.monotonic()
            return
        with self._explaining("written"):
            self.claim()  # only now, so a study that fails at once can be fixed and rerun
            owner, outputs = self._manifest.checksum(), self._results.outputs
            write_spans(self._folder, owner, self._code, spans, outputs)
        np.copyto(self._saved, self._results.done)
        self._unsaved_bytes, self._last_save = 0, time.monotonic()

    def claim(self) -> None:
        with self._explaining("written"):
            if not self._adopt_manifest():
                self._folder.mkdir(parents=True, exist_ok=True)
                write_atomically(self._folder, self._write_manifest)

    def _adopt_manifest(self) -> bool:
        """Return whether the folder holds this study. If it does not, it is empty or absent."""
        path = self._folder / _MANIFEST
        if not path.exists():
            self._require_empty()
            return False
        stored = Manifest.read(path)
        if differences := stored.differences(self._manifest):
            raise OtherStudy(
                f"The checkpoint {self._name} belongs to a study with other settings: "
                f"{'; '.join(differences)}. Restore those settings, or choose another folder."
            )
        self._manifest = stored  # whose checksum the files are tied to
        return True

    def _changes(self, stored: Code) -> str:
        if stored == self._code:
            return "what the code reads, such as a file or a generator without a seed"
        changed = [name for name, digest in self._code.items() if stored.get(name) != digest]
        # An edit to a function can show in the numbers too, and is then the better explanation.
        return " or ".join([name for name in changed if name != NUMBERS or not stored] or [NUMBERS])

    @property
    def _check_key(self) -> Hashable:
        return tuple(self._files), len(self._results.done), tuple(self._code.items())

    def _paths(self) -> list[Path]:
        return sorted(p for p in self._folder.glob("*.npz") if not _STRAY.fullmatch(p.name))

    def _require_empty(self) -> None:
        if not self._folder.exists():
            return
        if not self._folder.is_dir():
            raise InputError(f"The checkpoint {self._name} is a file. Give the path of a folder.")
        names = sorted(p.name for p in self._folder.iterdir() if not _STRAY.fullmatch(p.name))
        if names:
            raise InputError(
                f"{self._name} is not a checkpoint: it holds {names[0]!r} but no {_MANIFEST}. "
                "Choose a new or empty folder."
            )

    def _restore(self) -> None:
        owner, replicates = self._manifest.checksum(), len(self._results.done)
        for path in self._paths():
            self._files.append(path.name)  # which is a hash of the study and of the contents
            for span, code, outputs in read_spans(path, owner):
                if not self._matches(outputs):
                    raise damaged(path, f"it holds {_layout(outputs)}, the others {self._layout}")
                if wanted := range(span.start, min(span.stop, replicates)):
                    rows = {name: output[: len(wanted)] for name, output in outputs.items()}
                    self._results.store(wanted, rows)
                    if code != self._code or self._is_python:
                        self._doubted[tuple(code.items())].append(wanted)

    def _matches(self, outputs: Outputs) -> bool:
        self._layout = self._layout or _layout(outputs)
        return self._layout == _layout(outputs)

    def _write_manifest(self, file: BinaryIO) -> str:
        file.write(self._manifest.encode())
        return _MANIFEST

    @contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"The checkpoint {self._name} cannot be {action} ({error}). "
                "Check the path, its permissions and the free space, or choose another folder."
            ) from error


def claim(folder: Path, seed: int, settings: dict[str, Any]) -> None:
    """Mark a folder that holds no replicates itself, but checkpoints in folders of their own."""
    Checkpoint(folder, Manifest.describe(seed, settings), {}, Results(0)).claim()


def settings_in(folder: str | os.PathLike[str] | None) -> dict[str, Any] | None:
    manifest = None if folder is None else _manifest_in(Path(folder).expanduser())
    return None if manifest is None else manifest.settings


def holds(folder: Path, seed: int, settings: dict[str, Any]) -> bool:
    stored, now = _manifest_in(folder), Manifest.describe(seed, settings)
    return stored is not None and not stored.differences(now) and stored.has_probe_of(now)


def _manifest_in(folder: Path) -> Manifest | None:
    try:
        return Manifest.read(folder / _MANIFEST)
    except OSError:  # which opening it as a checkpoint will explain
        return None


def _moved(stored: Outputs, now: Outputs, count_failures: bool) -> Bool[np.ndarray, " replicate"]:
    """By more than another compiler would. A fit at an infinite coefficient may end anywhere."""
    moved, failed = np.zeros((2, len(next(iter(stored.values())))), bool)
    for name, old in stored.items():
        if name not in now or now[name].shape != old.shape:
            return ~np.zeros_like(moved)
        old, new = (x.reshape(len(x), -1).astype(float) for x in (old, now[name]))
        size = np.max(np.abs(old), axis=1, where=np.isfinite(old), initial=0, keepdims=True)
        moved |= ~np.isclose(new, old, rtol=1e-6, atol=1e-9 * size, equal_nan=True).all(axis=1)
        failed |= (old != 0 if name.startswith("failed") else ~np.isfinite(old)).any(axis=1)
        if name.startswith("failed_"):  # a separated resample may once have passed as at a limit
            failed |= (new != 0).any(axis=1)
    is_unsteady = stored["at_limit"] | now["at_limit"] if "at_limit" in stored else False
    return moved & np.logical_not(is_unsteady) & (count_failures | ~failed)


def _layout(outputs: Outputs) -> dict[str, str]:
    return {
        name: f"{output.dtype.name}{list(output.shape[1:])}" for name, output in outputs.items()
    }
