"""A cell of `simulate_frames`: the tables of its replicates, lined up by their labels."""

import json
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.display import Summary
from jaxipw._util.errors import InputError, warn
from jaxipw._util.limits import MAX_STUDY_NUMBERS, at_most
from jaxipw._util.text import count, listing
from jaxipw.inference import critical_value
from jaxipw.pipeline import Intervals
from jaxipw.replicates import Outputs
from jaxipw.simulation._cell import (
    ByRow,
    Cell,
    Columns,
    Note,
    Replicated,
    Usual,
    facts_of_grid,
    some,
    total_failed,
)
from jaxipw.simulation._frame_tables import VALUES, Row, TrueValues, decoded, described, is_label

_NEW_TABLES = 20  # in a row that share no row, after which a label is taken for a result
_NULLS = 0, 1  # true values that many rows may rightly share

Heard = dict[str, tuple[str, list[int]]]  # a message like each kind, and the replicates that had it


@dataclass(eq=False)
class FrameCell(Cell):
    truth: TrueValues | None = None
    _names: dict[Hashable, None] = field(default_factory=dict)
    _rows: dict[Row, int] = field(default_factory=dict)
    _true_row: dict[Row, int] = field(default_factory=dict)
    _layouts: dict[bytes, tuple[list[str], list[int]]] = field(default_factory=dict)
    _values: dict[str, Replicated] = field(default_factory=dict)
    _errors: Heard = field(default_factory=dict)
    _warnings: Heard = field(default_factory=dict)
    _has_repeats: bool = False
    _dividing: list[Hashable] = field(default_factory=list)  # labels that look like results

    def vet(self, outputs: Outputs) -> None:
        """Learn the rows of some replicates as they come, so that a mistake shows at once."""
        for labels in filter(None, outputs["labels"][:, 0]):
            if labels in self._layouts:
                self._has_repeats = True
                continue
            names, values, rows = decoded(labels)
            self._check(names, rows)
            if self.truth is not None:
                places = self.truth.places(self.analysis, names, rows)
                self._true_row.update(zip(rows, places, strict=True))
            self._names |= dict.fromkeys(names)
            self._layouts[labels] = (
                values,
                [self._rows.setdefault(x, len(self._rows)) for x in rows],
            )

    def _check(self, names: list[Hashable], rows: list[Row]) -> None:
        title = f"The table of the analysis {self.analysis!r}"
        for name in (x for x in names if x in (*self.labels, "replicate") or not is_label(x)):
            remedy = "Give the true values as truth=." if name == "truth" else "Rename or drop it."
            raise InputError(f"{title} has a column {name!r}, as the study's own have. {remedy}")
        for row in (row for row, number in Counter(rows).items() if number > 1):
            which = f"for {described(row)}" if row else "and no labels"
            raise InputError(f"{title} has several rows {which}. Add a column to tell them apart.")
        self._has_repeats |= any(row in self._rows for row in rows)
        if len(self._layouts) >= _NEW_TABLES and not self._has_repeats:
            name, _ = Counter(k for k, _ in {x for row in self._rows for x in row}).most_common()[0]
            raise InputError(
                f"{title} has other rows in every replicate, since its column {name!r} keeps "
                "changing. Rows are matched by every column but estimate, se, lower, upper and "
                "p_value. Fix that column's values, or drop it."
            )
        size, remedy = self.replicates * (len(self._rows) + len(rows)) * 5, "Return fewer rows."
        at_most(MAX_STUDY_NUMBERS, size, "The numbers that the study stores", remedy)

    def take(self, outputs: Outputs) -> None:
        """Those of all the replicates. What a replicate lacks is NaN."""
        self._layouts, self._rows, self._has_repeats = {}, {}, False  # to have them in order
        self.vet(outputs)
        self._rows = self._rows or {(): 0}
        given = {"estimate"}.union(*(values for values, _ in self._layouts.values()))
        shape, numbers = (self.replicates, len(self._rows)), outputs["numbers"][:, 0]
        self._values = {name: np.full(shape, np.nan) for name in VALUES if name in given}
        alike: dict[bytes, list[int]] = {}
        for replicate, labels in enumerate(outputs["labels"][:, 0]):
            alike.setdefault(labels, []).append(replicate)
        for labels, (values, rows) in self._layouts.items():
            found = np.frombuffer(b"".join(numbers[alike[labels]]))
            found = found.reshape(len(alike[labels]), len(rows), len(values))
            for place, name in enumerate(values):
                self._values[name][np.ix_(alike[labels], rows)] = found[..., place]
        self._dividing, self._layouts = self._find_dividing(), {}
        self._errors = _heard([x.decode()] if x else [] for x in outputs["error"][:, 0])
        self._warnings = _heard(json.loads(x) if x else [] for x in outputs["warnings"][:, 0])

    def _find_dividing(self) -> list[Hashable]:
        """Those of which no table has over half the values."""
        rows, tables = list(map(dict, self._rows)), [places for _, places in self._layouts.values()]

        def values(name: Hashable, places: Iterable[int]) -> int:
            return len({rows[k].get(name) for k in places})

        return [
            name
            for name in self._names
            if 2 * max(values(name, x) for x in tables) <= values(name, range(len(rows))) > 1
        ]

    @property
    def procedures(self) -> list[None]:
        return [None]

    @property
    def n_failed(self) -> dict[str, int]:
        return {str(self.analysis): sum(len(each) for _, each in self._errors.values())}

    @property
    def has_no_data(self) -> bool:
        lost = (len(x) for why, x in self._errors.values() if why.startswith("In the design: "))
        return sum(lost) == self.replicates

    def rows(self, scale: str | None) -> Columns:
        rows = list(map(dict, self._rows))
        return {name: pd.Series([row.get(name) for row in rows]).array for name in self._names}

    def true(self, scale: str | None) -> tuple[ByRow, ByRow]:
        if self.truth is None or not self._true_row:
            return np.full(len(self._rows), np.nan), np.zeros(len(self._rows))
        value, error = self.truth.values[[self._true_row[row] for row in self._rows]].T
        return value, error

    def estimates(self, procedure: Any, scale: str | None) -> Replicated:
        return self._values["estimate"]

    def intervals(
        self, procedure: Any, scale: str | None, transform: str | None, level: float
    ) -> Intervals:
        """The analysis's own or, for a row that never has any, Wald's."""
        if not (transform in (None, "plain") or isinstance(transform, Usual)):
            raise InputError("An analysis gives its own intervals, so leave transform out.")
        absent = np.full_like(self._values["estimate"], np.nan)
        estimate, se, lower, upper = (self._values.get(name, absent) for name in Intervals._fields)
        has_own = ~np.isnan([lower, upper]).all(axis=(0, 1))
        if has_own.any() and (level != 0.95 or transform == "plain"):
            warn("An analysis's own limits are scored as they are, whatever level or transform.")
        margin = critical_value(level) * se
        limits = np.where(has_own, [lower, upper], [estimate - margin, estimate + margin])
        return Intervals(estimate, se, *limits)

    def rejects(self, intervals: Intervals, scale: str | None, level: float) -> Replicated | None:
        p_value = self._values.get("p_value")
        return None if p_value is None else np.where(np.isnan(p_value), np.nan, p_value < 1 - level)

    def why_no_contrasts(self, scale: str) -> str:
        return "its rows are whatever it returns, contrasts too, and summary() scores them"

    def failures(self) -> Columns:
        reasons, replicates = zip(*self._errors.values() or [("", [])], strict=True)
        first = pd.array([each[0] if each else None for each in replicates], "Int64")
        return {"failed": list(map(len, replicates)), "reason": reasons, "first": first}

    def warnings(self) -> Columns:
        if not self._warnings:
            return super().warnings()
        messages, replicates = zip(*self._warnings.values(), strict=True)
        return {"warned": list(map(len, replicates)), "message": messages}

    def other_values(self) -> dict[str, Replicated]:
        return {name: x for name, x in self._values.items() if name not in Intervals._fields}

    @staticmethod
    def summary(cells: list["FrameCell"], name: str, seed: int) -> Summary:
        facts = facts_of_grid(cells, name, seed)
        facts["Analyses"] = some(list(dict.fromkeys(cell.analysis for cell in cells)))
        if names := list(dict.fromkeys(name for cell in cells for name in cell._names)):
            facts["Rows"] = f"for each {some(names)}"
        facts["Truth"] = "unknown" if cells[0].truth is None else "as given"
        return Summary("Simulation study", facts, notes=[x for x, _ in notes_on_frames(cells)])


