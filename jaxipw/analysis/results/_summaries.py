"""What describes a result's subjects and weights, over its imputations and subgroups."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw._util.summary import Summary
from jaxipw.analysis.diagnostics import MISSING, baseline_table, describe
from jaxipw.analysis.results._samples import (
    FitCollection,
    Imputations,
    averaged,
    in_subgroup,
    left_out,
)
from jaxipw.analysis.results._tables import in_imputations
from jaxipw.inputs import listing


def baseline_of(samples: FitCollection, data: Any, counted: bool = False) -> pd.DataFrame:
    count = samples.n_imputations
    each = data if count > 1 and isinstance(data, list | tuple) else [data] * count
    if len(each) != count:
        raise InputError(f"data holds {len(each)} tables, but there are {count} imputations.")

    def of_sample(fits: Imputations) -> pd.DataFrame:
        tables = [baseline_table(*pair, counted) for pair in zip(fits, each, strict=True)]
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
        name: fact + " (in the first imputation)" * any(x.facts.get(name) != fact for x in each)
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
    facts = {"Subgroups": f"by {samples.by}, each with its own models"}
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
    failures = [left_out(*failure) for failure in samples.failures.items()]
    return Summary(first.title, facts, table, [*failures, *samples.notes, *notes])
