"""A checkpoint's manifest: which study the folder belongs to."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxipw._util.errors import InputError

FORMAT = "jaxipw-checkpoint"
VERSION = 1
# The same function gives results that differ in the last bits from one machine to another.
_PROBE_TOLERANCE = 1e-9


class Manifest(NamedTuple):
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
            if name == FORMAT and version == VERSION:
                manifest = cls(fields["seed"], fields["settings"])
                if manifest.checksum() == fields["checksum"]:
                    return manifest
            newer = name == FORMAT and version > VERSION
        except (ValueError, KeyError, TypeError):
            newer = False
        if newer:
            raise InputError(
                f"The checkpoint {str(path.parent)!r} has format version {version}, and this "
                f"release reads up to version {VERSION}. Upgrade jaxipw, or choose another folder."
            )
        raise InputError(
            f"{str(path)!r} is damaged, or is not the manifest of a jaxipw checkpoint. "
            "Restore it from a backup, or choose another folder."
        )

    def encode(self) -> bytes:
        fields = {"format": FORMAT, "version": VERSION, **self._asdict()}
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
