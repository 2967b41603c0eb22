"""The same table against R, at sizes that R finishes in seconds.

`glm` with the weighted `survfit` gives every event time, with naive errors. `riskRegression::ate`
(IPTW) allows for the propensity model, and is asked for one cause at eight times only.
"""

from functools import partial

from bench.harness import jobs, r
from bench.harness.data import TIMES, cohort
from bench.harness.report import Findings, Table, beside, check_agreement
from bench.harness.timing import race


def against_survfit(quick: bool) -> Findings:
    r.require("survival")
    rows = []
    for n in (500,) if quick else (500, 2_000, 10_000):
        frame = cohort(n)
        with r.session(frame) as call:
            ours, peer = partial(jobs.full_table, frame), partial(call, "weighted_curves", TIMES)
            check_agreement("Curves", jobs.survfit_equivalent(frame).ravel(), peer(), 1e-6)
            ours()
            rows.append({"n": n} | beside("R survfit", *race(ours, peer, quick=quick)))
    yield Table(rows)


def against_ate(quick: bool) -> Findings:
    r.require("riskRegression")
    rows = []
    for n in (2_000,) if quick else (2_000, 10_000):
        frame = cohort(n)
        with r.session(frame) as call:
            ours, peer = partial(jobs.full_table, frame), partial(call, "ate_risks", TIMES, "plain")
            jobs.check_against_ate(jobs.fit(frame).cif(TIMES), peer())
            ours()
            rows.append({"n": n} | beside("R ate", *race(ours, peer, quick=quick)))
    yield Table(rows)


PARTS = (against_survfit, against_ate)
