"""The fits behind a result, and how their tables and summaries become one.

A result has one sample or, with subgroups, several. A sample has one fit or, if it was imputed,
several. Estimates are pooled over imputations, descriptions are averaged over them, and the tables
of subgroups are stacked.
"""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxipw._util.display import Summary
from jaxipw._util.errors import EstimationError, InputError, gathering, warn
from jaxipw._util.limits import MAX_TIMES, bounded
from jaxipw._util.progress import counted, waiting
from jaxipw._util.text import listing, show
from jaxipw.analysis.diagnostics import MISSING, at_first_decision, baseline_table, describe
from jaxipw.analysis.fitting import Fitted, Grid
from jaxipw.analysis.tables._tables import Made, Part, Tables, in_imputations
from jaxipw.analysis.variance import errors_of
from jaxipw.core import curve_named

Imputations = tuple[Fitted, ...]

_LABELS = "variable", "level", "covariate", "arm", "reference", "state", "transition", "time"


class Settings(NamedTuple):
    """The keywords of a table that say how to find its errors."""

    variance: str = "corrected"
    level: float = 0.95
    transform: str | None = None
    band: bool = False
    seed: int = 0

    def tables(
        self, fits: Imputations, grids: list[Grid], report: Callable[[str], None] = warn
    ) -> Tables:
        pairs = zip(fits, grids, strict=True)
        errors = [errors_of(fitted, grid, self.variance, self.seed) for fitted, grid in pairs]
        return Tables(errors, self.level, self.transform, self.band, report)


class Level(NamedTuple):
    """The label of a subgroup, where several variables each divide the subjects."""

    variable: Hashable
    subgroup: Any

    def __repr__(self) -> str:
        return f"{self.variable} = {show(self.subgroup)}"

    def __str__(self) -> str:
        return f"{self.variable}: {self.subgroup}"


@dataclass(frozen=True, eq=False)
class FitCollection:
    groups: dict[Any, Imputations]  # under None, if there are no subgroups
    arms: tuple[Any, ...]  # of which a subgroup may lack some
    by: Any = None  # the column of the subgroups, or a list of them if their labels are `Level`s
    notes: tuple[str, ...] = ()  # of the rows that are in no subgroup
    failures: dict[Any, str] = field(default_factory=dict)  # why other subgroups have no fit
    pooling_notes: dict[Any, tuple[str, ...]] = field(default_factory=dict)  # of each sample
    overall: "FitCollection | None" = None  # with such a list, all the subjects together

    @classmethod
    def whole(cls, *fits: Fitted, notes: tuple[str, ...] = ()) -> "FitCollection":
        return cls({None: fits}, fits[0].subjects.arms, pooling_notes={None: notes})

    @property
    def fits(self) -> list[Fitted]:
        return [fitted for fits in self.groups.values() for fitted in fits]

    @property
    def first(self) -> Fitted:
        """For the labels and settings that all have in common."""
        return self.fits[0]

    @property
    def n_imputations(self) -> int:
        return len(self.fits) // len(self.groups)

    @property
    def each_subject_once(self) -> "FitCollection":
        return self.overall or self

    def of_each_variable(self) -> dict[Hashable, "FitCollection"]:
        """As if each were the only one, but for the labels."""
        if self.overall is None:
            return {self.by: self}

        def own(labelled: dict[Any, Any], name: Hashable) -> dict[Any, Any]:
            return {level: x for level, x in labelled.items() if level.variable == name}

        return {
            name: replace(self, groups=own(self.groups, name), failures=own(self.failures, name))
            for name in self.by
        }

    def each(self, make: Callable[[Imputations], Made]) -> dict[Any, Made]:
        with waiting("table"):
            if self.by is not None:
                return in_each_subgroup(make, self.groups)[0]
            return {None: make(self.groups[None])}

    def stacked(self, make: Callable[[Imputations], pd.DataFrame]) -> pd.DataFrame:
        tables = self.each(make)
        if self.by is None:
            return tables[None]
        table = pd.concat(tables.values(), ignore_index=True)
        columns = [list(tables)] if self.overall is None else list(zip(*tables, strict=True))
        for name, labels in zip(("subgroup", "variable"), columns[::-1], strict=False):
            # Variables may have levels of different types, which must stay as they are.
            kind = object if len(set(map(type, labels))) > 1 else None
            index = pd.Index(list(labels), kind, tupleize_cols=False)
            # The table of patients has a column `variable` of its own.
            heading = f"subgroup_{name}" if name in table else name
            table.insert(0, heading, index.repeat([len(each) for each in tables.values()]))
        return table

    def table(
        self, make: Callable[[Tables], pd.DataFrame], times: Any, of: str | None, settings: Settings
    ) -> pd.DataFrame:
        """Of estimates, at the times given or else at the event times of the curve named."""
        times = reusable(times)
        return self.stacked(lambda fits: make(settings.tables(fits, grids_of(fits, times, of))))

    def described(self, make: Callable[[Fitted], pd.DataFrame]) -> pd.DataFrame:
        return self.stacked(lambda fits: averaged([make(fitted) for fitted in fits]))


