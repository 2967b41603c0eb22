"""The second half of a report: the curves and the effects."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from jaxipw._util.display import (
    FEW,
    MARK,
    decimals_for,
    marked,
    number,
    number_needed,
    p_value,
    with_limits,
)
from jaxipw.analysis.report import _html as html
from jaxipw.analysis.report._figures import arms_name, time_name, time_unit
from jaxipw.analysis.report._methods import Brief
from jaxipw.analysis.tables import inverted
from jaxipw.core import RATE, ruled_out_by
from jaxipw.inference import FEW_EVENTS
from jaxipw.plots import Look

Cells = dict[str, list[str]]

_LABELS = "variable", "subgroup", "cause", "state", "arm", "time"
_UNITS = "hours", "days", "weeks", "months", "years"
_FEW = (
    f"{MARK} An arm has had fewer than {FEW_EVENTS} events, so the limits are built on exact "
    "binomial ones."
)
_NEEDED = (
    "A positive number needed is for one more subject to have the outcome, and a negative one for "
    "one fewer. Where there may be no effect, its interval runs through infinity."
)
_CLONES = "A subject's time and event count under every strategy that they were then following"
_NO_EVENTS = "Where there are no events, the upper limit is the exact one of a Poisson count."


def findings(brief: Brief) -> Iterator[str]:
    if "cause" in brief.fitted.labels:
        yield from _rates(brief)
    yield from _risks(brief)
    yield from _times(brief)
    if brief.samples.by is not None:
        yield from _subgroups(brief)
    if brief.hazard_ratios:
        yield html.element("h2", "Hazard ratios")
    for kind, option in brief.hazard_ratios.items():
        title = brief.title_of_ratio(kind)
        if option:
            yield html.element("p", f"The {title.lower()} is not supported with {option}.")
            continue
        options = {"ties": brief.ties, "reference": brief.reference} | brief.errors
        table = brief.result.hazard_ratio(kind, **options)
        column = {f"Hazard ratio ({brief.percent} interval)": _estimates(table)}
        yield _table(brief, f"{title}s, averaged over all of follow-up.", table, column)


def _rates(brief: Brief) -> Iterator[str]:
    yield html.element("h2", "Events and rates")
    if option := ruled_out_by(RATE, brief.fitted.data):
        yield html.element("p", f"Rates are not supported with {option}.")
        return
    table = brief.result.rates(1, **brief.errors)
    per = 1000 if table["estimate"].max() >= 1e-3 else 100_000
    unit = f"person-{named}" if (named := _unit(brief)) else "units of person-time"
    decimals = decimals_for(per * table["se"], least=1)
    columns = {
        "Events": [f"{events:,.0f}" for events in table["events"]],
        "Person-time": [f"{time:,.{0 if time > 100 else 2}f}" for time in table["person_time"]],
        "Crude rate": [number(per * rate, decimals) for rate in table["crude"]],
        f"Weighted rate ({brief.percent} interval)": _estimates(table, per),
    }
    notes = [_NO_EVENTS] if (table["estimate"] == 0).any() else []
    if (protocol := brief.fitted.subjects.protocol) is not None:
        notes.append(_CLONES + (", and once in each trial" if protocol.has_trials else "") + ".")
    caption = f"First events, and their rates per {per:,} {unit}, over all of follow-up."
    yield _table(brief, caption, table, columns, None, *notes)


def _unit(brief: Brief) -> str | None:
    """That of the times, if their type or the name of their column tells it."""
    named = (brief.fitted.time_unit or time_name(brief.fitted)).lower()
    return named if named in _UNITS else None


def _risks(brief: Brief) -> Iterator[str]:
    result, times, title = brief.result, brief.times, brief.quantity.title
    versus, look = {"reference": brief.reference} | brief.errors, dict(brief.look, percent=True)
    if look["xlim"] is None and times.max() > 0:
        ticks = Look(xticks=look["xticks"]).ticks
        look["xlim"] = None, max(times.max(), 0 if ticks is None else ticks.max())
    curves = getattr(result, brief.quantity.name)(times, **brief.errors)
    differences, ratios = result.contrast(times, **versus), result.e_value(times, **versus)
    shading, interval = f"Shading shows pointwise {brief.percent} intervals.", _interval(brief)

    yield html.element("h2", title)
    draw = partial(result.plot, **look, **brief.errors)
    caption = f"{title} by {brief.arm_noun}. {shading} Numbers at risk are unweighted."
    yield html.figure(caption, draw)
    column = {f"{title}, % {interval}": _estimates(curves, 100)}
    had = "been in each arm" if brief.arm_noun == "arm" else "followed each strategy"
    yield _table(brief, f"{title} had the target population {had}.", curves, column)

    yield html.element("h2", "Contrasts")
    draw = partial(result.plot_contrast, **look, **versus)
    yield html.figure(f"Difference in {title.lower()}. {shading}", draw)
    column = {f"Difference {interval}": _estimates(differences, 100)}
    yield _table(brief, "Differences, in percentage points.", differences, column)
    needed = inverted(differences).drop(columns=["p_value", "missing_information"], errors="ignore")
    texts = [number_needed(*row) for row in needed[["estimate", "lower", "upper"]].to_numpy()]
    column = {f"Number needed {interval}": marked(texts, needed)}
    yield _table(brief, "Numbers needed to treat.", needed, column, None, _NEEDED)
    e_values = {
        name: [number(value, 2) for value in ratios[key]]
        for name, key in (("E-value", "e_value"), ("E-value of the limit", "e_value_limit"))
    }
    yield _table(brief, "Risk ratios.", ratios, {f"Ratio {interval}": _estimates(ratios)}, e_values)


def _times(brief: Brief) -> Iterator[str]:
    result, times, is_of_causes = brief.result, brief.times, "cause" in brief.fitted.labels
    names = ["time_lost", "restricted_mean"] if is_of_causes else ["time_in_state"]
    versus = {"reference": brief.reference} | brief.errors
    arms = pd.concat(getattr(result, of)(times, **brief.errors) for of in names)
    differences = pd.concat(result.contrast(times, of, **versus) for of in names)
    caption = "Mean time in each state"
    if is_of_causes:
        caption = "Mean time lost to the event, and mean time free of it"
        if not brief.has_one_cause:
            caption = "Mean time lost to each cause, and mean time free of them all"
        for table in arms, differences:
            lost = table["cause"].map(_lost_to if not brief.has_one_cause else lambda _: "Lost")
            table["cause"] = lost.where(table["cause"].notna(), "Event-free")
    yield html.element("h2", "Time lost" if is_of_causes else "Time in each state")
    unit = f", {named}" if (named := _unit(brief)) else ""
    column = {f"Mean time{unit} {_interval(brief)}": _estimates(arms)}
    yield _table(brief, f"{caption}, up to each time.", arms, column)
    column = {f"Difference{unit} {_interval(brief)}": _estimates(differences)}
    yield _table(brief, "Differences in those mean times.", differences, column)


def _lost_to(cause: object) -> str:
    name = cause if isinstance(cause, str) else f"cause {cause}".removesuffix(".0")
    return f"Lost to {name}"


def _subgroups(brief: Brief) -> Iterator[str]:
    options = {"reference": brief.reference, "variance": brief.settings.variance}
    yield html.element("h2", "Subgroups")
    look = {"level": brief.settings.level, "percent": True, "colors": brief.look["colors"]}
    draw = partial(brief.result.plot_forest, last := brief.times.max(), **options, **look)
    caption = f"The difference in risk in each subgroup at time {last:g}, in percentage points."
    if brief.samples.overall is not None:
        caption += " Events are those up to that time. They and the subjects are unweighted."
    yield html.figure(caption, draw)
    if brief.has_interaction:
        tests = brief.result.interaction(brief.times, **options)
        columns = {
            "Chi-squared": [number(value, 2) for value in tests["statistic"]],
            "df": list(map(str, tests["df"])),
        }
        caption = "Tests that the difference is the same in all subgroups."
        yield _table(brief, caption, tests, columns)


def _interval(brief: Brief) -> str:
    return f"({brief.percent} interval)"


def _estimates(table: pd.DataFrame, factor: float = 1) -> list[str]:
    values = factor * table[["estimate", "se", "lower", "upper"]].to_numpy()
    least = 1 if factor > 1 else 2
    return marked([with_limits(x, se, low, high, least) for x, se, low, high in values], table)


def _table(
    brief: Brief,
    caption: str,
    table: pd.DataFrame,
    columns: Cells,
    last: Cells | None = None,
    *notes: str,
) -> str:
    """The labels of the table's rows, the columns given, and any p-values and pooling."""
    names = {
        "subgroup": "Subgroup" if "variable" in table else brief.samples.by,
        "cause": "Outcome",
        "arm": arms_name(brief.fitted),
        "time": time_name(brief.fitted) + time_unit(brief.fitted),
    }
    labels = {name: list(map(str, table[name])) for name in _LABELS if name in table}
    if brief.has_one_cause and len(set(labels["cause"])) == 1:
        del labels["cause"]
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
    # Outcomes come before arms, each in the order in which it first appears in its group.
    paths = [[tuple(row[: k + 1]) for k in range(len(labels))] for row in rows]
    rank = {path: k for k, path in enumerate(dict.fromkeys(x for row in paths for x in row))}
    order = sorted(range(len(rows)), key=lambda k: [rank[path] for path in paths[k]])
    if FEW in table and table[FEW].eq(True).any():
        notes += (_FEW,)
    return html.table(caption, [head], [rows[k] for k in order], len(labels), notes)
