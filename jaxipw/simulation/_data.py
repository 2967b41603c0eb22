"""What a design returns."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxipw._backend import UNTRACEABLE, why_untraceable
from jaxipw._util.errors import InputError


class Data(NamedTuple):
    """One simulated data set. A design may also return a dict with these keys.

    Attributes:
        time: Of the first event or of censoring.
        status: 0 for censored, and 1, 2, ... for the causes.
        arm: From 0, the reference.
        covariates: Without an intercept.
        propensity: The true probability of arm 1, or of every arm, for the oracle procedure.
        potential_time: The uncensored time in each arm, from which the truth can be found.
        potential_status: The cause in each arm.
        entry: Times of late entry.
        cluster: Codes from 0.
        case_weight: Sampling weights. A weight of 0 takes a subject out of the sample.

    Examples:
        >>> import jax, jaxipw
        >>> def trial(key, n):
        ...     noise = jax.random.exponential(key, (2, n))
        ...     arm, status = (noise[0] > 0.7).astype(int), jax.numpy.ones(n, int)
        ...     return jaxipw.simulation.Data(time=noise[1], status=status, arm=arm)
        >>> trial(jax.random.key(0), 100).time.shape
        (100,)
    """

    time: Float[Array, " subject"]
    status: Int[Array, " subject"]
    arm: Int[Array, " subject"]
    covariates: Float[Array, "subject feature"] | None = None
    propensity: Float[Array, " subject *arm"] | None = None
    potential_time: Float[Array, "subject arm"] | None = None
    potential_status: Int[Array, "subject arm"] | None = None
    entry: Float[Array, " subject"] | None = None
    cluster: Int[Array, " subject"] | None = None
    case_weight: Float[Array, " subject"] | None = None


Design = Callable[..., Data | Mapping[str, Any]]


def draw(design: Design, key: PRNGKeyArray, n: int, scenario: Mapping[str, Any]) -> Data:
    """Call a design. In the result, covariates and propensities are always matrices."""
    try:
        drawn = design(key, n, **scenario)
    except UNTRACEABLE as error:
        raise InputError(
            f"The design {why_untraceable(error)} Draw with jax.random from the key."
        ) from error
    data = Data._make(None if field is None else jnp.asarray(field) for field in _as_data(drawn))
    for name, field in data._asdict().items():
        if field is not None and field.shape[:1] != (n,):
            raise InputError(
                f"The design's {name} has shape {field.shape}, but needs n = {n} rows."
            )
    if data.covariates is not None:
        data = data._replace(covariates=data.covariates.reshape(n, -1))
    if data.propensity is not None and data.propensity.ndim == 1:
        data = data._replace(propensity=jnp.stack([1 - data.propensity, data.propensity], axis=1))
    return data


def _as_data(drawn: Any) -> Data:
    if isinstance(drawn, Data):
        return drawn
    required = set(Data._fields) - set(Data._field_defaults)
    if isinstance(drawn, Mapping) and required <= drawn.keys() <= set(Data._fields):
        return Data(**drawn)
    got = f"the keys {list(drawn)}" if isinstance(drawn, Mapping) else f"a {type(drawn).__name__}"
    raise InputError(
        "A design must return a jaxipw.simulation.Data, or a dict with the keys time, status and "
        f"arm and any of {', '.join(Data._field_defaults)}. It returned {got}."
    )