def reusable(values: Any) -> Any:
    """An iterator is used up by the first fit that reads it."""
    return bounded("times", values, MAX_TIMES)


def grids_of(fits: Imputations, times: Any, of: str | None = None) -> list[Grid]:
    """The same times in every imputation."""
    quantity = curve_named(of, fits[0].data)
    grids = [fitted.grid(times, quantity) for fitted in fits]
    if all(np.array_equal(grid.shown, grids[0].shown) for grid in grids[1:]):
        return grids
    every = np.unique(np.concatenate([grid.shown for grid in grids]))
    return [fitted.grid(every, quantity)._replace(is_named=False) for fitted in fits]


def in_each_subgroup(
    make: Callable[[Part], Made], parts: dict[Any, Part]
) -> tuple[dict[Any, Made], dict[Any, str]]:
    """What can be made, and why the rest cannot. Warnings name their subgroup."""
    made, errors, said = {}, {}, []
    for label, part in counted(parts.items()):
        with gathering() as messages:
            try:
                made[label] = make(part)
            except (InputError, EstimationError) as error:
                errors[label] = error
        if label in made:
            said += [in_subgroup(label, message) for message in dict.fromkeys(messages)]
    failures = {label: str(error) for label, error in errors.items()}
    if not made:
        first = next(iter(errors.values()))
        if len(set(failures.values())) == 1:  # the fault is then not that of a subgroup
            raise first
        reasons = " ".join(in_subgroup(*failure) for failure in list(failures.items())[:3])
        raise type(first)(f"No subgroup gives a result. {reasons}") from first
    for message in [*said, *(left_out(*failure) for failure in failures.items())]:
        warn(message)
    return made, failures


def labels_in(table: pd.DataFrame, samples: FitCollection) -> list[Any]:
    """Those of the subgroups of its rows, as the samples have them."""
    if samples.overall is None:
        return table["subgroup"].tolist()
    return list(
        map(Level, table.get("subgroup_variable", table.get("variable")), table["subgroup"])
    )


def in_subgroup(label: Any, message: str) -> str:
    return f"In subgroup {show(label)}: {message}"


def left_out(label: Any, reason: str) -> str:
    return f"Subgroup {show(label)} is left out: {reason}"


