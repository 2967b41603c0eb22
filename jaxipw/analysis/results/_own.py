"""A user's own function of theta and the cohort, as an estimate with errors."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxipw._backend import code_digest, explained, lacks_reverse_mode, name_of, pinned_settings
from jaxipw._util.errors import InputError, warn
from jaxipw._util.limits import MAX_TIMES, at_most
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import AnyCohort, Cohort, following, holding
from jaxipw.inference import Moments, OfFunction, Response, moments_by_cell, moments_by_unit
from jaxipw.inputs import listing, show

_CALL = "function(theta, cohort, *args)"
_RESULTS = "a number, an array, or a dict of those"


@dataclass(frozen=True)
class Flattened:
    """The function with its arguments bound and its results joined, equal to any that is alike."""

    function: Callable[..., Any]
    code: Hashable  # what it computes, which covers its arguments and the globals that it reads
    arguments: tuple[Any, ...] = field(compare=False)

    def __call__(self, theta: PyTree, cohort: AnyCohort) -> Float[Array, " value"]:
        parts = _named_parts(self.function, self.function(theta, cohort, *self.arguments))
        return jnp.concatenate([part.astype(float).ravel() for part in parts.values()])


class OwnEstimate:
    """Checks the function on a fit, and learns the names and shapes of its results."""

    def __init__(self, fitted: Fitted, function: Any, arguments: tuple[Any, ...]) -> None:
        if not callable(function):
            raise InputError(
                f"estimate takes a function of (theta, cohort, ...), not {show(function)}."
            )
        self._fitted, self._name, self.shapes = fitted, name_of(function), dict[Any, Any]()

        def first_look(theta: PyTree, cohort: AnyCohort) -> list[Array]:
            parts = _named_parts(function, function(theta, cohort, *arguments))
            self.shapes = {name: part.shape for name, part in parts.items()}
            return list(parts.values())

        with pinned_settings(), explained(self._name, _CALL):
            code = code_digest(first_look, fitted.original_theta(), self.cohort(corrected=False))
        self.size = sum(int(np.prod(shape)) for shape in self.shapes.values())
        if not self.size:
            raise InputError(f"{self._name} returns no values. It must return {_RESULTS}.")
        at_most(MAX_TIMES, self.size, f"The values that {self._name} returns", "Return fewer.")
        self.is_reversible = self.size <= self._units  # whether reverse passes are of use
        self.function = Flattened(_ByIdentity(function), code, arguments)

    def labels(self) -> dict[str, list[Any]]:
        cells = [
            (name, index) for name, shape in self.shapes.items() for index in np.ndindex(shape)
        ]
        return {"name": [name for name, _ in cells], "index": [index for _, index in cells]}

    def cohort(self, corrected: bool) -> AnyCohort:
        """The fit's public cohort, with its Cox models in place."""
        cohort = self._fitted.original_data(with_cox=True)
        if not isinstance(cohort, Cohort):
            return cohort
        return following(cohort) if corrected else holding(cohort)

    def response(self, corrected: bool) -> OfFunction:
        fitted = self._fitted
        follows = corrected and fitted.data.estimates_propensity
        influence = fitted.original_influence() if follows else None
        return OfFunction(self.function, self.cohort(corrected), fitted.original_theta(), influence)

    def moments(self, response: Response) -> Moments:
        fitted, units = self._fitted, self._units
        with explained(self._name, _CALL):
            try:
                program = moments_by_cell if self.is_reversible else moments_by_unit
                moments = fitted.run(
                    program, response, fitted.batch, passes=2 * min(self.size, units)
                )
            except ValueError as error:
                if not lacks_reverse_mode(error):
                    raise
                self.is_reversible = False
                moments = fitted.run(moments_by_unit, response, fitted.batch, passes=units)
        return self._checked(moments)

    def values(self) -> Float[np.ndarray, " value"]:
        fitted, cohort = self._fitted, self.cohort(corrected=False)
        values = fitted.run(self.function, fitted.original_theta(), cohort, passes=1)
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"{self._name} gives NaN or infinity, at {self.where(bad)}. Look for a division by "
                "0 or the log of 0, as before an arm's first event, and leave those values out."
            )
        return values

    @property
    def _units(self) -> int:
        return self._fitted.subjects.n_clusters or len(self._fitted.subjects.arm)

    def _checked(self, moments: Moments) -> Moments:
        estimate, variance, _ = moments
        if not np.isfinite(estimate + variance).all():
            self.values()  # which raises if it is they that are at fault
            # A bad slope in theta spoils its own estimate, but can spoil every variance.
            bad = ~np.isfinite(variance if np.isfinite(estimate).all() else estimate)
            raise InputError(
                f"The derivative of {self._name} is NaN or infinite, at {self.where(bad)}. Look "
                "for a log, square root or division at 0, even in an unused branch of jnp.where."
            )
        if (fixed := (variance == 0) & (estimate != 0) & (estimate != 1)).any():
            warn(
                f"The standard error is 0 at {self.where(fixed)}, which small changes of the "
                "weights do not move. For a step, such as a quantile, use the bootstrap. Weight "
                "any sum over subjects by cohort.case_weight."
            )
        return moments

    def where(self, cells: np.ndarray) -> str:
        labels = self.labels()
        places = np.flatnonzero(cells)
        return listing([f"{labels['name'][k]}{list(labels['index'][k]) or ''}" for k in places])


@dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Makes any callable hashable."""

    __wrapped__: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)

    def __hash__(self) -> int:
        return id(self.__wrapped__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.__wrapped__ is self.__wrapped__


def _named_parts(function: Callable[..., Any], result: Any) -> dict[Any, Array]:
    name = name_of(function)
    parts = dict(result) if isinstance(result, Mapping) else {name: result}
    for key, part in parts.items():
        what = name if part is result else f"{name}, under {show(key)},"
        if not isinstance(part, jax.Array | np.ndarray | np.generic | float | int):
            kind = "None" if part is None else f"a {type(part).__name__}"
            raise InputError(f"{what} returns {kind}. It must return {_RESULTS}.")
        if not jnp.issubdtype(dtype := jnp.result_type(part), jnp.floating):
            raise InputError(
                f"{what} returns values of type {dtype}, which have no derivative and so no "
                "standard error. Return floats that change smoothly with the weights."
            )
    return {key: jnp.asarray(part) for key, part in parts.items()}
