"""The choices that define an analysis. Its numbers are data under `jit`, and the rest static.

JAX traces a user's model again for each new program. If it reads a dict or a global that has
changed since the fit, a table would pair the new model with the old theta. So its methods are
traced once, and the traces are what every later program runs.
"""

from collections.abc import Callable, Hashable
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxipw._backend import (
    Trace,
    digest_of,
    equations_in,
    fingerprint,
    pinned_settings,
    seen_part,
    trace_of,
)
from jaxipw._util.errors import InputError, one_of
from jaxipw._util.limits import MAX_DESIGN_CELLS, at_most
from jaxipw.models import (
    NAMED,
    TILTS,
    Constant,
    Logistic,
    PropensityModel,
    TreatmentModel,
    WeightModel,
    balances_for,
    check_shapes,
    check_size,
    is_built_in,
    minimises_loss,
    penalties,
    traceable_between,
)

METHODS = ("nelson-aalen", "aalen-johansen", "doubly-robust")


@dataclass(frozen=True, eq=False)
class _Structure:
    """All of an analysis that shapes a program. Equal ones share their programs."""

    model: TreatmentModel  # with its penalties blanked
    estimand: str
    method: str
    frozen: "Frozen | None"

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
    estimand: str
    method: str
    truncate: Any = 0.0
    frozen: "Frozen | None" = None  # which computes in place of a user's model

    @classmethod
    def checked(
        cls,
        model: str | TreatmentModel = "logistic",
        estimand: str = "ate",
        method: str = "nelson-aalen",
        truncate: Any = None,
        *,
        n_arms: int,
    ) -> "Analysis":
        if one_of("estimand", estimand, TILTS) in ("att", "atc") and n_arms != 2:
            raise InputError(
                f"estimand={estimand!r} needs two arms, and there are {n_arms}. "
                'Use "ate" or "overlap", or keep the rows of two arms.'
            )
        limit = 0.0 if truncate is None else traceable_between("truncate", truncate, 0, 1 / n_arms)
        model = _model(model, estimand)
        if truncate is not None and isinstance(model, WeightModel):
            raise InputError(f"truncate clips propensity scores, and {model.title} has none.")
        return cls(model, estimand, one_of("method", method, METHODS), limit)

    def with_changes(
        self, model: Any, estimand: str | None, method: str | None, truncate: Any, *, n_arms: int
    ) -> "Analysis":
        """None keeps a choice, and `...` the truncation. A balancing model follows the estimand."""
        kept: dict[str, Any] = {"truncate": self.truncate} if truncate is ... else {}
        if model is None:
            model, kept["frozen"] = self.model, self.frozen
            if balances_for(model) and model.estimand == self.estimand:
                model = replace(model, estimand=None)
        choices = (
            self.estimand if estimand is None else estimand,
            self.method if method is None else method,
        )
        changed = self.checked(
            model, *choices, None if truncate is ... else truncate, n_arms=n_arms
        )
        return replace(changed, **kept)

    def require_fit(self, has_covariates: bool) -> None:
        """Refuse what could only be a slip where the analysis is all that the user asks for."""
        model: Any = self.model
        if not (has_covariates or isinstance(model, Constant)):
            raise InputError(
                f"The propensity model {model!r} has no covariates. Give covariates=, or "
                'propensity="constant" for unadjusted curves, or known_propensity or known_weights.'
            )
        if balances_for(model) and model.estimand != self.estimand:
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
        assert isinstance(self.model, PropensityModel)
        frozen = freeze(self.model, n_features, n_arms)
        return replace(self, model=frozen.source, frozen=frozen)

    @property
    def running_model(self) -> TreatmentModel:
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
    def tree_unflatten(cls, structure: _Structure, numbers: Any) -> "Analysis":
        model = _with_attributes(structure.model, numbers[1])
        analysis = cls(model, structure.estimand, structure.method, numbers[0], structure.frozen)
        vars(analysis)["_structure"] = structure
        return analysis

    @cached_property
    def _structure(self) -> _Structure:
        blanked = _with_attributes(self.model, dict.fromkeys(penalties(self.model)))
        return _Structure(blanked, self.estimand, self.method, self.frozen)

    def _by_value(self) -> Hashable:
        return self._structure, tuple(map(float, jax.tree.leaves(self)))

    def __hash__(self) -> int:
        return hash(self._by_value())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Analysis) and self._by_value() == other._by_value()


def _with_attributes(model: TreatmentModel, values: dict[str, Any]) -> TreatmentModel:
    if values:
        model = copy(model)
        vars(model).update(values)
    return model


