"""The quantities of a multi-state model, on either clock."""

from jaxipw.core._registry import Estimates, Quantity, register
from jaxipw.core._rows import Histories
from jaxipw.core._timeline import Points
from jaxipw.core.estimators._chain import Chain, summed_hazards
from jaxipw.core.estimators._markov import Flows, initial_occupation, markov, markov_chain
from jaxipw.core.estimators._semi_markov import semi_markov


def flows(histories: Histories, points: Points) -> Flows:
    occupy = markov if histories.clock == "forward" else semi_markov
    return occupy(histories.row_weight, initial_occupation(histories), histories, points)


def _occupation(flows: Flows, points: Points) -> Estimates:
    return flows.occupation


def _time_in_state(flows: Flows, points: Points) -> Estimates:
    return flows.time_in_state


def _cumulative_hazard(flows: Flows, points: Points) -> Estimates:
    return flows.cumulative_hazard


def _time_chain(histories: Histories) -> Chain:
    return markov_chain(histories).integrated()


def _hazard_chain(histories: Histories) -> Chain:
    return summed_hazards(histories.n_arms, len(histories.transitions))


register(
    Quantity(
        "occupation",
        "Probability",
        _occupation,
        "state",
        "probability",
        is_within_arm=True,
        is_stored=True,
        chain=markov_chain,
    )
)
register(
    Quantity(
        "cumulative_hazard",
        "Cumulative hazard",
        _cumulative_hazard,
        "transition",
        "hazard",
        is_within_arm=True,
        is_stored=True,
        chain=_hazard_chain,
    )
)
register(
    Quantity(
        "time_in_state",
        "Mean time in state",
        _time_in_state,
        "state",
        "time",
        is_step=False,
        is_within_arm=True,
        is_stored=True,
        chain=_time_chain,
    )
)