def _heard(messages: Iterable[list[str]]) -> Heard:
    """Messages that differ only in their numbers are of one kind. The commonest comes first."""
    kinds: Heard = {}
    for replicate, own in enumerate(messages):
        for kind, text in {re.sub(r"-?\d[\d,.e-]*", "", text): text for text in own}.items():
            kinds.setdefault(kind, (text, []))[1].append(replicate)
    return dict(sorted(kinds.items(), key=lambda item: -len(item[1][1])))


def notes_on_frames(cells: list[FrameCell]) -> Iterator[Note]:
    each = sum(cell.replicates for cell in cells if cell.analysis == cells[0].analysis)
    if failed := [f"{n:,} ({name})" for name, n in total_failed(cells).items() if n]:
        text = (
            f"{', '.join(failed)} of {each:,} replicates failed. Summaries rest on the others, and "
            f"`failures` has the reasons, such as {_commonest(cell._errors for cell in cells)}"
        )
        yield text, True
    if number := sum(len(x) for cell in cells for _, x in cell._warnings.values()):
        text = _commonest(cell._warnings for cell in cells)
        yield f"`warnings` has {count(number, 'warning')} of the replicates, such as {text}", True
    if sharing := dict.fromkeys(x for cell in cells for x in _sharing_a_truth(cell)):
        text = f"One truth stands for {' and for '.join(sharing)}. If it differs among them, give "
        yield text + "a frame with those labels, or a function of the scenario's keywords.", True
    if names := dict.fromkeys(name for cell in cells for name in cell._dividing):
        text = f"The column {listing(list(names))} changes between replicates. It is taken for a "
        yield (
            text + "label, so each row rests on those with one value. If it is a result, drop it.",
            True,
        )
    lacking = {x.analysis: None for x in cells if _lacks_estimates(x)}
    if lacking:
        text = (
            f"In {listing(list(lacking))}, some rows are absent or not finite in some replicates."
        )
        yield text + " The column `replicates` says how many each figure rests on.", False


def _commonest(heard: Iterable[Heard]) -> str:
    return max((x for each in heard for x in each.values()), key=lambda x: len(x[1]))[0]


def _sharing_a_truth(cell: FrameCell) -> Iterator[str]:
    if cell.truth is None:
        return
    for place, number in Counter(cell._true_row.values()).items():
        if (value := cell.truth.values[place, 0]) in _NULLS or np.isnan(value):
            continue
        if cell.truth.is_shared:
            yield "every scenario"
        if number > 1:
            rows = [dict(row) for row, own in cell._true_row.items() if own == place]
            names = [x for x in cell._names if len({row.get(x) for row in rows}) > 1]
            yield f"rows that differ in {listing(names)}"


def _lacks_estimates(cell: FrameCell) -> bool:
    values = [cell._values[name] for name in ("estimate", "se") if name in cell._values]
    known, ran = np.isfinite(values).sum(axis=1), cell.replicates - sum(cell.n_failed.values())
    return bool(np.any((known > 0) & (known < ran)))
