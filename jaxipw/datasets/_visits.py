"""A simulated cohort whose treatment changes from visit to visit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

MONTHS, N_VISITS = 3, 12
EVENTS = np.array(["none", "progression", "death"])

# From the visit's number, the marker, the last treatment and the one that the doctor would choose.
Rule = Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def visits() -> pd.DataFrame:
    """A simulated cohort of 2,000 patients, who are seen every 3 months for up to 3 years.

    Each row is the time from `start` to `stop`, in months, after one visit of a `patient`. It has
    their `age` at baseline, the blood `marker` measured at the visit, and whether they were then
    `treated`. The `event` at its end is "progression", "death" or "none". Nobody was treated before
    their first visit.

    A low marker leads to treatment, to both events and to loss from follow-up, and treatment raises
    the later markers. So it both confounds and mediates the effect.

    Examples:
        >>> import jaxipw
        >>> jaxipw.datasets.visits()["patient"].nunique()
        2000
    """
    return draw_visits(np.random.RandomState(1), 2000).round({"marker": 2, "stop": 4})


def draw_visits(
    random: np.random.RandomState, n: int, rule: Rule | None = None, lost_before: int = N_VISITS
) -> pd.DataFrame:
    """A `rule` sets the treatment. Nobody is lost after the visit before `lost_before`."""
    patient, age = np.arange(n), np.round(random.uniform(40, 80, n))
    marker, treated, tables = random.normal(size=n), np.zeros(n, bool), []
    for visit in range(N_VISITS):
        older, chances = (age - 60) / 10, random.uniform(size=(4, len(patient)))
        usual = np.where(treated, 2.6, -2.0 if visit else -0.3)
        chosen = chances[0] < _expit(usual - 0.5 * marker + 0.1 * older)
        treated = chosen if rule is None else rule(visit, marker, treated, chosen)
        rates = np.stack(
            [
                0.03 * np.exp(-0.5 * marker - 0.3 * treated),
                0.01 * np.exp(0.4 * older - 0.2 * marker),
            ]
        )
        waits = 0.001 - np.log1p(-chances[1:3]) / rates
        event = np.where(waits.min(axis=0) < 1, 1 + waits.argmin(axis=0), 0)
        stop = MONTHS * (visit + np.minimum(waits.min(axis=0), 1))
        columns = {"patient": patient, "start": MONTHS * visit, "stop": stop, "age": age}
        tables.append(
            pd.DataFrame(columns | {"marker": marker, "treated": 1 * treated, "event": event})
        )
        is_lost = (chances[3] < _expit(-3.8 - 0.4 * marker)) & (visit < lost_before)
        marker = 0.7 * marker + 0.3 * treated - 0.15 + 0.6 * random.normal(size=len(patient))
        stays = (event == 0) & ~is_lost
        patient, age, marker, treated = (x[stays] for x in (patient, age, marker, treated))
    rows = pd.concat(tables).sort_values("patient", kind="stable", ignore_index=True)
    return rows.assign(event=EVENTS[rows["event"]])


def _expit(z: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-z))
