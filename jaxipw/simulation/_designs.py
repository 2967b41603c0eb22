"""What a design returns, and Deng and Wang's design with its true curves."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxipw._backend import UNTRACEABLE, usual_rules, why_untraceable
from jaxipw._util.errors import InputError, one_of
from jaxipw.models import TILTS

QUANTITIES = "cif", "survival", "cumulative_hazard", "time_lost", "restricted_mean"  # known exactly

# Columns are the control and the treated arm.
_TREATMENT = 0.2, np.array([0.5, -0.5, 0.0])
_LOG_HAZARD = np.array([[0, 0], [1 / 3, 1 / 5], [-1 / 3, 1 / 5]])
_FIRST_CAUSE = np.array([[0.0, -0.1]]), np.array([[0.2, 0.2], [-0.1, 0.2], [0.1, 0.2]])
_FIRST_CAUSE_TREND = np.array([[0.05, 0.03]])
_CENSORING = 6, 12

_HERMITE_NODES, _LEGENDRE_NODES = 20, 40
_NEGLIGIBLE = 1e-14  # as the mass of a node, which half of them have
_CERTAIN = 40  # a cumulative hazard that nobody outlives, to 17 digits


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
    data = Data._make(None if field is None else jnp.asarray(field) for field in as_data(drawn))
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


def as_data(drawn: Any) -> Data:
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


@dataclass(frozen=True)
class PaperDesign:
    """The cumulative hazard of any event is `t**shape / divisor` times a relative risk.

    Three keywords give strengths. Each is 1 in the paper, and 0 for none at all.

    Args:
        confounding: Multiplies the slopes of the log odds of treatment.
        effect: Multiplies each difference of the treated arm's parameters from the control arm's:
            on the log scale for `shape` and `divisor`.
        censoring: Divides the censoring times.
    """

    shape: tuple[float, float]
    divisor: tuple[float, float]

    @usual_rules()
    def __call__(
        self,
        key: PRNGKeyArray,
        n: int,
        *,
        confounding: Any = 1,
        effect: Any = 1,
        censoring: Any = 1,
    ) -> Data:
        normal, uniform = jax.random.split(key)
        x, chances = jax.random.normal(normal, (n, 3)), jax.random.uniform(uniform, (4, n, 1))
        return self._subjects(x, chances, confounding, effect, censoring)

    def _subjects(
        self, x: Any, chances: Any, confounding: Any, effect: Any, censoring: Any
    ) -> Data:
        (for_arm, for_time, for_cause, for_censoring), law = chances, self._law(effect)
        propensity = _propensity(x, confounding, jnp)
        arm = (for_arm[:, 0] < propensity).astype(int)
        time = (-jnp.log1p(-for_time) / law.rate(x, jnp)) ** (1 / law.shape)
        cause = jnp.where(for_cause < law.first_cause(x, time, jnp), 1, 2)
        end = (_CENSORING[0] + (_CENSORING[1] - _CENSORING[0]) * for_censoring[:, 0]) / censoring
        own_time, own_cause = (
            jnp.where(arm == 1, both[:, 1], both[:, 0]) for both in (time, cause)
        )
        status = jnp.where(own_time <= end, own_cause, 0)
        return Data(jnp.minimum(own_time, end), status, arm, x, propensity, time, cause)

    def truth(
        self,
        times: Float[np.ndarray, " time"],
        estimand: str,
        *,
        of: str = "cif",
        confounding: float = 1,
        effect: float = 1,
        censoring: float = 1,
    ) -> Float[np.ndarray, "arm cause time"]:
        """By Gauss-Hermite quadrature over the covariates and Gauss-Legendre over time."""
        nodes, masses = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
        index = np.indices((_HERMITE_NODES,) * 3).reshape(3, -1).T
        x, mass = nodes[index], masses[index].prod(axis=1)
        x, mass = x[mass > _NEGLIGIBLE], mass[mass > _NEGLIGIBLE]
        treated = _propensity(x, confounding, np)
        mass *= TILTS[estimand](np.stack([1 - treated, treated], axis=1))
        law, of = self._law(effect), one_of("of", of, QUANTITIES)
        return np.stack([law.mean(of, x, mass / mass.sum(), time) for time in times], axis=-1)

    def _law(self, effect: Any) -> "_Law":
        toward = np.array([0.0, 1.0]) * effect

        def blend(both: np.ndarray) -> Any:
            return (1 - toward[None]) * both[:, :1] + toward[None] * both[:, 1:]

        shape, divisor = (
            (control ** (1 - toward) * treated**toward)[None]
            for control, treated in (self.shape, self.divisor)
        )
        return _Law(shape, divisor, *map(blend, (_LOG_HAZARD, *_FIRST_CAUSE, _FIRST_CAUSE_TREND)))


class _Law(NamedTuple):
    """Of the potential outcomes, with a column for each arm."""

    shape: Any
    divisor: Any
    log_hazard: Any
    intercept: Any  # this and the rest are of the log odds that the cause is the first
    slopes: Any
    trend: Any

    def rate(self, x: Any, xp: Any) -> Any:
        return xp.exp(x @ self.log_hazard) / self.divisor

    def first_cause(self, x: Any, time: Any, xp: Any) -> Any:
        return 1 / (1 + xp.exp(-self.intercept - x @ self.slopes - self.trend * time))

    def mean(
        self, of: str, x: np.ndarray, mass: np.ndarray, time: float
    ) -> Float[np.ndarray, "arm curve"]:
        if of == "restricted_mean":
            return time - self.mean("time_lost", x, mass, time).sum(axis=1, keepdims=True)
        rate = self.rate(x, np)
        if of == "survival":
            return (mass @ np.exp(-rate * time**self.shape))[:, None]
        nodes, widths = np.polynomial.legendre.leggauss(_LEGENDRE_NODES)
        # A shape that is no whole number has a cusp at 0, which a power of the nodes smooths out.
        power = np.where(self.shape % 1, np.maximum(4 / self.shape, 1), 1)
        unit = (nodes[:, None, None] + 1) / 2
        end = np.minimum(time, (_CERTAIN / rate) ** (1 / self.shape))
        end = np.full_like(rate, time) if of == "cumulative_hazard" else end
        t, cumulative = end * unit**power, rate * end**self.shape * unit ** (power * self.shape)
        least = cumulative.min(axis=1, keepdims=True) if of == "cumulative_hazard" else 0
        free = np.exp(least - cumulative)
        density = free * cumulative * (self.shape * power * widths[:, None, None] / (2 * unit))
        if of == "cumulative_hazard":  # that of the population, among those who are left
            density /= (mass @ free)[:, None]
        elif of == "time_lost":
            density *= time - t
        first = density * self.first_cause(x, t, np)
        return np.stack([mass @ each.sum(axis=0) for each in (first, density - first)], axis=-1)


def check_strengths(scenario: dict[str, Any]) -> None:
    for name, value in scenario.items():
        is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if not is_number or (name == "censoring" and value < 0):
            rule = "at least 0" if name == "censoring" else "finite"
            raise InputError(f"The paper's {name} must be a number, {rule}, not {value!r}.")


def _propensity(x: Any, confounding: Any, xp: Any) -> Any:
    return 1 / (1 + xp.exp(-_TREATMENT[0] - x @ (confounding * _TREATMENT[1])))


DESIGNS = {
    "paper": PaperDesign(shape=(1, 2), divisor=(3, 25)),  # the one behind the published tables
    "paper-text": PaperDesign(shape=(2, 3), divisor=(6, 15)),  # the one printed in the text
}
