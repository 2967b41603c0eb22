"""The part of a report that gives the curves and the effects."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from jaxipw._util.digits import number, p_value, with_limits
from jaxipw.analysis.results._figures import time_name, time_unit
from jaxipw.analysis.results._report import _html as html
from jaxipw.analysis.results._report._brief import Brief
from jaxipw.plots import Look

_LABELS = "subgroup", "cause", "state", "arm", "time"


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
        "arm": brief.column("treatment"),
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
