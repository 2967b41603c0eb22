"""The first half of a report: the subjects and their weights."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.display import decimals_for, number, percentage
from jaxipw._util.text import listing
from jaxipw.analysis.diagnostics import NOTABLE_SMD, at_first_decision
from jaxipw.analysis.report import _html as html
from jaxipw.analysis.report._figures import arms_name, subgroup_name
from jaxipw.analysis.report._methods import Brief, quoted
from jaxipw.analysis.tables import Imputations, baseline_of, labels_in

_STAGES = "before", "after"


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
        labels = [None] * len(table) if samples.by is None else labels_in(table, samples)
        for label in dict.fromkeys(labels):
            yield _baseline(brief, label, table[np.array([each == label for each in labels])])

    if brief.fitted.subjects.protocol is not None:
        yield from _adherence(brief)
        return
    yield html.element("h2", "Balance and overlap")
    if any(fitted.subjects.design.balance_columns()[0] for fitted in samples.fits):
        against = " against the target" if brief.fitted.subjects.target is not None else ""
        caption = f"Balance of each term of the covariates{against}, before and after weighting."
        yield html.figure(caption, result.plot_balance)
    else:
        yield html.element("p", "Balance is not drawn, because there are no covariates.")
    scores = [fitted.scores for fitted in samples.fits if fitted.scores is not None]
    if scores and all(np.ptp(each, axis=0).max() < 1e-12 for each in scores):
        who = "everyone" if samples.by is None else "everyone in a subgroup"
        yield html.element("p", f"Overlap is not drawn, because {who} has the same score.")
    elif scores:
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
    caption = "" if subgroup is None else f"{subgroup_name(brief.samples, subgroup)}. "
    caption += (
        "Mean (standard deviation), or number (percentage). After weighting, the subjects are "
        "given as their effective number. SMD is the standardised mean difference from the "
        f"{brief.arm_noun} {quoted(arms[0])}."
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
    unnamed = "1" if is_share else ""
    cells = [str(rows["variable"].iloc[0]), unnamed if pd.isna(level) else str(level)]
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
