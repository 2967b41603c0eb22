"""The parts of a report: the subjects and their weights, then the curves and the effects."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.display import decimals_for, number, p_value, percentage, with_limits
from jaxipw._util.text import listing
from jaxipw.analysis.diagnostics import NOTABLE_SMD, at_first_decision
from jaxipw.analysis.report import _html as html
from jaxipw.analysis.report._figures import arms_name, time_name, time_unit
from jaxipw.analysis.report._methods import Brief
from jaxipw.analysis.tables import Imputations, baseline_of
from jaxipw.plots import Look

_STAGES = "before", "after"

_LABELS = "subgroup", "cause", "state", "arm", "time"


def described(brief: Brief) -> pd.DataFrame | None:
    """The baseline table, if there is anything to describe."""
    designs = at_first_decision(brief.fitted).subjects.design, *brief.fitted.cox_designs.values()
    if brief.data is None and not any(design.makings.variables for design in designs):
        return None
    return baseline_of(brief.samples, brief.data, counted=True)


def imbalances(table: pd.DataFrame | None) -> Iterator[str]:
    """A fit's own summary knows only the terms of its model."""
    if table is not None and (large := table["smd_after"].abs() > NOTABLE_SMD).any():
        yield (
            f"In the baseline table, the standardised difference is still above {NOTABLE_SMD} "
            f"after weighting for {listing(table['variable'][large].unique(), 20)}."
        )


def patients(brief: Brief, table: pd.DataFrame | None) -> Iterator[str]:
    result, samples = brief.result, brief.samples
    yield html.element("h2", "Baseline characteristics")
    if table is None:
        yield html.element("p", "There is no table, because no covariates were given.")
    else:
        parts = [(None, table)] if samples.by is None else table.groupby("subgroup", sort=False)
        yield from (_baseline(brief, label, rows) for label, rows in parts)

    if brief.fitted.subjects.protocol is not None:
        yield from _adherence(brief)
        return
    yield html.element("h2", "Balance and overlap")
    if any(fitted.subjects.design.balance_columns()[0] for fitted in samples.fits):
        against = " against the target" * (brief.fitted.subjects.target is not None)
        caption = f"Balance of each term of the covariates{against}, before and after weighting."
        yield html.figure(caption, result.plot_balance)
    else:
        yield html.element("p", "Balance is not drawn, because there are no covariates.")
    if brief.fitted.scores is not None:
        draw = partial(result.plot_overlap, weighted=True, colors=brief.look["colors"])
        yield html.figure("Overlap: the propensity scores in each arm.", draw)
    else:
        yield html.element("p", "Overlap is not drawn, because these weights have no scores.")


def _adherence(brief: Brief) -> Iterator[str]:
    result = brief.result
    yield html.element("h2", "Adherence and balance")
    caption = "Those who follow each strategy, with their effective number, and their weights."
    yield html.figure(caption, partial(result.plot_adherence, colors=brief.look["colors"]))
    if at_first_decision(brief.fitted).subjects.design.balance_columns()[0]:
        caption = "Those who follow each strategy at the first decision, against everyone."
        yield html.figure(caption, result.plot_balance)


def _baseline(brief: Brief, subgroup: Any, table: pd.DataFrame) -> str:
    fits = brief.samples.groups[subgroup]
    arms = fits[0].subjects.arms
    smd = "SMD" if len(arms) == 2 else "Largest SMD"
    sizes = _sizes(fits)
    head = [
        ["", "", *(f"{when.capitalize()} weighting" for when in _STAGES for _ in (*arms, smd))],
        [arms_name(brief.fitted), "", *[*map(str, arms), smd] * 2],
    ]
    rows = [
        ["Subjects", "", *(f"{n:,.0f}" for n in sizes[0]), "", *(f"{n:,.0f}" for n in sizes[1]), ""]
    ]
    for first in range(0, len(table), len(arms)):
        rows.append(_row(table.iloc[first : first + len(arms)]))
    if "mean_target" in table:
        head, rows[0] = [[*head[0], "Target"], [*head[1], ""]], [*rows[0], ""]
    caption = "" if subgroup is None else f"{brief.samples.by}: {subgroup}. "
    caption += (
        "Mean (standard deviation), or number (percentage). After weighting, the subjects are "
        f"given as their effective number. SMD is the standardised mean difference from {arms[0]}."
    )
    if brief.column("sampling_weights") is not None:
        caption += " All but the numbers of subjects allow for the sampling weights."
    if fits[0].subjects.protocol is not None:
        caption += " Each strategy has those who follow it at the first decision of a trial."
    if len(fits) > 1:
        caption += " The figures are means over the imputations."
    return html.table(caption, head, rows, 2)


def _sizes(fits: Imputations) -> np.ndarray:
    """The actual and the effective number in each arm."""
    each = []
    for fitted in map(at_first_decision, fits):
        arm, weight = fitted.subjects.arm, fitted.weighting.weight
        sampled = np.asarray(fitted.data.case_weight)[: len(arm)] > 0
        effective = np.bincount(arm, weight) ** 2 / np.bincount(arm, weight**2)
        each.append([np.bincount(arm, sampled), effective])
    return np.mean(each, axis=0)


