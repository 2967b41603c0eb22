"""The rows of a forest plot: each subgroup's effect and, for several variables, its counts."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxipw import plots
from jaxipw._util.display import marking, p_value
from jaxipw._util.errors import InputError
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.report._figures import (
    Axes,
    arm_colours,
    arms_name,
    check_percent,
    chosen_panels,
    time_name,
    time_unit,
    title,
)
from jaxipw.analysis.tables import (
    Effect,
    FitCollection,
    Imputations,
    Settings,
    contrast_table,
    hazard_ratio_table,
    interaction_test,
    labels_in,
)
from jaxipw.core import HAZARD_RATIOS, curve_named


def forest(
    samples: FitCollection,
    effect: Effect,
    settings: Settings,
    panels: Any,
    xlabel: str | None,
    look: plots.Look,
    ax: Any,
) -> Axes:
    fitted, (of, scale, times, reference, ties) = samples.first, effect
    if effect.is_hazard_ratio:
        quantity, usual = HAZARD_RATIOS[of], HAZARD_RATIOS[of].title
        make = partial(hazard_ratio_table, kind=of, reference=reference, ties=ties)
        tabulate = partial(FitCollection.table, make=make, times=0, of=None, settings=settings)
    elif len(times) == 1:
        quantity = curve_named(of, fitted.data)
        usual = f"{title(quantity, scale, fitted)} at {time_name(fitted)}"
        usual += f"{time_unit(fitted)} = {times[0]:g}"
        make = partial(contrast_table, of=of, scale=scale, reference=reference)
        tabulate = partial(FitCollection.table, make=make, times=times, of=of, settings=settings)
    else:
        raise InputError(f"A forest plot is of one time, not of {len(times)}.")
    check_percent(look, quantity)
    usual = look.with_unit(usual, scale)
    with marking():
        table = tabulate(samples)
    table = table.assign(subgroup=pd.Series(labels_in(table, samples), dtype=object))
    remarks: dict[tuple[Any, ...], str] = {}
    if table["subgroup"].nunique() > len(samples.of_each_variable()):
        for test in interaction_test(samples, effect, settings.variance).to_dict("records"):
            key = tuple(test[name] for name in ("variable", "cause") if name in test)
            remarks[key] = f"Interaction: p {_stated(test['p_value'])}"
    parts = list(_levels(table, samples))
    if samples.overall is not None:
        end = np.inf if times is None else fitted.grid(times).at[0]
        with marking():
            overall = tabulate(samples.overall).assign(subgroup="Overall", kind="overall")
        parts = [_counted(overall, samples.overall.groups[None], end)]
        parts += _under_headings(table, samples, remarks, end)
    rows = pd.concat([part.assign(row=number) for number, part in enumerate(parts)])
    rows = chosen_panels(rows, panels, quantity.axis, fitted)
    above = {key if "cause" in rows else (): text for key, text in remarks.items()}
    return plots.forest(
        rows,
        above if samples.overall is None else {},
        scale=scale,
        xlabel=f"{usual}, with {100 * settings.level:g}% interval" if xlabel is None else xlabel,
        ylabel=str(samples.by) if samples.overall is None else "",
        legend_title=arms_name(fitted),
        look=look._replace(colors=arm_colours(samples, look.colors, True, reference)),
        ax=ax,
    )


def _levels(table: pd.DataFrame, samples: FitCollection) -> Iterator[pd.DataFrame]:
    """Subgroups without a fit come last, with no estimate."""
    for label in (*samples.groups, *samples.failures):
        own = table[np.array([each == label for each in table["subgroup"]])]
        name = plots.label(label if samples.overall is None else label.subgroup)
        yield (own if len(own) else _blank(table)).assign(subgroup=name, kind="level")


def _under_headings(
    table: pd.DataFrame, samples: FitCollection, remarks: dict[Any, str], end: float
) -> Iterator[pd.DataFrame]:
    for name, own in samples.of_each_variable().items():
        heading = _blank(table).assign(subgroup=str(name), kind="heading")
        causes = heading["cause"] if "cause" in table else [None] * len(heading)
        yield heading.assign(
            remark=[remarks.get((name,) if x is None else (name, x), "") for x in causes]
        )
        for label, rows in zip((*own.groups, *own.failures), _levels(table, own), strict=True):
            yield _counted(rows, own.groups[label], end) if label in own.groups else rows


def _blank(table: pd.DataFrame) -> pd.DataFrame:
    return table.filter(["arm", "reference", "cause"]).drop_duplicates()


def _counted(rows: pd.DataFrame, fits: Imputations, end: float) -> pd.DataFrame:
    """With the events up to that time, and the subjects. Those of imputations are averaged."""

    def share(arm: Any, cause: Any) -> str:
        events, subjects = np.mean([_counts(fitted, arm, cause, end) for fitted in fits], axis=0)
        return f"{events:,.0f}/{subjects:,.0f}"

    each = rows.reindex(columns=["arm", "reference", "cause"]).astype(object).to_numpy()
    return rows.assign(counts=[f"{share(a, cause)} vs {share(b, cause)}" for a, b, cause in each])


def _counts(fitted: Fitted, arm: Any, cause: Any, end: float) -> tuple[int, int]:
    arms, causes = fitted.subjects.arms, list(fitted.labels["cause"])
    own = fitted.spells.where(fitted.spells.arm == (arms.index(arm) if arm in arms else -1))
    has_it = own.status == causes.index(cause) + 1 if cause in causes else own.status > 0
    return int(np.count_nonzero(has_it & (own.exit <= end))), len(own.arm)


def _stated(value: float) -> str:
    text = p_value(value)
    return text.replace("<", "< ") if "<" in text else f"= {text}"
