"""Events, person-time and rates, crude beside weighted."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError, between
from jaxipw._util.text import count, show
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables._evidence import count_events
from jaxipw.analysis.tables._tables import SCARCE_EVENTS, Tables, which_imputations
from jaxipw.analysis.variance import VarianceMethod
from jaxipw.core import RATE, Cohort, supported
from jaxipw.inference import TRANSFORMS, Linearised, each_arm

_LOG = TRANSFORMS["log"]


def rate_table(tables: Tables, per: float) -> pd.DataFrame:
    per, fits = between("per", per, 0, math.inf), [errors.fitted for errors in tables.errors]
    supported(RATE, tables.fitted.data, "A rate")
    arms, causes = tables.fitted.subjects.arms, tables.fitted.labels["cause"]
    events, time, effective = (np.mean(x, axis=0) for x in zip(*map(_totals, fits), strict=True))
    for arm in np.flatnonzero(~(effective > 0)):
        raise InputError(f"Arm {show(arms[arm])} has no time at risk, and so no rate.")
    if (draws := tables.draws) is not None:
        tables = replace(tables, draws=lambda quantity: per * draws(quantity))

    def find(errors: VarianceMethod) -> Linearised:
        estimate, variance, _ = errors.moments(RATE)
        return each_arm(per * estimate, per**2 * variance)

    result = tables.found(find, _LOG)
    columns = tables.columns(result, tables.limits(RATE, result, _LOG))
    # The log scale has no room for a rate of 0, so its upper limit is Poisson's.
    exact = -math.log((1 - tables.level) / 2) * per / effective[:, None, None]
    columns["upper"] = np.where(columns["estimate"] == 0, exact, columns["upper"])
    each = np.stack([count_events(fitted, [np.inf])[..., 0] for fitted in fits], axis=-1)
    for arm, cause in np.argwhere(each.any(axis=-1) & (each.min(axis=-1) < SCARCE_EVENTS)):
        fewest = int(each[arm, cause].min())
        where = which_imputations(each[arm, cause] == fewest)
        tables.report(
            f"The rate of cause {show(causes[cause])} in arm {show(arms[arm])} rests on "
            f"{count(fewest, 'event')}{where}, so its interval is only a rough one."
        )
    time = np.broadcast_to(time[:, None], events.shape)
    shown = events if tables.is_pooled else events.astype(int)
    crude = {"events": shown, "person_time": time, "crude": per * events / time}
    return tidy({"arm": arms, "cause": causes}, crude | columns)


def _totals(
    fitted: Fitted,
) -> tuple[Float[np.ndarray, "arm cause"], Float[np.ndarray, " arm"], Float[np.ndarray, " arm"]]:
    """Events and time at risk, unweighted. Then the weighted time, in units of a typical weight."""
    data, arm, weight = fitted.data, fitted.subjects.arm, fitted.weighting.weight
    assert isinstance(data, Cohort)
    time, status = (np.asarray(x)[: len(arm)] for x in (data.time, data.timeline.status))
    time = time if data.entry is None else time - np.asarray(data.entry)[: len(arm)]
    counts = np.zeros((data.n_arms, data.n_ends + 1))
    np.add.at(counts, (arm, status), fitted.subjects.has_weight)
    of_event = weight
    if (protocol := fitted.subjects.protocol) is not None and protocol.has_trials:
        # One event would count in every trial that the person is then in.
        moment = protocol.rows.period.astype(int) * data.n_arms + arm
        of_event = np.bincount(moment, weight)[moment]
    plain, weighted, squared = (
        np.bincount(arm, time * x) for x in (fitted.subjects.has_weight, weight, weight * of_event)
    )
    return counts[:, 1:], plain, weighted**2 / np.where(squared > 0, squared, np.inf)
