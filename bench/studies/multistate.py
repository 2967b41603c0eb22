"""Coverage of state occupation on both clocks, and of separable effects."""

from functools import partial

import numpy as np
import pandas as pd

import jaxipw
from bench.studies._competing_risks import CompetingRisks
from bench.studies._extremes import extremes
from bench.studies._histories import Move, MultiState
from bench.studies._report import COVERAGE, Findings, Table, Target, command

N = 800
TIMES = 2.0, 4.0, 6.0

RECOVERY = MultiState(
    "forward",
    ("well", "ill", "dead"),
    (
        Move(0, 1, scale=4, shape=1.3, ratio=0.7, effects=(0.6, 0.3, 0)),
        Move(0, 2, scale=14, shape=1.0, ratio=1.0, effects=(0.3, 0, 0.4)),
        Move(1, 0, scale=4, shape=0.8, ratio=1.4, effects=(0, -0.4, 0)),
        Move(1, 2, scale=5, shape=1.5, ratio=0.8, effects=(0.4, 0, 0.5)),
    ),
)
# Each state has a covariate of its own. A shared one would tie a subject's stays together, and
# the population's process would not be semi-Markov.
PROGRESSION = MultiState(
    "reset",
    ("well", "mild", "severe", "dead"),
    (
        Move(0, 1, scale=2, shape=1.2, ratio=0.7, effects=(0.6, 0, 0)),
        Move(0, 3, scale=20, shape=1.0, ratio=1.0, effects=(0.3, 0, 0)),
        Move(1, 2, scale=1.5, shape=1.8, ratio=0.8, effects=(0, 0.6, 0)),
        Move(1, 3, scale=12, shape=1.0, ratio=1.0, effects=(0, 0.3, 0)),
        Move(2, 3, scale=2, shape=0.7, ratio=0.7, effects=(0, 0, 0.6)),
    ),
)
TWO_CAUSES = CompetingRisks(hazard_ratios=(0.7, 1.5))


def occupation(design: MultiState, stays: pd.DataFrame) -> pd.DataFrame:
    fit = design.fit(stays)
    if design.clock == "reset":  # whose convolutions make each cell cost far more
        return fit.occupation(TIMES[:2])
    differences = fit.contrast(TIMES).assign(arm="difference").drop(columns="reference")
    return pd.concat([fit.occupation(TIMES), differences])


def occupation_cells(design: MultiState, replicates: int) -> pd.DataFrame:
    arms = design.truth(TIMES)
    control, treated = (arms[arms["arm"] == arm] for arm in (0, 1))
    difference = treated.assign(arm="difference", truth=treated["truth"] - control["truth"].values)
    analyses = {design.clock: partial(occupation, design)}
    options = {"truth": pd.concat([arms, difference]), "n": N, "replicates": replicates}
    return jaxipw.simulate_frames(design.frame, analyses, **options).summary()


def separable_cells(replicates: int) -> pd.DataFrame:
    def effects(data: pd.DataFrame) -> pd.DataFrame:
        return TWO_CAUSES.fit(data).separable_effects(TIMES)

    none, both = TWO_CAUSES.truth(TIMES)
    alone = np.stack([TWO_CAUSES.incidence(TIMES, arms)[j] for j, arms in enumerate(np.eye(2))])
    rows = effects(TWO_CAUSES.frame(np.random.default_rng(0), N))
    truth = rows.assign(truth=np.ravel([alone - none, both - alone, both - none]))
    options = {"truth": truth, "n": N, "replicates": replicates}
    return jaxipw.simulate_frames(TWO_CAUSES.frame, {"separable": effects}, **options).summary()


def study(replicates: int) -> Findings:
    for name, find_cells in [
        ("separable-effects", separable_cells),
        ("forward-clock", partial(occupation_cells, RECOVERY)),
        ("reset-clock", partial(occupation_cells, PROGRESSION)),
    ]:
        cells = find_cells(replicates)
        yield Table(f"{name}-cells", cells, printed=False)
        yield Table(name, extremes(cells, [cells.columns[1]]))
        yield Target(f"Coverage ({name})", cells["coverage"], *COVERAGE)


if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=1000))
