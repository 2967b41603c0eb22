"""A user's own function of theta and the cohort, as an estimate with errors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxipw._backend import code_digest, explained, lacks_reverse_mode, name_of, pinned_settings
from jaxipw._util.errors import InputError, warn
from jaxipw._util.limits import MAX_TIMES, at_most
from jaxipw._util.text import listing, show
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import AnyCohort, Estimates, Thetas, with_hazards
from jaxipw.inference import Moments, Variance
from jaxipw.pipeline import Route, UserEstimator, by_passes, choose_route, estimate

_CALL = "function(theta, cohort, *args)"
_RESULTS = "a number, an array, or a dict of those"


def _flattened(function: Callable[..., Any], arguments: tuple[Any, ...], *fitted: Any) -> Estimates:
    """All of its results, as one arm's one curve."""
    parts = _named_parts(function, function(*fitted, *arguments))
    return jnp.concatenate([part.astype(float).ravel() for part in parts.values()])[None, None]


class OwnEstimate:
    """Checks the function on a fit, and learns the names and shapes of its results."""

    scale = "real"

    def __init__(self, fitted: Fitted, function: Any, arguments: tuple[Any, ...]) -> None:
        if not callable(function):
            raise InputError(
                f"estimate takes a function of (theta, cohort, ...), not {show(function)}."
            )
        self._fitted, self._name, self.shapes = fitted, name_of(function), dict[Any, Any]()

        self.view = fitted.view()

        def first_look(thetas: Thetas, cohort: AnyCohort) -> list[Array]:
            shown = thetas["propensity"], with_hazards(thetas, cohort)
            parts = _named_parts(function, function(*shown, *arguments))
            self.shapes = {name: part.shape for name, part in parts.items()}
            return list(parts.values())

        with pinned_settings(), explained(self._name, _CALL):
            code = code_digest(first_look, self.view.thetas(fitted.thetas), self.view.cohort)
        self.size = sum(int(np.prod(shape)) for shape in self.shapes.values())
        if not self.size:
            raise InputError(f"{self._name} returns no values. It must return {_RESULTS}.")
        at_most(MAX_TIMES, self.size, f"The values that {self._name} returns", "Return fewer.")
        flattened, is_reversible = (
            partial(_flattened, function, arguments),
            self.size <= self._units,
        )
        self.quantity = UserEstimator(flattened, code, self._name, is_reversible)

    def labels(self) -> dict[str, list[Any]]:
        cells = [
            (name, index) for name, shape in self.shapes.items() for index in np.ndindex(shape)
        ]
        return {"name": [name for name, _ in cells], "index": [index for _, index in cells]}

    def moments(self, variance: Variance) -> Moments:
        fitted = self._fitted
        route = choose_route(self.quantity, fitted.data, variance)
        each = fitted.response(self.quantity, self.view, variance)
        passes = 2 * self.size if route is Route.BY_CELL else self._units
        with explained(self._name, _CALL):
            try:
                found = fitted.run(by_passes, route, each, fitted.batch, passes=passes)
            except ValueError as error:
                if not (lacks_reverse_mode(error) and self.quantity.is_reversible):
                    raise
                self.quantity = replace(self.quantity, is_reversible=False)
                return self.moments(variance)
        return self._checked(found)

    def values(self) -> Float[np.ndarray, "1 1 value"]:
        fitted = self._fitted
        values = fitted.run(
            estimate, self.quantity, fitted.thetas, fitted.data, self.view, passes=1
        )
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"{self._name} gives NaN or infinity, at {self.where(bad)}. Look for a division by "
                "0 or the log of 0, as before an arm's first event, and leave those values out."
            )
        return values

    @property
    def _units(self) -> int:
        return self._fitted.subjects.sample.n_units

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
