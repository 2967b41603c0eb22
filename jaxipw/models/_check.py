"""Tells the author of a model what is wrong with it."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxipw._backend import UNTRACEABLE, pinned_settings, trace_of, why_untraceable
from jaxipw._util.errors import InputError, whole_number
from jaxipw._util.limits import MAX_CODES, MAX_FEATURES, MAX_PARAMETERS, at_most
from jaxipw.models._contract import Status
from jaxipw.models._linear import ROUNDED_TOTAL, Features, is_built_in_linear, propensities
from jaxipw.models._propensity import PropensityModel, TreatmentModel, WeightModel, minimises_loss

_TRIAL_ROWS = 64
_STATIC_LEAVES = (
    "Every leaf is fitted as a parameter, so keep the static ones in the model's attributes. With "
    "Equinox, return the first part of eqx.partition(module, eqx.is_inexact_array), and rebuild "
    "the module in log_prob with eqx.combine."
)


def check(model: PropensityModel | WeightModel, n_features: int = 4, n_arms: int = 2) -> None:
    """Raise an `InputError` that says what is wrong with a model, if anything is.

    The model is tried on random rows, at its starting parameters and near them, for its shapes,
    for finite values and derivatives, and for any probabilities to sum to 1.

    Args:
        model: An instance of a `PropensityModel` or a `WeightModel`.
        n_features: The length of `x`, intercept included.
        n_arms: The number of arms.

    Examples:
        >>> import jaxipw
        >>> jaxipw.propensity.check(jaxipw.propensity.Logistic(), n_arms=3)
    """
    if not isinstance(model, PropensityModel | WeightModel):
        raise InputError(
            f"check takes an instance of a jaxipw.PropensityModel or WeightModel, not {model!r}."
        )
    n_features = whole_number("n_features", n_features, least=1)
    n_arms = whole_number("n_arms", n_arms, least=2)
    at_most(MAX_FEATURES, n_features, "n_features", "Try the model on fewer.")
    at_most(MAX_CODES, n_arms, "n_arms", "Try the model on fewer.")
    random = np.random.default_rng(0)
    rows = np.column_stack(
        [np.ones(_TRIAL_ROWS), random.normal(size=(_TRIAL_ROWS, n_features - 1))]
    )
    arms = np.arange(_TRIAL_ROWS) % n_arms
    with pinned_settings():
        start, unravel = ravel_pytree(check_shapes(model, n_features, n_arms))
        nearby = start + 0.05 * random.normal(size=start.shape) / np.sqrt(n_features)
        trial = jax.jit(jax.vmap(lambda *args: _trial(model, unravel, *args), (None, 0, 0)))
        for place, point in ("the starting parameters", start), ("nearby parameters", nearby):
            total, values = trial(point, rows, arms)
            for what, value in values.items():
                if not np.isfinite(value).all():
                    raise _fault(
                        model,
                        f"{what[1]} is NaN or infinite at {place}. Look for a log, square root or "
                        "division at 0, also in the branch of a jnp.where that is not taken.",
                    )
            if isinstance(model, PropensityModel):
                check_total(model, total)


def check_shapes(model: TreatmentModel, n_features: int, n_arms: int) -> PyTree:
    """The starting parameters in float64, if every method traces and has the right shape."""
    check_size(model, n_features, n_arms)
    start = _call(model, "init", model.init, n_features, n_arms)
    leaves, has_weights = jax.tree.leaves(start), isinstance(model, WeightModel)
    if type(model).loss is WeightModel.loss and minimises_loss(model):
        raise _fault(model, "it needs a loss or an estimating_function, by which to be fitted.")
    if static := _leaves_that(lambda x: not _is_number(x), start):
        raise _fault(model, f"init must return a pytree of arrays, but {static}. {_STATIC_LEAVES}")
    if not sum(np.size(leaf) for leaf in leaves):
        known = "weights use known_weights" if has_weights else "scores use known_propensity"
        raise _fault(model, f"init returns no parameters. For fixed {known}.")
    theta = jax.tree.map(lambda leaf: np.asarray(leaf, float), start)
    x, arm = np.ones(n_features), np.int32(0)

    def shape_of(method: str, *args: Any) -> Any:
        function, note = getattr(model, method), _note_on_integers(start)
        traced = partial(jax.eval_shape, lambda *inner: function(*inner))
        return _call(model, method, traced, theta, x, *args, note=note)

    if has_weights:
        if (shape := getattr(shape_of("log_weight", arm), "shape", "no array")) != ():
            raise _fault(
                model, f"log_weight must return one subject's, a scalar, but its shape is {shape}."
            )
    elif (shape := getattr(shape_of("log_prob"), "shape", "no array")) != (n_arms,):
        raise _fault(
            model,
            f"log_prob must return one value for each arm, an array of shape ({n_arms},), "
            f"but its shape is {shape}.",
        )
    if (shape := getattr(shape_of("loss", arm), "shape", "no array")) != ():
        raise _fault(
            model, f"loss must return one subject's loss, a scalar, but its shape is {shape}."
        )
    equations = sum(leaf.size for leaf in jax.tree.leaves(shape_of("estimating_function", arm)))
    if equations != (parameters := sum(map(np.size, leaves))):
        raise _fault(
            model,
            f"estimating_function must return one value for each of {parameters} parameters, "
            f"but returns {equations}.",
        )
    return theta


def check_size(model: TreatmentModel, n_features: int, n_arms: int) -> int:
    """The number of parameters, found without making them where that can be done."""
    try:
        if is_built_in_linear(model):
            shapes = _linear_shapes(type(model), n_features, n_arms)
        else:
            shapes = jax.eval_shape(lambda: model.init(n_features, n_arms))
    except InputError:
        raise
    except Exception:  # `init` need not be traceable, and `check_shapes` explains its faults
        return 0
    size = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    what = f"The parameters of the propensity model {model!r}"
    at_most(MAX_PARAMETERS, size, what, "Use fewer terms or arms, or group rare levels.")
    return size


@lru_cache
def _linear_shapes(kind: type[TreatmentModel], n_features: int, n_arms: int) -> PyTree:
    """Remembered, because a trace takes a tenth as long as a small fit."""
    return jax.eval_shape(lambda: kind().init(n_features, n_arms))


def check_totals(model: PropensityModel, design: Features, n_arms: int) -> None:
    """On some subjects, near the starting parameters, since those alone may pass by symmetry."""
    start, unravel = ravel_pytree(model.init(len(design), n_arms))
    step = np.random.default_rng(0).normal(size=start.shape) / (20 * np.abs(design).max())
    check_total(model, jax.jit(partial(propensities, model))(unravel(start + step), design).sum(1))


def check_total(model: PropensityModel, total: Any) -> None:
    """Each subject's probabilities must sum to 1."""
    worst = np.argmax(np.abs(np.asarray(total) - 1))
    if abs(total[worst] - 1) > ROUNDED_TOTAL:
        raise _fault(
            model,
            f"the probabilities sum to {float(total[worst]):.6g}, not 1. log_prob must return the "
            "logarithms of the probabilities of all arms.",
        )