def _row(rows: pd.DataFrame) -> list[str]:
    """From the rows of one variable and level, one for each arm."""
    level, is_share = rows["level"].iloc[0], rows["count"].notna().all()
    cells = [str(rows["variable"].iloc[0]), "1" * bool(is_share) if pd.isna(level) else str(level)]
    decimals = decimals_for(rows["sd_before"] / 10, least=1)
    for when in _STAGES:
        for mean, sd, count in rows[[f"mean_{when}", f"sd_{when}", "count"]].to_numpy(float):
            if not is_share:
                cells.append(f"{number(mean, decimals)} ({number(sd, decimals)})")
            else:
                share = percentage(mean)
                cells.append(f"{count:,.0f} ({share})" if when == "before" else share)
        smd = rows[f"smd_{when}"].to_numpy()[1:]
        cells.append(number(smd[np.argmax(np.abs(smd))], 2))
    for mean in rows["mean_target"].iloc[:1] if "mean_target" in rows else ():
        cells.append(
            "" if np.isnan(mean) else percentage(mean) if is_share else number(mean, decimals)
        )
    return cells


def findings(brief: Brief) -> Iterator[str]:
    result, times, title = brief.result, brief.times, brief.quantity.title
    versus, look = {"reference": brief.reference} | brief.errors, dict(brief.look, percent=True)
    if look["xlim"] is None and times.max() > 0:
        ticks = Look(xticks=look["xticks"]).ticks
        look["xlim"] = None, max(times.max(), 0 if ticks is None else ticks.max())
    curves = getattr(result, brief.quantity.name)(times, **brief.errors)
    differences, ratios = result.contrast(times, **versus), result.e_value(times, **versus)
    shading = f"Shading shows pointwise {brief.percent} intervals."

    yield html.element("h2", title)
    draw = partial(result.plot, **look, **brief.errors)
    yield html.figure(f"{title} in each arm. {shading} Numbers at risk are unweighted.", draw)
    column = {f"{title}, % ({brief.percent} interval)": _estimates(curves, 100)}
    yield _table(brief, f"{title} had the target population been in each arm.", curves, column)

    yield html.element("h2", "Contrasts")
    draw = partial(result.plot_contrast, **look, **versus)
    yield html.figure(f"Difference in {title.lower()}. {shading}", draw)
    column = {f"Difference ({brief.percent} interval)": _estimates(differences, 100)}
    yield _table(brief, "Differences, in percentage points.", differences, column)
    e_values = {
        name: [number(value, 2) for value in ratios[key]]
        for name, key in (("E-value", "e_value"), ("E-value of the limit", "e_value_limit"))
    }
    column = {f"Ratio ({brief.percent} interval)": _estimates(ratios)}
    yield _table(brief, "Risk ratios.", ratios, column, e_values)

    if brief.samples.by is not None:
        yield from _subgroups(brief)
    if brief.hazard_ratios:
        yield html.element("h2", "Hazard ratios")
    for kind, option in brief.hazard_ratios.items():
        if option:
            yield html.element("p", f"The {kind} hazard ratio is not supported with {option}.")
        else:
            table = result.hazard_ratio(kind, ties=brief.ties, **versus)
            column = {f"Hazard ratio ({brief.percent} interval)": _estimates(table)}
            caption = f"{kind.capitalize()} hazard ratios, averaged over all of follow-up."
            yield _table(brief, caption, table, column)


def _subgroups(brief: Brief) -> Iterator[str]:
    options, last = (
        {"reference": brief.reference, "variance": brief.settings.variance},
        brief.times.max(),
    )
    yield html.element("h2", "Subgroups")
    look = {"level": brief.settings.level, "percent": True, "colors": brief.look["colors"]}
    draw = partial(brief.result.plot_forest, last, **options, **look)
    yield html.figure(f"The difference in each subgroup at time {last:g}.", draw)
    if len(brief.samples.groups) > 1:
        tests = brief.result.interaction(brief.times, **options)
        columns = {
            "Chi-squared": [number(value, 2) for value in tests["statistic"]],
            "df": list(map(str, tests["df"])),
        }
        yield _table(
            brief, "Tests that the difference is the same in all subgroups.", tests, columns
        )


def _estimates(table: pd.DataFrame, factor: float = 1) -> list[str]:
    values = factor * table[["estimate", "se", "lower", "upper"]].to_numpy()
    least = 1 if factor > 1 else 2
    return [with_limits(estimate, se, low, high, least) for estimate, se, low, high in values]


def _table(
    brief: Brief,
    caption: str,
    table: pd.DataFrame,
    columns: dict[str, list[str]],
    last: dict[str, list[str]] | None = None,
) -> str:
    """The labels of the table's rows, the columns given, and any p-values and pooling."""
    names = {
        "subgroup": brief.samples.by,
        "arm": arms_name(brief.fitted),
        "time": time_name(brief.fitted) + time_unit(brief.fitted),
    }
    labels = {name: list(map(str, table[name])) for name in _LABELS if name in table}
    if "reference" in table:
        labels["arm"] = [
            f"{a} vs {b}" for a, b in zip(table["arm"], table["reference"], strict=True)
        ]
    if "time" in table:
        labels["time"] = [f"{time:g}" for time in table["time"]]
    if "p_value" in table:
        columns = columns | {"p-value": list(map(p_value, table["p_value"]))}
    if "missing_information" in table:
        columns = columns | {
            "Missing information": [number(x, 2) for x in table["missing_information"]]
        }
    columns = columns | (last or {})
    head = [*(str(names.get(name, name.capitalize())) for name in labels), *columns]
    rows = [list(row) for row in zip(*labels.values(), *columns.values(), strict=True)]
    # Outcomes come before arms, each in the order in which it first appears.
    ranks = [pd.factorize(pd.Series(cells))[0] for cells in labels.values()]
    order = sorted(range(len(rows)), key=lambda k: [rank[k] for rank in ranks])
    return html.table(caption, [head], [rows[k] for k in order], len(labels))
