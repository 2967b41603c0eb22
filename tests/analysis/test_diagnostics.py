import numpy as np
import pytest

import jaxipw
from jaxipw import JaxipwWarning
from tests.checks import assert_allclose
from tests.cohorts import ROLES, cohort, fit

DATA = cohort(400)


def test_balance_follows_its_stated_formula():
    result = fit(DATA)
    row = result.balance().set_index("covariate").loc["x"]
    control, treated = (DATA[arm == DATA.A] for arm in (0, 1))
    spread = np.sqrt((control.x.var() + treated.x.var()) / 2)
    means = [np.average(arm.x, weights=result.weights[arm.index]) for arm in (control, treated)]
    variances = [np.cov(arm.x, aweights=result.weights[arm.index]) for arm in (control, treated)]
    assert_allclose(row.smd_before, (treated.x.mean() - control.x.mean()) / spread)
    assert_allclose(row.smd_after, (means[1] - means[0]) / spread)
    assert_allclose(row.variance_ratio_before, treated.x.var() / control.x.var())
    assert_allclose(row.variance_ratio_after, variances[1] / variances[0])


@pytest.mark.parametrize(
    ("arms", "options"),
    [
        (2, {"propensity": "cbps", "estimand": "att"}),
        (3, {"propensity": "cbps"}),
        (2, {"estimand": "overlap"}),
    ],
)
def test_models_that_balance_exactly(arms, options):
    table = fit(cohort(400, arms=arms), sampling_weights="s", **options).balance()
    assert len(table) == 2 * (arms - 1)
    assert table.smd_before.abs().max() > 0.3
    assert table.smd_after.abs().max() < 1e-10


def test_numbers_at_risk_with_late_entry():
    result = fit(DATA, entry="entry")
    row = result.at_risk([3, 1]).iloc[1]
    present = (DATA.A == 0) & (DATA.entry < 1) & (DATA["T"] >= 1)
    weight = result.weights[present]
    assert_allclose(
        row[["at_risk", "weighted", "effective"]],
        [present.sum(), weight.sum(), weight.sum() ** 2 / (weight**2).sum()],
    )
    assert row.events_2 == ((DATA.A == 0) & (DATA.E == 2) & (DATA["T"] <= 1)).sum()


def test_truncation_is_reported():
    scores = fit(DATA).propensity_scores[1]
    clipped = fit(DATA, truncate=0.3)
    assert clipped.n_truncated == (~scores.between(0.3, 0.7)).sum() > 0
    assert_allclose(clipped.propensity_scores[1], scores.clip(0.3, 0.7))
    assert f"clipped for {clipped.n_truncated} subjects" in repr(clipped)


def test_the_summary_names_what_was_done():
    text = repr(fit(DATA, cluster="site", estimand="att"))
    for part in (
        "Nelson-Aalen",
        "ATT",
        "reference arm 0",
        "logistic, on x, z",
        "corrected",
        "25 clusters",
        "Effective sample size",
    ):
        assert part in text
    assert text.split("Events: 2")[1].split()[:2] == [
        str(((a == DATA.A) & (DATA.E == 2)).sum()) for a in (0, 1)
    ]


def test_dropped_rows_come_back_as_nan():
    result = fit(DATA.assign(x=DATA.x.mask(DATA.index < 3)), missing="drop")
    assert result.weights.isna().tolist() == list(DATA.index < 3)
    assert "after dropping 3" in repr(result)


def test_poor_overlap_is_warned_of_unless_the_estimand_avoids_it():
    data = DATA.assign(x=DATA.x + 2.5 * DATA.A)
    with pytest.warns(JaxipwWarning) as caught:
        jaxipw.fit(data, **ROLES, covariates=["x", "z"])
    assert any("Poor overlap" in str(each.message) for each in caught)
    assert all(each.filename == __file__ for each in caught)
    assert "Poor overlap" not in repr(fit(data, estimand="overlap"))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"s": np.where(DATA.index == 0, 40, 1)}, {"sampling_weights": "s"}, "Extreme weights"),
        ({"site": DATA.site % 4}, {"cluster": "site"}, "only 4 clusters"),
        ({"site": DATA.site * DATA.A}, {"cluster": "site"}, "Arm 0 lies within one cluster"),
    ],
)
def test_fragile_designs_are_warned_of(columns, options, message):
    with pytest.warns(JaxipwWarning, match=message):
        jaxipw.fit(
            DATA.assign(**columns),
            **ROLES,
            covariates=["x", "z"],
            method="aalen-johansen",
            **options,
        )


def test_the_summary_says_how_much_imbalance_is_left():
    data = jaxipw.datasets.rotterdam().query("nodes > 0")
    options = {"time": "time", "event": "event", "censored": "censored", "treatment": "hormon"}
    options["covariates"] = "age + meno + size + grade + nodes + pgr + er + chemo"
    everyone, treated = (
        " ".join(repr(jaxipw.fit(data, **options, estimand=name)).split())
        for name in ("ate", "att")
    )
    assert "after weighting is 0.22, for 'pgr'; 6 of 10 are above 0.1" in everyone
    assert 'estimand="att"' in everyone
    assert "after weighting is 0.02" in treated
    assert "still differ" not in treated
    assert "Balance" not in repr(fit(DATA, covariates=None, propensity="constant"))
    assert "Adjust for the covariates" in fit(DATA, propensity="constant")._repr_html_()
