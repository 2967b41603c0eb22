"""Why censoring-weighted errors differ from those of R's `riskRegression::ate`.

`ate` takes a plain mean of inflated events, where jaxipw takes a ratio of weighted events to the
weight at risk. Written as a user's own estimator, that mean gets `ate`'s errors. In a simulation,
each estimator's errors then match its own standard deviation.
"""

from typing import Any

import jax.numpy as jnp

import jaxipw
from bench.harness import jobs, r
from bench.harness.data import TIMES, cohort, covariates_of
from bench.studies._competing_risks import CompetingRisks
from bench.studies._extremes import extremes
from bench.studies._report import Findings, Table, Target, command
from jaxipw import core


def plain_mean(theta: Any, data: jaxipw.Cohort, times: Any) -> Any:
    weight = core.weights(theta, data) * core.final_censoring_weight(data) / data.case_weight.sum()
    in_arm = weight * (data.arm == jnp.arange(2)[:, None])
    caused = data.timeline.status == jnp.arange(1, 3)[:, None]
    return jnp.einsum("ai,ci,it->act", in_arm, caused, data.time[:, None] <= jnp.asarray(times))


def study(replicates: int) -> Findings:
    r.require("riskRegression")
    frame = cohort(5_000, informative=True)
    fit = jobs.fit(frame, censoring=covariates_of(frame))
    table = fit.cif(TIMES).assign(plain_mean=fit.estimate(plain_mean, TIMES)["se"])
    with r.session(frame) as call:
        theirs = call("ate_risks", TIMES, "censoring-weighted").reshape(2, -1)[1]
    table = table.query("cause == 1").assign(ate=theirs)
    yield Table("errors", table[["arm", "time", "se", "plain_mean", "ate"]])
    yield Target("The plain mean's errors over ate's", table["plain_mean"] / theirs, 0.97, 1.03)

    design = CompetingRisks(hazard_ratios=(0.7, 1.0), dropout=0.15)
    analyses = {"hazards": {}, "plain mean": {"estimator": plain_mean}}
    options = {"times": (1, 2, 4), "censoring": [0, 1], "procedures": "corrected", "n": 1000}
    cells = jaxipw.simulate(
        design, replicates=replicates, analyses=analyses, truth=design.truth, **options
    ).summary()
    yield Table("simulated", extremes(cells, ["analysis"]))
    yield Target(
        "Mean standard error over standard deviation", cells["se"] / cells["sd"], 0.94, 1.06
    )


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=2000))
