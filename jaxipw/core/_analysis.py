"""The choices that define an analysis. Its numbers are data under `jit`, and the rest static."""

import math
from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from numbers import Real
from typing import Any

import jax

from jaxipw._backend import fingerprint
from jaxipw._util.errors import InputError, between, one_of
from jaxipw._util.limits import MAX_DESIGN_CELLS, at_most
from jaxipw.core._frozen import Frozen, OwnTilt, freeze
from jaxipw.models import (
    BY_ARM,
    NAMED,
    TARGET,
    TILTS,
    Constant,
    CrossFit,
    Logistic,
    TreatmentModel,
    WeightModel,
    balances_for,
    check_size,
    is_built_in,
    penalties,
    title_of,
    traceable_between,
)

METHODS = ("nelson-aalen", "aalen-johansen", "doubly-robust")

Estimand = str | OwnTilt  # the name of a tilt, TARGET, or a user's function


@dataclass(frozen=True, eq=False)
class _Structure:
    """All of an analysis that shapes a program. Equal ones share their programs."""

    model: TreatmentModel  # with its penalties blanked
    estimand: Estimand
    method: str
    frozen: Frozen | None

    @cached_property
    def _key(self) -> Hashable:
        model = (type(self.model), self.frozen.code) if self.frozen else fingerprint(self.model)
        return model, self.estimand, self.method

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._key == other._key


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Analysis:
    model: TreatmentModel
    estimand: Estimand
    method: str
    truncate: Any = 0.0
    max_weight: Any = None
    trim: Any = None  # it is applied to the data, before they meet the pipeline
    frozen: Frozen | None = None  # which computes in place of a user's model

    @classmethod
    def checked(
        cls,
        model: Any = "logistic",
        estimand: Any = "ate",
        method: str = "nelson-aalen",
        truncate: Any = None,
        max_weight: Any = None,
        trim: Any = None,
        *,
        n_arms: int,
        n_features: int = 1,
        has_target: bool = False,
    ) -> "Analysis":
        estimand = _estimand(estimand, n_features, n_arms, has_target)
        model, method = _model(model, estimand), one_of("method", method, METHODS)
        if isinstance(model, WeightModel):
            _refuse_scores(model, estimand, truncate, trim)
        if has_target and trim is not None:
            raise InputError(
                "trim= changes the population, which target= has fixed. Use max_weight=, or take "
                "those who are unlike the subjects out of the target."
            )
        return cls(
            model,
            estimand,
            method,
            0.0 if truncate is None else traceable_between("truncate", truncate, 0, 1 / n_arms),
            None if max_weight is None else _cap(max_weight),
            None if trim is None else between("trim", trim, 0, 1 / n_arms),
        )

    def with_changes(
        self, model: Any, estimand: Any, method: str | None, truncate: Any, **sizes: Any
    ) -> "Analysis":
        """None keeps a choice, and `...` the truncation. A balancing model follows the estimand."""
        kept: dict[str, Any] = {"max_weight": self.max_weight, "trim": self.trim}
        if truncate is ...:
            kept["truncate"], truncate = self.truncate, None
        if model is None:
            model, kept["frozen"] = self.model, self.frozen
            if balances_for(model) and model.estimand == _balanced_for(model, self.estimand):
                model = replace(model, estimand=None)
        has_target = self.estimand == TARGET
        if estimand is None:
            estimand = "ate" if has_target else self.estimand
        method = self.method if method is None else method
        changed = self.checked(model, estimand, method, truncate, has_target=has_target, **sizes)
        return replace(changed, **kept)

    def require_fit(self, has_covariates: bool) -> None:
        """Refuse what could only be a slip where the analysis is all that the user asks for."""
        model: Any = self.model
        if not (has_covariates or isinstance(model, Constant)):
            raise InputError(
                f"The propensity model {model!r} has no covariates. Give covariates=, or "
                'propensity="constant" for unadjusted curves, or known_propensity or known_weights.'
            )
        if balances_for(model) and model.estimand != _balanced_for(model, self.estimand):
            raise InputError(
                f"{model!r} clashes with estimand={self.estimand!r}. Give it once, as estimand=."
            )

    @staticmethod
    @cache
    def once_weighted(method: str) -> "Analysis":
        return Analysis(Logistic(), "ate", method)

    def traced(self, n_features: int, n_arms: int, n_subjects: int) -> "Analysis":
        """Check the model's size and, if it is a user's, fix what it computes."""
        cells = n_subjects * check_size(self.model, n_features, n_arms)
        what = "The subjects times the parameters of the propensity model"
        at_most(MAX_DESIGN_CELLS, cells, what, "Use fewer terms or arms, or group rare levels.")
        if is_built_in(self.model):
            return self
        frozen = freeze(self.model, n_features, n_arms)
        return replace(self, model=frozen.source, frozen=frozen)

    @property
    def running_model(self) -> TreatmentModel:
        return self.frozen or self.model

    @property
    def balances_to_target(self) -> bool:
        """Whether its model reaches a target itself, so that no odds are needed."""
        return getattr(self.model, "estimand", None) == TARGET and is_built_in(self.model)

    @property
    def may_jump(self) -> bool:
        """Whether weights may jump as the scores move, which misleads the jackknife."""
        return isinstance(self.estimand, OwnTilt) and self.estimand.may_jump

    @property
    def code(self) -> dict[str, Any]:
        """What its parts compute, in a form that is the same in another process."""
        tilt = {"the estimand": self.estimand.code} if isinstance(self.estimand, OwnTilt) else {}
        return {
            "the propensity model": self.frozen.code if self.frozen else repr(self.model)
        } | tilt

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Structure]:
        numbers = {
            k: float(x) if isinstance(x, Real) else x for k, x in penalties(self.model).items()
        }
        return (self.truncate, self.max_weight, self.trim, numbers), self._structure

    @classmethod
    def tree_unflatten(cls, structure: _Structure, numbers: Any) -> "Analysis":
        truncate, max_weight, trim, of_model = numbers
        model, choices = _with_attributes(structure.model, of_model), (truncate, max_weight, trim)
        analysis = cls(model, structure.estimand, structure.method, *choices, structure.frozen)
        vars(analysis)["_structure"] = structure
        return analysis

    @cached_property
    def _structure(self) -> _Structure:
        blanked = _with_attributes(self.model, dict.fromkeys(penalties(self.model)))
        return _Structure(blanked, self.estimand, self.method, self.frozen)

    def _by_value(self) -> Hashable:
        return self._structure, self.trim is None, tuple(map(float, jax.tree.leaves(self)))

    def __hash__(self) -> int:
        return hash(self._by_value())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Analysis) and self._by_value() == other._by_value()


