"""A Markov illness-death model, with errors, at eight times.

R's `glm` and weighted `survfit` give naive errors, always at every event time.
"""

from functools import partial

import pandas as pd

import jaxipw
from bench.harness import jobs, r
from bench.harness.data import STATES, TIMES, covariates_of, illness_death
from bench.harness.processes import footprint
from bench.harness.report import Findings, Table, at_most, beside, check_agreement, duration
from bench.harness.timing import race, timed


def against_survfit(quick: bool) -> Findings:
    r.require("survival")
    stays = illness_death(500 if quick else 10_000)
    ours = partial(_occupation, stays)
    first, _ = timed(ours)
    naive = _occupation(stays, "naive").set_index(["arm", "state", "time"])
    naive = naive.loc[pd.MultiIndex.from_product([[0, 1], STATES, TIMES])]
    with r.session(stays) as call:
        peer = partial(call, "occupation", TIMES)
        check_agreement("Occupation curves", jobs.curves(naive).ravel(), peer(), 1e-6)
        seconds = race(ours, peer, quick=quick)
    row = {"Subjects": stays["id"].nunique(), "First call": duration(first)}
    yield Table([row | beside("R survfit", *seconds)])


def memory(quick: bool) -> Findings:
    n = 500 if quick else 100_000
    used = footprint(estimate_new_cohort, n)
    yield Table([{"Subjects": n} | used.row()])
    yield at_most(f"Memory of {n:,} subjects", used.gigabytes, 2, "GB")


def estimate_new_cohort(n: int) -> None:
    jobs.require_finite(_occupation(illness_death(n)))


def _occupation(stays: pd.DataFrame, variance: str = "corrected") -> pd.DataFrame:
    fit = jaxipw.fit_multistate(
        stays,
        id="id",
        start="start",
        stop="stop",
        state="state",
        event="event",
        censored="censored",
        treatment="a",
        covariates=covariates_of(stays),
    )
    return fit.occupation(TIMES, variance=variance)


PARTS = (against_survfit, memory)
