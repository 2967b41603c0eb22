"""Propensity scores from an outside classifier, which never sees the subjects that it scores."""

import inspect
import re
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxipw._util.errors import EstimationError, InputError, whole_number
from jaxipw._util.manual import documented
from jaxipw._util.progress import counted, waiting
from jaxipw.models._linear import ROUNDED_TOTAL

Codes = Int[np.ndarray, " subject"]
Scores = Float[np.ndarray, "subject arm"]


@dataclass(frozen=True)
@documented
class CrossFit:
    """Scores from any classifier with scikit-learn's `fit` and `predict_proba`.

    The subjects are divided into folds, and each is scored by a copy of the classifier that was
    fitted on the other folds. The scores are then held fixed. That gives valid intervals with
    `method="doubly-robust"`, but not with weights alone.

    Args:
        classifier: It is given the design without its intercept, and the arms numbered from 0.
        folds: How many. Each has the arms in about the same proportions, and clusters stay whole.
        seed: Of the folds, and of any `random_state` that the classifier leaves as None.

    Examples:
        $data
        >>> from sklearn.ensemble import RandomForestClassifier
        >>> forest = jaxipw.propensity.CrossFit(RandomForestClassifier(20, min_samples_leaf=50))
        >>> models = dict(covariates="age + nodes", outcome="age + nodes", propensity=forest)
        >>> fit = jaxipw.fit(data, **roles, **models, method="doubly-robust", truncate=0.02)
        >>> fit.propensity_scores.shape
        (1546, 2)
    """

    classifier: Any
    folds: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("folds", self.folds, least=2)
        whole_number("seed", self.seed, least=0)
        if isinstance(self.classifier, type):
            raise InputError(f"Pass an instance of the classifier: {self.classifier.__name__}().")
        for method in ("fit", "predict_proba"):
            if not callable(getattr(self.classifier, method, None)):
                raise InputError(
                    f"CrossFit takes a classifier with the methods fit and predict_proba, but "
                    f"{type(self.classifier).__name__} has no {method}."
                )


def title_of_learner(model: CrossFit) -> str:
    text = " ".join(repr(model.classifier).split())
    name = type(model.classifier).__name__ if re.search(r" at 0x[0-9a-f]+", text) else text
    return f"{name}, cross-fitted in {model.folds} folds with seed {model.seed}"


def cross_fitted_scores(
    model: CrossFit,
    features: Float[np.ndarray, "subject feature"],
    arm: Codes,
    cluster: Codes | None,
    case_weight: Float[np.ndarray, " subject"] | None,
) -> Scores:
    """Those without weight train nothing and move no fold, but are scored with the first."""
    n_arms, fold = arm.max() + 1, np.zeros(len(arm), int)
    counts = np.ones(len(arm), bool) if case_weight is None else case_weight > 0
    unit = np.arange(len(arm)) if cluster is None else cluster
    fold[counts] = draw_folds(unit[counts], arm[counts], model.folds, model.seed)
    # A classifier's penalty would act more or less strongly with the scale of the weights.
    weight = None if case_weight is None else case_weight / case_weight[counts].mean()
    scores = np.empty((len(arm), n_arms))
    with waiting("cross-fitting"):
        for held_out in counted(range(model.folds)):
            trains = counts & (fold != held_out)
            if len(np.unique(arm[trains])) < n_arms:
                raise EstimationError(
                    f"An arm lies wholly in one {'subject' if cluster is None else 'cluster'}, so "
                    "no other fold can teach the classifier about it."
                )
            learner = _fresh(model.classifier, model.seed)
            weighted = {} if weight is None else {_weight_keyword(learner): weight[trains]}
            learner.fit(features[trains], arm[trains], **weighted)
            scores[fold == held_out] = _predicted(learner, features[fold == held_out], n_arms)
    return scores


def draw_folds(unit: Codes, arm: Codes, folds: int, seed: int) -> Codes:
    """Units are sorted by their arms and sizes, at random among equals, and dealt out in turn."""
    labels, unit = np.unique(unit, return_inverse=True)
    if folds > len(labels):
        raise InputError(
            f"CrossFit has {folds:,} folds, but there are only {len(labels):,} subjects or "
            "clusters to put in them. Use fewer folds."
        )
    members = np.zeros((len(labels), arm.max() + 1), int)
    np.add.at(members, (unit, arm), 1)
    chance = np.random.RandomState(np.random.PCG64(seed)).permutation(len(labels))
    order = np.lexsort((chance, *members.T, members.argmax(axis=1)))
    return (np.argsort(order) % folds)[unit]


def _fresh(classifier: Any, seed: int) -> Any:
    """A copy that has seen no data, even if the user's has."""
    if not hasattr(classifier, "__sklearn_clone__"):
        return deepcopy(classifier)
    learner = classifier.__sklearn_clone__()
    settings = learner.get_params().items()
    unseeded = [k for k, x in settings if k.rpartition("__")[2] == "random_state" and x is None]
    return learner.set_params(**dict.fromkeys(unseeded, seed))


def _weight_keyword(learner: Any) -> str:
    if steps := getattr(learner, "steps", None):  # a pipeline passes it on to the step it names
        return f"{steps[-1][0]}__{_weight_keyword(steps[-1][1])}"
    parameters = inspect.signature(learner.fit).parameters.values()
    if not any(x.name == "sample_weight" or x.kind is x.VAR_KEYWORD for x in parameters):
        raise InputError(
            f"The fit method of {type(learner).__name__} takes no sample_weight, so it would "
            "ignore the sampling weights. Use a classifier that takes them."
        )
    return "sample_weight"


def _predicted(learner: Any, features: Float[np.ndarray, "subject feature"], n_arms: int) -> Scores:
    scores, name = np.asarray(learner.predict_proba(features), float), type(learner).__name__
    if scores.shape != (len(features), n_arms):
        raise InputError(
            f"predict_proba of {name} must return a column for each arm, in an array of shape "
            f"{len(features), n_arms}, but its shape is {scores.shape}."
        )
    if not (np.all(scores >= 0) and np.all(np.abs(scores.sum(axis=1) - 1) < 10 * ROUNDED_TOTAL)):
        raise InputError(f"predict_proba of {name} must return probabilities that sum to 1.")
    return scores[:, np.argsort(getattr(learner, "classes_", range(n_arms)))]