def averaged(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Over imputations. Where one has no row for a level, nobody in it has that level."""
    first = tables[0]
    if all(first.equals(table) for table in tables[1:]):
        return first
    labels = [name for name in _LABELS if name in first]
    keys = [list(map(_key, table[labels].itertuples(index=False))) for table in tables]
    every = pd.concat(tables, ignore_index=True)
    if all(each == keys[0] for each in keys):  # which allows for times that are repeated
        place, rows = np.tile(np.arange(len(first)), len(tables)), first[labels]
    else:
        order = {key: k for k, key in enumerate(_merged(keys))}
        place = np.array([order[key] for each in keys for key in each])
        rows = every.iloc[np.unique(place, return_index=True)[1]][labels].reset_index(drop=True)
    for name in first.columns.difference(labels, sort=False):
        count = np.bincount(place) if re.search("ratio|_weight", name) else len(tables)
        rows = rows.assign(**{name: np.bincount(place, every[name]) / count})
    return rows


def _merged(keys: list[list[tuple[Any, ...]]]) -> list[tuple[Any, ...]]:
    """Each new key follows the one that it follows in its own table, within its variable."""
    rank: dict[tuple[Any, ...], tuple[int, ...]] = {}
    for number, each in enumerate(keys):
        after: tuple[int, ...] = ()
        for position, key in enumerate(each):
            after = rank.get(key, after)
            rank.setdefault(key, (*after, -number, position))
    variables: dict[str, list[tuple[Any, ...]]] = {}
    for key in sorted(rank, key=rank.__getitem__):
        # A balance table has the level in brackets after the name.
        variables.setdefault(re.sub(r"\[.*?\]", "[]", str(key[0])), []).append(key)
    return [key for each in variables.values() for key in each]


def _key(labels: tuple[Any, ...]) -> tuple[Any, ...]:
    """A number's lack of a level may be None or NaN, and one NaN does not equal another."""
    return tuple(None if pd.isna(label) is True else label for label in labels)


def baseline_of(samples: FitCollection, data: Any, counted: bool = False) -> pd.DataFrame:
    count = samples.n_imputations
    each = data if count > 1 and isinstance(data, list | tuple) else [data] * count
    if len(each) != count:
        raise InputError(f"data holds {len(each)} tables, but there are {count} imputations.")

    def of_sample(fits: Imputations) -> pd.DataFrame:
        tables = [
            baseline_table(at_first_decision(x), own, counted)
            for x, own in zip(fits, each, strict=True)
        ]
        kinds = [{*zip(x["variable"], x["level"].isna(), strict=True)} for x in map(_known, tables)]
        if odd := sorted(
            {name for name, _ in set.union(*kinds) - set.intersection(*kinds)}, key=str
        ):
            raise InputError(
                f"Column {listing(odd)} is not in every imputation's table, or is a number in some "
                "and a category in others. Give them all the same columns."
            )
        return averaged(tables)

    return samples.stacked(of_sample)


def _known(baseline: pd.DataFrame) -> pd.DataFrame:
    return baseline[baseline["level"] != MISSING]


def summary_of(samples: FitCollection) -> Summary:
    each = {
        label: _of_sample(fits, samples.pooling_notes.get(label, ()))
        for label, fits in samples.groups.items()
    }
    return each[None] if samples.by is None else _of_subgroups(samples, each)


def _of_sample(fits: Imputations, pooling_notes: tuple[str, ...]) -> Summary:
    each = [describe(fitted) for fitted in fits]
    if len(each) == 1:
        return each[0]
    facts = {
        name: fact
        + (" (in the first imputation)" if any(x.facts.get(name) != fact for x in each) else "")
        for name, fact in each[0].facts.items()
    }
    facts["Imputations"] = (
        f"{len(each)}, each with its own models, pooled by Rubin's rules. The counts and weights "
        "below are those of the first"
    )
    notes = [*pooling_notes, *in_imputations([list(one.notes) for one in each])]
    return replace(each[0], facts=facts, notes=notes)


def _of_subgroups(samples: FitCollection, each: dict[Any, Summary]) -> Summary:
    first = next(iter(each.values()))
    names = " and by ".join(map(str, samples.of_each_variable()))
    facts = {"Subgroups": f"by {names}, each with its own models"}
    for name, fact in first.facts.items():
        own = {label: one.facts[name] for label, one in each.items() if name in one.facts}
        is_common = set(own.values()) == {fact}
        facts |= {name: fact} if is_common else {f"{name} in {k}": x for k, x in own.items()}
    rows: dict[str, dict[tuple[Any, int], str]] = {}
    for label, one in each.items():
        for name, *cells in [["Subgroup", *[str(label)] * (len(one.table[0]) - 1)], *one.table]:
            rows.setdefault(name, {}).update({(label, k): cell for k, cell in enumerate(cells)})
    # A subgroup has no row for a cause that nobody in it had.
    table = [[name, *(row.get(key, "0") for key in rows["Subgroup"])] for name, row in rows.items()]
    notes = [in_subgroup(label, note) for label, one in each.items() for note in one.notes]
    if samples.overall is not None:
        notes = [*(f"Overall: {note}" for note in summary_of(samples.overall).notes), *notes]
    failures = [left_out(*failure) for failure in samples.failures.items()]
    return Summary(first.title, facts, table, [*failures, *samples.notes, *notes])
