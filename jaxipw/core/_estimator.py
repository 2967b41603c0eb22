"""The choices that define an estimator. Its numbers are data under `jit`, and the rest static."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from numbers import Real
from typing import Any

import jax

from jaxipw._backend import fingerprint
from jaxipw._util.errors import InputError
from jaxipw._util.limits import MAX_DESIGN_CELLS, at_most
from jaxipw._util.options import between, one_of
from jaxipw.core._frozen import Frozen, freeze
from jaxipw.propensity import (
    TILTS,
    Constant,
    CovariateBalancing,
    Logistic,
    Probit,
    PropensityModel,
    check_size,
    is_built_in,
    penalties,
)

METHODS = ("nelson-aalen", "aalen-johansen", "doubly-robust")
MODELS = {"logistic": Logistic, "probit": Probit, "constant": Constant, "cbps": CovariateBalancing}


@dataclass(frozen=True, eq=False)
class _Structure:
    """All of an estimator that shapes a program. Equal ones share their programs."""

    model: PropensityModel  # with its penalties blanked
    estimand: str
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
class Estimator:
    model: PropensityModel
    estimand: str
    method: str
    truncate: Any = 0.0
    frozen: Frozen | None = None  # which computes in place of a user's model

    @classmethod
    def checked(
        cls,
        model: str | PropensityModel = "logistic",
        estimand: str = "ate",
        method: str = "nelson-aalen",
        truncate: float | None = None,
        *,
        n_arms: int,
    ) -> "Estimator":
        if one_of("estimand", estimand, TILTS) in ("att", "atc") and n_arms != 2:
            raise InputError(
                f"estimand={estimand!r} needs two arms, and there are {n_arms}. "
                'Use "ate" or "overlap", or keep the rows of two arms.'
            )
        limit = 0.0 if truncate is None else between("truncate", truncate, 0, 1 / n_arms)
        return cls(_model(model, estimand), estimand, one_of("method", method, METHODS), limit)

    @staticmethod
    @cache
    def of_known_weights(method: str) -> "Estimator":
        return Estimator(Logistic(), "ate", method)

    def traced(self, n_features: int, n_arms: int, n_subjects: int) -> "Estimator":
        """Check the model's size and, if it is a user's, fix what it computes."""
        cells = n_subjects * check_size(self.model, n_features, n_arms)
        what = "The subjects times the parameters of the propensity model"
        at_most(MAX_DESIGN_CELLS, cells, what, "Use fewer terms or arms, or group rare levels.")
        if is_built_in(self.model):
            return self
        frozen = freeze(self.model, n_features, n_arms)
        return replace(self, model=frozen.source, frozen=frozen)

    @property
    def running_model(self) -> PropensityModel:
        return self.frozen or self.model

    @property
    def code(self) -> Any:
        """What its model computes, in a form that is the same in another process."""
        return self.frozen.code if self.frozen else repr(self.model)

    def tree_flatten(self) -> tuple[tuple[Any, dict[str, Any]], _Structure]:
        numbers = {
            k: float(x) if isinstance(x, Real) else x for k, x in penalties(self.model).items()
        }
        return (self.truncate, numbers), self._structure

    @classmethod
    def tree_unflatten(cls, structure: _Structure, numbers: Any) -> "Estimator":
        model = _with_attributes(structure.model, numbers[1])
        estimator = cls(model, structure.estimand, structure.method, numbers[0], structure.frozen)
        vars(estimator)["_structure"] = structure
        return estimator

    @cached_property
    def _structure(self) -> _Structure:
        blanked = _with_attributes(self.model, dict.fromkeys(penalties(self.model)))
        return _Structure(blanked, self.estimand, self.method, self.frozen)

    def _by_value(self) -> Hashable:
        return self._structure, tuple(map(float, jax.tree.leaves(self)))

    def __hash__(self) -> int:
        return hash(self._by_value())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimator) and self._by_value() == other._by_value()


def _with_attributes(model: PropensityModel, values: dict[str, Any]) -> PropensityModel:
    if values:
        model = copy(model)
        vars(model).update(values)
    return model


def _model(model: str | PropensityModel, estimand: str) -> PropensityModel:
    if isinstance(model, type) and issubclass(model, PropensityModel):
        raise InputError(f"Pass an instance of the propensity model: {model.__name__}().")
    if isinstance(model, str):
        model = MODELS[one_of("propensity", model, MODELS)]()
    if not isinstance(model, PropensityModel):
        raise InputError(
            f"propensity must be one of {', '.join(map(repr, MODELS))} or a PropensityModel, "
            f"not a {type(model).__name__}. Scores made elsewhere go in known_propensity."
        )
    if isinstance(model, CovariateBalancing) and model.estimand is None:
        return replace(model, estimand=estimand)
    return model
