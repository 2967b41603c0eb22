"""Deng and Wang's six simulation tables, beside their published values, and their figure."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._printed_theorem import as_printed
from bench.studies._report import Findings, Picture, Table, Target, command

TIMES = np.arange(1, 9)
RESAMPLES = 200
TOLERANCES = {"bias": 0.005, "sd": 0.003, "se": 0.0015, "coverage": 0.03}
CELL = ["n", "propensity", "arm", "procedure", "statistic", "time"]
TABLES = {  # the sample size and the propensity models of each pair of tables
    "n500": (500, ["logistic"]),
    "n2000": (2000, ["logistic"]),
    "sensitivity": (500, ["constant", "probit"]),
}
AS_PRINTED = "theorem-3-as-printed"


def published() -> pd.DataFrame:
    table = pd.read_csv(Path(__file__).with_name("paper_published.csv"), comment="#")
    return table.rename(columns={"value": "published"})


def reproduce(n: int, propensity: str, replicates: int, bootstrap_replicates: int) -> pd.DataFrame:
    """Every statistic of cause 1, with plain Wald intervals as in the paper."""
    procedures = ["naive", "corrected"]
    if propensity == "logistic":
        procedures += ["oracle", "weighted-aj"]
    simulate = partial(jaxipw.simulate, "paper", n=n, times=TIMES, propensity=propensity)
    result = simulate(replicates=replicates, procedures=procedures)
    resampled = simulate(
        replicates=min(replicates, bootstrap_replicates),
        procedures="bootstrap",
        bootstrap=RESAMPLES,
    )
    summaries = [run.summary("plain").query("cause == 1") for run in (result, resampled)]
    if propensity != "constant":
        printed = as_printed(n, propensity, TIMES, replicates, result.truth)
        summaries.append(printed.assign(procedure=AS_PRINTED))
    cells = pd.concat(summaries).assign(n=n, propensity=propensity).astype({"time": int})
    return cells.melt(CELL[:4] + CELL[5:], list(TOLERANCES), "statistic", "ours")


def side_by_side(cells: pd.DataFrame) -> pd.DataFrame:
    """The paper's layout, a column for each time, with our row above each of its rows."""
    errors = cells["statistic"].isin(["se", "coverage"])
    rows = ["propensity", "statistic", "procedure", "source"]
    long = cells[errors | cells["published"].notna()].melt(CELL, ["ours", "published"], "source")
    long = long.dropna().astype({"statistic": pd.CategoricalDtype(list(TOLERANCES))})
    return long.pivot(index=rows, columns="time", values="value").sort_index().reset_index()


def targets(cells: pd.DataFrame) -> Findings:
    compared = cells[cells["procedure"] != "corrected"].dropna()
    compared = compared.assign(gap=compared["ours"] - compared["published"])
    for statistic, limit in TOLERANCES.items():
        gaps = compared[compared["statistic"] == statistic]
        yield Target(f"Ours minus published {statistic}", gaps["gap"], -limit, limit)
        if len(missed := gaps[gaps["gap"].abs() > limit]):
            yield Table(f"missed-{statistic}", missed)
    corrected = cells.query("procedure == 'corrected' and propensity != 'constant' and time >= 2")
    wide = corrected.pivot(index=CELL[:4] + CELL[5:], columns="statistic", values="ours")
    yield Target("Corrected SE over SD, from time 2", wide["se"] / wide["sd"], 0.95, 1.05)


def figure() -> Picture:
    grid = np.linspace(0.05, 8, 160)
    curves = jaxipw.simulate("paper", n=500, replicates=100, times=grid, procedures="corrected")
    return Picture("paper-curves", curves.plot_replicates(cause=1).flat[0].figure)


def study(replicates: int, bootstrap_replicates: int) -> Findings:
    theirs, parts = published(), []
    for name, (n, models) in TABLES.items():
        ours = pd.concat(reproduce(n, model, replicates, bootstrap_replicates) for model in models)
        parts.append(cells := ours.merge(theirs, how="left", on=CELL))
        for arm, label in [(1, "treated"), (0, "control")]:
            yield Table(f"{name}-{label}", side_by_side(cells[cells["arm"] == arm]))
    cells = pd.concat(parts, ignore_index=True)
    yield Table("paper-cells", cells, printed=False)
    yield from targets(cells)
    yield figure()


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=4000, bootstrap_replicates=4000))