def _with_attributes(model: TreatmentModel, values: dict[str, Any]) -> TreatmentModel:
    if values:
        model = copy(model)
        vars(model).update(values)
    return model


def _cap(given: Any) -> Any:
    cap = traceable_between("max_weight", given, 0, math.inf)
    return float(cap) if isinstance(cap, Real) else cap


def _estimand(given: Any, n_features: int, n_arms: int, has_target: bool) -> Estimand:
    if has_target:
        if not (isinstance(given, str) and given == "ate"):
            raise InputError("estimand= and target= both name the population. Give only one.")
        return TARGET
    if callable(given):
        return given if isinstance(given, OwnTilt) else OwnTilt(given, n_features, n_arms)
    if one_of("estimand", given, TILTS) in ("att", "atc") and n_arms != 2:
        raise InputError(
            f"estimand={given!r} needs two arms, and there are {n_arms}. "
            'Use "ate" or "overlap", or keep the rows of two arms.'
        )
    return given


def _model(given: Any, estimand: Estimand) -> TreatmentModel:
    if isinstance(given, type) and issubclass(given, TreatmentModel):
        raise InputError(f"Pass an instance of the propensity model: {given.__name__}().")
    if isinstance(given, CrossFit):
        raise InputError(
            "CrossFit runs a classifier outside JAX, so compiled code cannot refit it. "
            "Give it to jaxipw.fit, for one data set at a time."
        )
    model: Any = NAMED[one_of("propensity", given, NAMED)]() if isinstance(given, str) else given
    if not isinstance(model, TreatmentModel):
        is_classifier = hasattr(given, "predict_proba")
        raise InputError(
            f"propensity must be one of {', '.join(map(repr, NAMED))}, a PropensityModel or a "
            f"WeightModel, not a {type(model).__name__}. "
            + (
                "Wrap a classifier in jaxipw.propensity.CrossFit."
                if is_classifier
                else "Scores made elsewhere go in known_propensity."
            )
        )
    return _for_estimand(model, estimand)


def _for_estimand(model: Any, estimand: Estimand) -> TreatmentModel:
    is_open = balances_for(model) and model.estimand is None
    return replace(model, estimand=_balanced_for(model, estimand)) if is_open else model


def _balanced_for(model: TreatmentModel, estimand: Estimand) -> Estimand:
    """Scores that are to be multiplied by odds or by a user's tilt are those of the ATE."""
    return estimand if estimand in TILTS or isinstance(model, WeightModel) else "ate"


def _refuse_scores(model: WeightModel, estimand: Estimand, truncate: Any, trim: Any) -> None:
    lack = f"propensity scores, and {title_of(model)} has none."
    if estimand not in (*BY_ARM, TARGET):
        name = f'estimand="{estimand}"' if isinstance(estimand, str) else "A tilt of your own"
        raise InputError(f'{name} is defined by {lack} Use propensity="logistic".')
    if truncate is not None:
        raise InputError(f"truncate clips {lack} Cap its weights with max_weight=.")
    if trim is not None:
        raise InputError(f"trim= goes by {lack} Cap its weights with max_weight=.")