def _model(given: str | TreatmentModel, estimand: str) -> TreatmentModel:
    if isinstance(given, type) and issubclass(given, TreatmentModel):
        raise InputError(f"Pass an instance of the propensity model: {given.__name__}().")
    model: Any = NAMED[one_of("propensity", given, NAMED)]() if isinstance(given, str) else given
    if not isinstance(model, TreatmentModel):
        raise InputError(
            f"propensity must be one of {', '.join(map(repr, NAMED))} or a PropensityModel, "
            f"not a {type(model).__name__}. Scores made elsewhere go in known_propensity."
        )
    return _for_estimand(model, estimand)


def _for_estimand(model: Any, estimand: str) -> TreatmentModel:
    is_open = balances_for(model) and model.estimand is None
    return replace(model, estimand=estimand) if is_open else model


class Frozen(PropensityModel):
    """For rows of `n_features`. `source` is a copy of the model, and `code` a digest of it."""

    def __init__(self, model: PropensityModel, n_features: int, n_arms: int) -> None:
        self.source, self._sizes = _own_copy(model), (n_features, n_arms)
        with pinned_settings():
            self._start = jax.tree.map(np.array, check_shapes(self.source, n_features, n_arms))
            row = self._start, np.ones(n_features)
            subject = *row, np.int32(0)
            self._log_prob = _Method(self.source.log_prob, *row)
            self._loss = _Method(self.source.loss, *subject)
            self._equations = _Method(self.source.estimating_function, *subject)
            # This traces their derivative rules too, which JAX would otherwise leave until needed.
            traces = (method.trace for method in (self._log_prob, self._loss, self._equations))
            self.code = digest_of(trace_of(lambda: self._start), *traces)

    def init(self, n_features: int, n_arms: int) -> PyTree:
        return jax.tree.map(jnp.asarray, self._start)

    def log_prob(self, theta: PyTree, x: Array) -> Array:
        return self._log_prob(theta, x)

    def loss(self, theta: PyTree, x: Array, arm: Array) -> Array:
        steps = equations_in(self._loss.trace)
        if not any(step.primitive.name == "custom_vjp_call" for step in steps):
            return self._loss(theta, x, arm)

        # JAX would run that rule afresh for each program, so the recorded gradient stands in.
        def slope(change: PyTree, _: Array, *arguments: Any) -> Array:
            return ravel_pytree(self._equations(*arguments))[0] @ ravel_pytree(change)[0]

        loss = jax.custom_jvp(lambda *arguments: self._loss(*arguments))
        loss.defjvps(slope, None, None)
        return loss(theta, x, arm)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so the model itself is, if it still computes the same."""
        if seen_part(Frozen(self.source, *self._sizes).code) != seen_part(self.code):
            raise InputError(
                f"The propensity model {type(self.source).__name__} reads a value that has "
                "changed since the fit, so it cannot be saved or sent to other processes. "
                "Restore the value or fit again, and keep settings in the model's attributes."
            )
        return freeze, (self.source, *self._sizes)


class _FrozenEquations(Frozen):
    def estimating_function(self, theta: PyTree, x: Array, arm: Array) -> PyTree:
        return self._equations(theta, x, arm)


def freeze(model: PropensityModel, n_features: int, n_arms: int) -> Frozen:
    return (Frozen if minimises_loss(model) else _FrozenEquations)(model, n_features, n_arms)


def _own_copy(model: PropensityModel) -> PropensityModel:
    try:
        return deepcopy(model)
    except Exception:  # it holds something like a module or a lock, which the traces do not need
        return copy(model)


class _Method:
    def __init__(self, method: Callable[..., Any], *examples: Any) -> None:
        program, results = trace_of(method, *examples)
        # A trace refers to the user's NumPy arrays, which can be changed in place.
        self.trace: Trace = program.replace(consts=list(map(deepcopy, program.consts))), results
        self._examples = jax.tree.leaves(examples)

    def __call__(self, *arguments: Any) -> Any:
        given, wanted = jax.tree.leaves(arguments), [np.shape(leaf) for leaf in self._examples]
        if (found := [jnp.shape(leaf) for leaf in given]) != wanted:
            raise InputError(
                f"The propensity model was fitted with parameters and a row of shapes {wanted}, "
                f"but is given {found}."
            )
        cast = (jnp.asarray(x, leaf.dtype) for x, leaf in zip(given, self._examples, strict=True))
        program, results = self.trace
        return jax.tree.unflatten(results, jaxpr_as_fun(program)(*cast))
