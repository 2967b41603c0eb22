import numpy as np
import pandas as pd
import pytest

from jaxipw import InputError, JaxipwWarning
from tests.checks import assert_allclose
from tests.cohorts import STAYS, TIMES, cohort, fit, fit_states, histories

CHAIN = {"a": ["b", "b", "c"], "b": ["c", "c", "d"], "c": ["d"], "d": ["e"]}
CYCLE = {"well": ["ill", "ill", "dead"], "ill": ["well", "dead"]}
DAYS = np.arange(26)


def hazard_matrix(stays, states, at_risk, moved):
    """Weighted transition hazards, given who is at risk and whose stay ends now."""
    matrix = np.zeros((len(states), len(states)))
    for row in stays[moved & (stays.to != "censored")].itertuples():
        matrix[states.index(row.state), states.index(row.to)] += (
            row.w / stays.w[at_risk & (stays.state == row.state)].sum()
        )
    return matrix


def treated_stays(data, result):
    return data.assign(w=result.weights[data.id].to_numpy()).query("A == 1")


def treated_curves(table):
    return table.query("arm == 1").estimate.to_numpy().reshape(-1, len(DAYS)).T


def test_forward_clock_is_the_product_integral_even_with_cycles():
    data = histories(graph=CYCLE)
    result = fit_states(data)
    stays, occupation = treated_stays(data, result), [np.eye(3)[0]]
    for day in DAYS[1:]:
        jump = hazard_matrix(
            stays, result.states, (stays.start < day) & (day <= stays.stop), stays.stop == day
        )
        occupation.append(occupation[-1] @ (np.eye(3) + jump - np.diag(jump.sum(1))))
    assert_allclose(treated_curves(result.occupation(DAYS)), occupation, atol=1e-12)
    assert_allclose(
        treated_curves(result.time_in_state(DAYS))[1:], np.cumsum(occupation, 0)[:-1], atol=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 0.1])
def test_reset_clock_is_a_markov_chain_on_state_and_duration(unit):
    data = histories(150, graph=CHAIN)
    result = fit_states(data.assign(start=data.start * unit, stop=data.stop * unit), clock="reset")
    stays = treated_stays(data, result)
    length = stays.stop - stays.start
    jumps = np.array(
        [hazard_matrix(stays, result.states, length >= d, length == d) for d in DAYS + 1]
    )
    mass, occupation = np.zeros((len(DAYS), 5)), []
    mass[0, 0] = 1
    for _ in DAYS:
        occupation.append(mass.sum(0))
        mass = np.vstack([np.einsum("ds,dst->t", mass, jumps), (mass * (1 - jumps.sum(2)))[:-1]])
    assert occupation[-1][-1] > 0.1
    assert_allclose(treated_curves(result.occupation(DAYS * unit)), occupation, atol=1e-11)
    in_state = treated_curves(result.time_in_state(DAYS * unit))[1:] / unit
    assert_allclose(in_state, np.cumsum(occupation, 0)[:-1], atol=1e-9)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_competing_risks_are_a_special_case(clock):
    data = cohort(200)
    stays = data.assign(
        id=data.index,
        start=data.entry,
        stop=data["T"],
        state="alive",
        to=data.E.map(["censored", "1", "2"].__getitem__),
    )
    ours, theirs = fit_states(stays, clock=clock), fit(data, method="aalen-johansen", entry="entry")
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(
        ours.occupation(TIMES).query("state != 'alive'")[columns],
        theirs.cif(TIMES)[columns],
        rtol=1e-9,
    )
    hazard = ours.cumulative_hazard(TIMES, variance="naive")
    assert list(hazard.transition.unique()) == ["alive -> 1", "alive -> 2"]
    assert_allclose(
        hazard[columns], theirs.cumulative_hazard(TIMES, variance="naive")[columns], rtol=1e-9
    )


def test_subjects_may_start_in_different_states():
    rows = [
        ("well", 2, "ill"),
        ("well", 5, "censored"),
        ("well", 5, "censored"),
        ("ill", 1, "dead"),
    ]
    arm = pd.DataFrame(rows, columns=["state", "stop", "to"]).assign(start=0, w=1)
    data = pd.concat([arm.assign(A=0), arm.assign(A=1)]).assign(id=range(8))
    table = fit_states(data, covariates=None, known_weights="w").occupation([0, 3])
    assert_allclose(table.estimate[:6], [3 / 4, 1 / 2, 1 / 4, 1 / 4, 0, 1 / 4], atol=1e-14)
    assert_allclose(table.se[0] ** 2, 3 / 64)


def test_bands_bootstrap_and_diagnostics_are_shared_with_fit():
    data = histories(300)
    result = fit_states(data)
    table = result.occupation([8, 16], band=True)
    assert (table.band_lower < table.lower).all()
    assert_allclose(result.bootstrap([8, 16], 1000).occupation().se, table.se, rtol=0.1)
    assert len(result.weights) == 300
    ill = data.query("A == 0 and state == 'ill' and start < 8 <= stop")
    assert result.at_risk([8]).set_index(["arm", "state"]).at_risk[0, "ill"] == len(ill)
    assert "Markov" in repr(result)


def test_what_the_reset_clock_cannot_do():
    with pytest.raises(InputError, match=r"without cycles.*'ill' -> 'well'"):
        fit_states(histories(graph=CYCLE), clock="reset")
    data = histories()
    first_ill = data.id[data.state == "ill"].iloc[0]
    with pytest.raises(InputError, match=f"subjects {first_ill} come under observation"):
        fit_states(data.query(f"id != {first_ill} or state == 'ill'"), clock="reset")


def test_reset_clock_hazards_run_on_the_time_in_a_state():
    rows = [(0, 0, 10, "well", "ill"), (0, 10, 12, "ill", "dead"), (1, 0, 20, "well", "ill")]
    arm = pd.DataFrame([*rows, (1, 20, 23, "ill", "censored")], columns=STAYS.values()).assign(w=1)
    data = pd.concat([arm.assign(A=0), arm.assign(A=1, id=arm.id + 2)])
    result = fit_states(data, covariates=None, known_weights="w", clock="reset")
    with pytest.warns(JaxipwWarning, match="Follow-up of a state ends at time 3"):
        table = result.cumulative_hazard().query("arm == 0")
    assert list(table.time) == [2, 10, 20] * 2
    assert_allclose(table.estimate, [0, 1 / 2, 3 / 2, 1 / 2, np.nan, np.nan], equal_nan=True)
