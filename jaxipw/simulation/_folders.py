"""Where in a checkpoint each cell of a study is kept. docs/scaling.md gives the format."""

import hashlib
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

from jaxipw._util.revisions import OtherStudy
from jaxipw.replicates import Job, Resources, claim, holds, settings_in, verify
from jaxipw.simulation._cell import Cell
from jaxipw.simulation._grid import label_of

_GRID = {"kind": "simulation grid"}


class Folders:
    def __init__(self, root: Any, seed: int, is_plain: bool) -> None:
        self._root, self._seed = Path(root).expanduser().absolute(), seed
        stored = settings_in(self._root)
        self._holds_a_cell = stored is not None and stored != _GRID
        self.is_one_cell = is_plain and stored != _GRID

    def of_cells(self, cells: Sequence[Cell], settings: list[dict[str, Any]]) -> list[Path]:
        if self.is_one_cell:
            return [self._root]
        folders = list(map(self._of_cell, cells, settings))
        if not self._holds_a_cell:
            claim(self._root, self._seed, _GRID)
        elif self._root not in folders and not any(self._root.glob("cell-*")):
            claim(self._root, self._seed, settings[0])  # which says how that study differs
        return folders

    def stored_for(self, cell: Cell) -> list[Path]:
        """Its own folder or, failing that, where it was before the study grew or named analyses."""
        own, unnamed = (self._named(cell, analysis) for analysis in (cell.analysis, None))
        places = (
            [self._root]
            if self.is_one_cell
            else [own]
            if settings_in(own)
            else [unnamed, self._root]
        )
        return [each for each in places if settings_in(each) not in (None, _GRID)]

    def beside(self, job: Job, resources: Resources) -> Job:
        """A job that serves cells, such as their truth, in a folder named for all its settings.

        If other code has filled that with other results, the job gets one named for its code too.
        """
        assert job.settings is not None
        rounded = job.settings | {"probe": [f"{x:.6e}" for x in job.settings["probe"]]}
        rounded.pop("revision", None)
        usual, own = (
            job._replace(folder=self._root / f"{job.settings['kind']}-{_digest(name)}")
            for name in (rounded, [rounded, job.digests()])
        )
        if settings_in(own.folder) is None:
            with suppress(OtherStudy):
                verify(usual, resources)
                return usual
        return own

    def _of_cell(self, cell: Cell, settings: dict[str, Any]) -> Path:
        earlier = (each for each in self.stored_for(cell) if holds(each, self._seed, settings))
        return next(earlier, self._named(cell, cell.analysis))

    def _named(self, cell: Cell, analysis: str | None) -> Path:
        readable = re.sub(r"[^a-z0-9]+", "-", (analysis or "").lower())[:24].strip("-")
        parts = "cell", f"n{cell.n}", readable, _digest([cell.n, scenario_of(cell), analysis])
        return self._root / "-".join(filter(None, parts))


def scenario_of(cell: Cell) -> dict[str, Any]:
    def plain(label: Any) -> Any:
        if isinstance(label, tuple):
            return list(map(plain, label))
        if isinstance(label, str):
            return re.sub(r" at 0x[0-9a-f]+", "", label)
        return float(label) if isinstance(label, Real) and not isinstance(label, bool) else label

    return {name: plain(label_of(value)) for name, value in cell.scenario.items()}


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
