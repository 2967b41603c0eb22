"""The table behind a forest plot of subgroups."""

from functools import partial
from typing import Any

import pandas as pd

from jaxipw import plots
from jaxipw._util.digits import p_value
from jaxipw._util.errors import InputError
from jaxipw.analysis.results._contrasts import contrast_table
from jaxipw.analysis.results._figures import (
    Axes,
    arm_colours,
    check_percent,
    chosen_panels,
    time_name,
    time_unit,
    title,
)
from jaxipw.analysis.results._hazard_ratios import hazard_ratio_table
from jaxipw.analysis.results._interaction import Effect, interaction_test
from jaxipw.analysis.results._samples import FitCollection, Settings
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
        table = samples.table(make, 0, None, settings)
    elif len(times) == 1:
        quantity = curve_named(of, fitted.data)
        usual = f"{title(quantity, scale, fitted)} at {time_name(fitted)}"
        usual += f"{time_unit(fitted)} = {times[0]:g}"
        make = partial(contrast_table, of=of, scale=scale, reference=reference)
        table = samples.table(make, times, of, settings)
    else:
        raise InputError(f"A forest plot is of one time, not of {len(times)}.")
    check_percent(look, quantity)
    tests = []
    if table["subgroup"].nunique() > 1:
        tests = interaction_test(samples, effect, settings.variance).to_dict("records")
    remarks = {
        (test["cause"],) if quantity.axis else (): f"Interaction: p {_stated(test['p_value'])}"
        for test in tests
    }
    return plots.forest(
        chosen_panels(_with_failures(table, samples), panels, quantity.axis, fitted),
        remarks,
        scale=scale,
        xlabel=f"{usual}, with {100 * settings.level:g}% interval" if xlabel is None else xlabel,
        ylabel=str(samples.by),
        legend_title=str(fitted.subjects.columns["treatment"]),
        look=look._replace(colors=arm_colours(samples, look.colors, True, reference)),
        ax=ax,
    )


def _stated(value: float) -> str:
    text = p_value(value)
    return text.replace("<", "< ") if "<" in text else f"= {text}"


def _with_failures(table: pd.DataFrame, samples: FitCollection) -> pd.DataFrame:
    """A subgroup without a fit keeps its place in the figure, with no estimate."""
    labels = table[table.columns.intersection(["arm", "reference", "cause"])].drop_duplicates()
    absent = [x for x in [*samples.groups, *samples.failures] if x not in set(table["subgroup"])]
    return pd.concat([table, *(labels.assign(subgroup=[x] * len(labels)) for x in absent)])
