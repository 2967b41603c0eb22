"""Treatment strategies, from a data frame to corrected errors at four times.

The strategies are "never" and a start within one visit, with weights for loss to follow-up. The
floor is one `numpy.argsort` of a covariate. PyPI's `clone-censor-weight` has no analytic errors, so
it is timed for its estimates alone, on data without loss in which nobody stops treatment.
"""

import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import jaxipw
from bench.harness.processes import footprint
from bench.harness.report import (
    Findings,
    Table,
    Unavailable,
    at_most,
    beside,
    check_agreement,
    duration,
)
from bench.harness.timing import race, timed
from jaxipw.datasets._visits import MONTHS, draw_visits

TIMES = 6, 12, 24, 33
SUBJECTS = 265_000  # who have about 2.3 million rows
ROLES = {"id": "patient", "start": "start", "stop": "stop", "event": "event"}


def _rows(n: int, **options: Any) -> pd.DataFrame:
    rows = draw_visits(np.random.RandomState(0), n, **options)
    return rows.assign(
        event=pd.factorize(rows["event"] != "none", sort=True)[0] + (rows["event"] == "death")
    )


def _fit(rows: pd.DataFrame, **options: Any) -> "jaxipw.StrategyFit":
    strategies = {"never": 0, "early": jaxipw.start_within(MONTHS, 1)}
    models = {"treatment": "treated", "covariates": ["marker", "age"], "strategies": strategies}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxipw.JaxipwWarning)
        return jaxipw.fit_strategies(rows, **ROLES, **models, **options)


def _table(rows: pd.DataFrame) -> pd.DataFrame:
    table = _fit(rows, censoring=["marker"]).cif(TIMES)
    if not np.isfinite(table[["estimate", "se"]]).all(axis=None):
        raise RuntimeError("Some estimates or errors are not finite.")
    return table


def _analyse_new(n: int) -> None:
    _table(_rows(n))


def growth(quick: bool) -> Findings:
    sizes = (300, 3_000) if quick else (SUBJECTS // 10, SUBJECTS)
    frames = [_rows(n) for n in sizes]
    first = [timed(partial(_table, rows))[0] for rows in frames]
    argsort = partial(np.argsort, frames[-1]["marker"].to_numpy())
    *warm, floor = race(*(partial(_table, rows) for rows in frames), argsort, quick=quick)
    yield Table(
        [
            {"Subjects": n, "Rows": len(rows), "First call": duration(cold), "Warm": duration(own)}
            for n, rows, cold, own in zip(sizes, frames, first, warm, strict=True)
        ]
    )
    yield at_most("The larger against one argsort", warm[1] / floor, 40)
    yield at_most("Ten times the rows", warm[1] / warm[0], 14)
    yield at_most("Memory", footprint(_analyse_new, sizes[1]).gigabytes, 3, "GB")


def against_peer(quick: bool) -> Findings:
    if not find_spec("ccw"):
        raise Unavailable("it needs clone-censor-weight: pip install '.[bench]'")
    import ccw

    rows = _rows(300 if quick else 2_000, rule=lambda k, x, had, usual: had | usual, lost_before=0)
    rows = rows.assign(event=np.minimum(rows["event"], 1), time=rows["start"] // MONTHS)
    # It takes an event in a row of its own, and marks only the start of treatment.
    starts = rows["treated"].groupby(rows["patient"]).diff().fillna(rows["treated"]).astype(int)
    ends = rows.drop_duplicates("patient", keep="last").eval("time = time + 1").assign(treated=0)
    theirs = pd.concat([rows.assign(treated=starts, event=0), ends]).sort_values(
        ["patient", "time"]
    )
    columns = {"id": "patient", "time": "time", "treatment": "treated", "outcome": "event"}
    peer = ccw.CCW(
        spec=ccw.DataSpec(**columns, baseline=("age",), time_varying=("marker",)),
        strategies={
            "control": ccw.NoInitiationThrough(7),
            "intervention": ccw.InitiateBy(1),
        },
        weight_models="marker + age + I(time > 0)",
        followup_end=8,
        estimate_at=8,
    )

    def ours() -> pd.DataFrame:
        return _fit(rows).cif([8 * MONTHS])

    def peers() -> Any:
        with warnings.catch_warnings(action="ignore"):  # of statsmodels, some dozens for each fit
            return peer.fit(theirs)

    table, result = ours(), peers()
    risks = result.control_risk, result.intervention_risk
    check_agreement(
        "Risks, from different models", table["estimate"], risks, table["se"].to_numpy()
    )
    seconds = race(ours, peers, quick=quick)
    yield Table([{"Rows": len(rows)} | beside("clone-censor-weight, no errors", *seconds)])


PARTS = (growth, against_peer)