def suspected_fault(
    model: TreatmentModel, status: Status, n_features: int, n_arms: int
) -> str | None:
    """What in a user's model, and not in the data, would explain a fit that has failed."""
    method = "loss" if minimises_loss(model) else "estimating_function"
    with pinned_settings():
        subject = check_shapes(model, n_features, n_arms), np.ones(n_features), np.int32(0)
        fitted_by = trace_of(getattr(model, method), *subject)[0]
        # Those of log_prob do not count, since smooth functions such as logsumexp have some.
        if _kinks(fitted_by.jaxpr) > _kinks(trace_of(_forward(model)[1], *subject)[0].jaxpr):
            return (
                f"Its {method} takes an absolute value or a sign, as an L1 loss or a lasso penalty "
                "does, and so is not smooth. The solver and the standard errors need its "
                "derivatives. Use a square, as in a ridge penalty."
            )
        note = _note_on_integers(model.init(n_features, n_arms))
    if note and status == Status.SINGULAR:
        return f"The data do not determine all of its parameters.{note}"
    return None


def _kinks(program: Any) -> int:
    """Absolute values and signs, other than in functions that bring their own derivatives."""
    steps = [step for step in program.eqns if not step.primitive.name.startswith("custom_")]
    inner = sum(_kinks(each) for step in steps for each in jaxprs_in_params(step.params))
    return inner + sum(step.primitive.name in ("abs", "sign") for step in steps)


def _note_on_integers(start: PyTree) -> str:
    """An integer may be a starting value, but is more often a size that was meant to stay fixed."""
    found = _leaves_that(lambda x: jnp.issubdtype(jnp.result_type(x), jnp.integer), start)
    return f" In what init returns, {found}. {_STATIC_LEAVES}" if found else ""


def _leaves_that(holds: Callable[[Any], bool], start: PyTree) -> str:
    found = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(start) if holds(leaf)]
    return " and ".join(
        f"theta{jax.tree_util.keystr(path)} is of type {getattr(x, 'dtype', type(x).__name__)}"
        for path, x in found[:3]
    )


def _is_number(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
    return is_numeric and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.number)


def _forward(model: Any) -> tuple[str, Callable[..., Any]]:
    """The name of the method that gives its results, and that as a function of one subject."""
    if isinstance(model, WeightModel):
        return "log_weight", model.log_weight
    return "log_prob", lambda theta, x, arm: model.log_prob(theta, x)


def _trial(
    model: TreatmentModel, unravel: Callable[[Any], PyTree], point: Any, x: Any, arm: Any
) -> tuple[Any, dict[tuple[int, str], Any]]:
    name, forward = _forward(model)

    def result(point: Any) -> Any:
        return forward(unravel(point), x, arm)

    def equations(point: Any) -> Any:
        return ravel_pytree(model.estimating_function(unravel(point), x, arm))[0]

    source = "the gradient of the loss" if minimises_loss(model) else "estimating_function"
    values = {
        name: result(point),
        f"the gradient of {name}": jax.jacfwd(result)(point),
        "loss": model.loss(unravel(point), x, arm),
        source: equations(point),
        f"the derivative of {source}": jax.jacfwd(equations)(point),
    }
    # JAX sorts the keys of a dict, and the first fault is the one to report.
    return jnp.sum(jnp.exp(values[name])), dict(
        zip(enumerate(values), values.values(), strict=True)
    )


def _call(
    model: TreatmentModel, method: str, function: Callable[..., Any], *args: Any, note: str = ""
) -> Any:
    try:
        return function(*args)
    except InputError:
        raise
    except UNTRACEABLE as error:
        raise _fault(model, f"{method} {why_untraceable(error)}{note}") from error
    except Exception as error:
        raise _fault(model, f"{method} raised {type(error).__name__}: {error}{note}") from error


def _fault(model: TreatmentModel, problem: str) -> InputError:
    kind = "Weight" if isinstance(model, WeightModel) else "Propensity"
    return InputError(f"{kind} model {type(getattr(model, 'source', model)).__name__}: {problem}")
