import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from jaxipw import InputError, JaxipwWarning
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit, unwarned

DATA = cohort(400)
VALUES = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def result():
    return fit(DATA)


def test_columns_and_the_users_labels():
    labelled = DATA.assign(
        A=pd.Categorical.from_codes(DATA.A, ["placebo", "drug"]),
        E=DATA.E.map(["no", "x", "y"].__getitem__),
    )
    named = fit(labelled, censored="no")
    assert list(named.cif(1)) == ["arm", "cause", "time", *VALUES]
    assert list(named.survival(1)) == ["arm", "time", *VALUES]
    assert named.cif(1).iloc[:, :2].to_numpy().tolist() == [
        [a, c] for a in ("placebo", "drug") for c in "xy"
    ]
    contrast = named.contrast(1)
    assert list(contrast) == ["arm", "reference", "cause", "time", *VALUES, "p_value"]
    assert (contrast.arm[0], contrast.reference[0]) == ("drug", "placebo")
    assert fit(DATA.assign(A=DATA.A == 1)).cif(1).arm.dtype == bool


def test_no_times_means_every_event_time(result):
    with unwarned():
        every = result.cif()
        backwards = result.cif(every.time.unique()[::-1])
    assert_allclose(every.time.unique(), np.unique(DATA["T"][DATA.E > 0]))
    assert_allclose(
        backwards.sort_values(["arm", "cause", "time"])[VALUES], every[VALUES], rtol=1e-12
    )


def test_a_table_is_the_users_to_edit(result):
    table = result.cif(TIMES)
    table.loc[0, VALUES] = -1
    assert (result.cif(TIMES).loc[0, VALUES] > 0).all()


@pytest.mark.parametrize(
    ("transform", "forward", "slope"),
    [
        ("plain", lambda p: p, lambda p: 1),
        ("log", np.log, lambda p: 1 / p),
        ("logit", special.logit, lambda p: 1 / (p * (1 - p))),
        (None, lambda p: np.log(-np.log(1 - p)), lambda p: -1 / ((1 - p) * np.log(1 - p))),
    ],
)
def test_intervals_are_symmetric_on_their_scale(result, transform, forward, slope):
    table = result.cif([2, 3, 4], transform=transform, level=0.9)
    margin = stats.norm.ppf(0.95) * table.se * slope(table.estimate)
    assert_allclose(forward(table.lower), forward(table.estimate) - margin)
    assert_allclose(forward(table.upper), forward(table.estimate) + margin)


def test_survival_is_the_exponential_of_the_hazards_with_log_log_limits(result):
    survival, hazard = result.survival(TIMES), result.cumulative_hazard(TIMES)
    assert_allclose(survival.estimate, np.exp(-hazard.groupby(["arm", "time"]).estimate.sum()))
    assert_allclose(np.log(survival.lower) * np.log(survival.upper), np.log(survival.estimate) ** 2)


def test_martingale_variance_with_equal_weights_is_aalens():
    table = fit(DATA, propensity="constant").cumulative_hazard([2], variance="martingale")
    own = DATA[DATA.A == 0]
    events = own["T"][(own.E == 1) & (own["T"] <= 2)]
    assert_allclose(table.se[0] ** 2, sum(1 / (own["T"] >= t).sum() ** 2 for t in events))


def test_p_values_agree_with_the_intervals(result):
    for scale, null in ("difference", 0), ("ratio", 1):
        row = result.contrast([2], scale=scale).iloc[0]
        touching = result.contrast([2], scale=scale, level=1 - row.p_value).iloc[0]
        assert min(abs(touching.lower - null), abs(touching.upper - null)) < 1e-9
    assert result.contrast([0]).p_value.tolist() == [1, 1]


def test_influence_has_a_row_for_each_subject_and_squares_to_the_variance(result):
    times = np.linspace(0.2, 3, 20)
    influence = result.influence(times)
    assert influence.shape == (400, 80)
    assert influence.columns.names == ["arm", "cause", "time"]
    assert_allclose((influence**2).sum(), result.cif(times).se ** 2, rtol=1e-10)
    assert_allclose(
        ((influence[1] - influence[0]) ** 2).sum(), result.contrast(times).se ** 2, rtol=1e-10
    )
    with pytest.raises(InputError, match="past the limit"):
        result.influence(np.linspace(0, 1, 200_000))


def test_one_cause():
    single = fit(DATA.assign(E=DATA.E > 0), method="aalen-johansen")
    assert_allclose(single.cif(TIMES).estimate, 1 - single.survival(TIMES).estimate)
    assert_allclose(single.cif(TIMES).se, single.survival(TIMES).se)
    with pytest.raises(InputError, match="competing cause"):
        single.separable_effects(TIMES)


def test_a_known_propensity_equal_to_the_fitted_one_gives_the_naive_errors(result):
    oracle = fit(DATA.assign(p=result.propensity_scores[1]), known_propensity="p")
    assert_allclose(oracle.cif(TIMES)[VALUES], result.cif(TIMES, variance="naive")[VALUES])
    with pytest.raises(InputError, match="no propensity model"):
        oracle.coefficients()


def test_a_difference_with_no_error_has_no_p_value():
    data = pd.DataFrame({"T": [1, 1, 5, 6], "E": [1, 1, 0, 2], "A": [0, 0, 1, 1], "w": 1})
    certain = fit(data, covariates=None, known_weights="w", method="aalen-johansen")
    with pytest.warns(JaxipwWarning, match="p-value is NaN for cause 1"):
        assert np.isnan(certain.contrast([2], transform="plain").p_value[0])


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("cif", {"variance": "robust"}, "variance must be one of"),
        ("cif", {"variance": "martingale"}, "cumulative hazard only"),
        ("cif", {"level": 95}, "level must be a number above 0 and below 1"),
        ("cif", {"transform": "arcsine"}, "transform must be one of"),
        ("cif", {"band": "yes"}, "True or False"),
        ("time_lost", {"transform": "logit"}, "For time_lost, transform"),
        ("contrast", {"transform": "log"}, "For a difference, transform"),
        ("contrast", {"scale": "odds"}, "scale must be one of"),
        ("contrast", {"of": "hazard"}, "of must be one of"),
    ],
)
def test_bad_options(result, call, options, message):
    with pytest.raises(InputError, match=message):
        getattr(result, call)(TIMES, **options)
