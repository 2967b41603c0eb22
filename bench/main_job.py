"""From a data frame to the table at every event time, with corrected errors.

The peer is scikit-learn's logistic fit and the weighted `survfit` of the PyPI package `survival`,
whose errors are naive. "Engine" is the same fit with the Rust routine behind `survfit`, called on
arrays, its result not converted for Python. The floor is one `numpy.argsort` of the times.
"""

from functools import partial

import numpy as np

from bench.harness import jobs
from bench.harness.data import TIMES, cohort
from bench.harness.report import Findings, Table, at_least, beside, check_agreement, duration
from bench.harness.timing import race, timed


def against_python(quick: bool) -> Findings:
    jobs.require_python_peer()
    sizes = (500, 700) if quick else (500, 2_000, 10_000, 30_000, 100_000)
    rows = [_compare(n, quick) for n in sizes]
    gains = [float(row["Times faster"]) for row in rows]
    yield Table(rows)
    for bound in (8, 20):
        yield at_least(f"Faster than the peer at n = {sizes[-1]:,}", gains[-1], bound)
    yield at_least("Faster than the peer at every size, the least gain", min(gains), 1)


def _compare(n: int, quick: bool) -> dict[str, float | str]:
    frame = cohort(n)
    ours = partial(jobs.full_table, frame)
    peer = partial(jobs.python_peer, frame.astype({"s": "category"}))
    engine = partial(jobs.python_peer_engine, frame)
    first, table = timed(ours)

    theirs = jobs.python_peer_curves(peer())
    check_agreement("Aalen-Johansen curves", jobs.survfit_equivalent(frame), theirs, 1e-6)
    check_agreement("The engine's curves", jobs.python_peer_curves(engine()), theirs, 1e-9)
    # The default estimator, which is the one timed, is within O(1 / n) of Aalen-Johansen.
    by_curve = table.groupby(["arm", "cause"], observed=True)
    timed_curves = [each.set_index("time").estimate.asof(TIMES) for _, each in by_curve]
    check_agreement("Default curves", np.ravel(timed_curves), theirs[0], 20 / n)

    argsort = partial(np.argsort, frame["t"].to_numpy())
    warm, other, bare, sort = race(ours, peer, engine, argsort, quick=quick)
    return {
        "n": n,
        "First call": duration(first),
        **beside("Peer", warm, other),
        "Engine": duration(bare),
        "Engine / jaxipw": bare / warm,
        "argsort": duration(sort),
        "jaxipw / argsort": warm / sort,
    }


PARTS = (against_python,)
