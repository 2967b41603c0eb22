"""Scores from an outside classifier."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxipw
from jaxipw import EstimationError, InputError, JaxipwWarning
from jaxipw.models._cross_fit import draw_folds
from jaxipw.propensity import CrossFit
from tests.checks import assert_allclose, assert_array_equal, assert_frame_equal
from tests.cohorts import ROLES, TIMES, cohort, fit, fit_states, histories, unwarned

DATA = cohort(200)
LOGISTIC = CrossFit(LogisticRegression())


class Shares:
    """Gives everyone the arms' shares, and refuses to score those whom it has seen."""

    def fit(self, features, arm):
        self.seen, self.shares = set(features[:, 0]), np.bincount(arm) / len(arm)

    def predict_proba(self, features):
        assert self.seen.isdisjoint(features[:, 0])
        return np.tile(self.shares, (len(features), 1))


def test_each_subject_is_scored_by_the_other_folds():
    data = cohort(200, arms=3)
    fold = draw_folds(data.site.to_numpy(), data.A.to_numpy(), 4, seed=3)
    options = {"sampling_weights": "s", "cluster": "site"}
    result = fit(data, propensity=CrossFit(LogisticRegression(), 4, seed=3), **options)
    for k in range(4):
        others, own = data[fold != k], data[fold == k]
        learner = LogisticRegression().fit(others[["x", "z"]], others.A, others.s / data.s.mean())
        assert_allclose(result.propensity_scores[fold == k], learner.predict_proba(own[["x", "z"]]))
    assert data.assign(fold=fold).groupby("site").fold.nunique().max() == 1
    assert_frame_equal(result.cif(TIMES), result.cif(TIMES, variance="naive"))


def test_folds_hold_the_arms_evenly_and_follow_the_seed():
    unit, arm = np.arange(len(DATA)), DATA.A.to_numpy()
    first, again, other = (draw_folds(unit, arm, 5, seed) for seed in (0, 0, 1))
    assert max(np.ptp(np.bincount(first[arm == k])) for k in range(2)) <= 1
    assert_array_equal(first, again)
    assert (first != other).any()


def test_the_scores_are_held_fixed_as_known_ones_are():
    learnt = fit(DATA, propensity=LOGISTIC, estimand="att")
    data = DATA.assign(p=learnt.propensity_scores[1])
    known = fit(data, known_propensity="p", estimand="att")
    with unwarned():
        assert_frame_equal(learnt.contrast(TIMES), known.contrast(TIMES))
        assert_allclose(*(each.bootstrap(TIMES, 16).replicates for each in (learnt, known)))
    with pytest.raises(InputError, match="With CrossFit there is no propensity model"):
        learnt.coefficients()


def test_weights_alone_earn_a_warning_and_the_summary_names_the_classifier():
    with pytest.warns(JaxipwWarning, match='Use method="doubly-robust"'):
        result = jaxipw.fit(DATA, **ROLES, covariates="x + z", propensity=CrossFit(Shares(), 3))
    assert "Shares, cross-fitted in 3 folds" in repr(result)
    options = {"covariates": "x + z", "method": "doubly-robust", "outcome": "x"}
    assert "classifier" not in repr(jaxipw.fit(DATA, **ROLES, propensity=LOGISTIC, **options))


def test_a_seed_fixes_a_random_classifier_and_leaves_the_users_own_unfitted():
    forest = make_pipeline(StandardScaler(), RandomForestClassifier(3, min_samples_leaf=20))
    options = {"propensity": CrossFit(forest), "sampling_weights": "s"}
    assert_array_equal(fit(DATA, **options).weights, fit(DATA, **options).weights)
    assert forest[-1].random_state is None
    assert not hasattr(forest[-1], "estimators_")


def test_rows_without_weight_change_no_score():
    data = DATA.assign(s=DATA.s.where(DATA.index % 7 > 0, 0))
    options = {"propensity": LOGISTIC, "sampling_weights": "s"}
    assert_allclose(
        fit(data, **options).weights[data.s > 0], fit(data[data.s > 0], **options).weights
    )


def test_states_and_trimming_take_it():
    result = fit_states(histories(), propensity=LOGISTIC, trim=0.25)
    assert 0 < (result.weights == 0).sum() == result.propensity_scores[0].isna().sum()


def test_scores_of_zero_need_truncation():
    nearest = CrossFit(KNeighborsClassifier(2))
    with pytest.raises(InputError, match=r"a probability of 0 of some arm.*truncate="):
        fit(DATA, propensity=nearest)
    assert fit(DATA, propensity=nearest, truncate=0.1).weights.max() == pytest.approx(10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CrossFit(LogisticRegression), "Pass an instance"),
        (lambda: CrossFit(StandardScaler()), "has no predict_proba"),
        (lambda: CrossFit(Shares(), folds=1), "folds must be an integer of at least 2"),
        (lambda: fit(DATA, propensity=LogisticRegression()), "Wrap a classifier in"),
        (
            lambda: fit(DATA, propensity=CrossFit(Shares(), 30), cluster="site"),
            "only 25 subjects or",
        ),
        (
            lambda: fit(DATA, propensity=CrossFit(Shares()), sampling_weights="s"),
            "no sample_weight",
        ),
        (
            lambda: fit(DATA, propensity=LOGISTIC, known_weights="s"),
            "no effect beside known_weights",
        ),
        (lambda: fit(DATA, propensity=LOGISTIC, covariates=None), "no covariates to learn from"),
        (lambda: jaxipw.simulate(propensity=LOGISTIC), "compiled code cannot refit it"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_an_arm_in_one_cluster_cannot_be_learnt():
    with pytest.raises(EstimationError, match="An arm lies wholly in one cluster"):
        fit(DATA.assign(site=DATA.site * DATA.A), propensity=LOGISTIC, cluster="site")
