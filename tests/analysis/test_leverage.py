"""A table names the subject whose weight decides one of its estimates."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw._util.errors import gathering
from jaxipw.analysis.variance._delta_method import DeltaMethod
from jaxipw.core import quantities_of
from tests.checks import assert_allclose
from tests.cohorts import cohort, fit, fit_states, histories

DATA = cohort(600).rename(index=lambda k: k + 1000)
ROW = DATA.query("A == 0 and E == 1 and 0.3 < T < 0.6").index[0]
DATA["w"] = np.where(DATA.index == ROW, 40, 1)
RATIO = f"{40 / DATA.w[DATA.A == 0].mean():.0f}"


def said(table, *arguments):
    with gathering() as messages:
        table(*arguments)
    return [each for each in messages if "mean weight" in each]


@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_share_is_that_of_the_influence_on_the_contrast(cluster):
    result = fit(DATA, sampling_weights="w", cluster=cluster)
    influence = result.influence([1])
    squares = (influence[1] - influence[0]).groupby(DATA.site if cluster else DATA.index).sum() ** 2
    (message,) = said(result.contrast, [0.1, 1])
    ratio = result.weights[ROW] / result.weights[DATA.A == 0].mean()
    assert message.startswith(f"Row {ROW} has {ratio:.0f} times the mean weight in arm 0")
    assert (f"its cluster, {DATA.site[ROW]}," in message) == bool(cluster)
    share = re.search(r"(\d+)% of a variance for cause 1 at time 1\.", message)[1]
    assert_allclose(int(share), 100 * (squares / squares.sum()).max(axis=None), atol=0.5)


@pytest.mark.parametrize(
    "table",
    [
        lambda x: x.cif(1),
        lambda x: x.cif(np.linspace(0, 50, 200)),
        lambda x: x.survival(1, variance="naive"),
        lambda x: x.cumulative_hazard(1, variance="martingale"),
        lambda x: x.time_lost(2),
        lambda x: x.contrast(1, scale="ratio", reference=1),
        lambda x: x.separable_effects(1),
        lambda x: x.test("cif", 2),
        lambda x: x.bootstrap(1, 20).cif(),
        lambda x: jaxipw.pool([x, x]).cif(1),
    ],
)
def test_every_table_at_named_times_names_the_row(table):
    (message,) = said(table, fit(DATA, known_weights="w"))
    assert message.startswith(f"Row {ROW} has {RATIO} times")


def test_the_imputation_and_the_subgroup_are_named_too():
    fits = [fit(DATA.assign(w=1), known_weights="w"), fit(DATA, known_weights="w")]
    assert said(jaxipw.pool(fits).cif, 1)[0].startswith(f"In imputation 2: Row {ROW} ")
    with gathering():
        groups = jaxipw.fit_subgroups(
            DATA, "z", time="T", event="E", treatment="A", known_weights="w"
        )
    assert said(groups.interaction, 1)[0].startswith(f"In subgroup {DATA.z[ROW]}: Row {ROW} ")


def test_with_states_it_is_the_subject_that_is_named():
    stays = histories(100)
    result = fit_states(stays.assign(w=np.where(stays.id == 7, 40, 1)), known_weights="w")
    assert said(result.occupation, 12)[0].startswith("Subject 7 has")


def test_a_large_weight_that_decides_nothing_is_passed_over():
    assert not said(fit(DATA, known_weights="w").cif, 0.1)


def test_the_influence_is_not_computed_where_no_weight_could_decide(monkeypatch):
    monkeypatch.delattr(DeltaMethod, "influence")
    assert not said(fit(DATA.assign(w=DATA.w.clip(1, 10)), known_weights="w").cif, 1)
    assert not said(fit(DATA, known_weights="w").cif, None)
    many = pd.concat([DATA.assign(w=DATA.w.clip(1, 12)), *[DATA.assign(w=1)] * 20])
    assert not said(fit(many, known_weights="w").contrast, [1, 2])


@pytest.mark.parametrize("variance", ["corrected", "naive"])
@pytest.mark.parametrize("options", [{}, {"estimand": "att"}, {"propensity": "entropy"}])
def test_nudging_the_outsized_gives_their_influence(variance, options):
    heavy = DATA.assign(w=DATA.w.mask(DATA.index == DATA.query("A == 1").index[0], 60))
    fitted = fit(heavy, sampling_weights="w", **options)._fitted
    errors = DeltaMethod(fitted, fitted.grid([0.5, 1, 2]), variance)
    assert len(fitted.outsized) == 2
    for quantity in quantities_of(fitted.data)["cif"], quantities_of(fitted.data)["time_lost"]:
        expected = np.abs(errors.influence(quantity)[:, fitted.outsized]).max(axis=1)
        assert_allclose(errors.outsized_reach(quantity), expected, rtol=1e-4, atol=1e-8)


def test_nor_is_it_computed_where_nudging_clears_the_outsized(monkeypatch):
    monkeypatch.delattr(DeltaMethod, "influence")
    result = fit(DATA.assign(w=DATA.w.clip(1, 14), E=DATA.E.mask(DATA.w > 1, 0)), known_weights="w")
    assert not said(result.contrast, 1)
    monkeypatch.setattr(DeltaMethod, "outsized_reach", lambda *_: None)
    with pytest.raises(AttributeError, match="influence"):
        result.contrast(1)
