"""The true curves of a design: as given, by quadrature, or from its potential outcomes."""

import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw._util.errors import InputError
from jaxipw._util.limits import sized
from jaxipw.core import Cohort, Estimates, Quantity, SubjectCurves, locate
from jaxipw.models import TILTS
from jaxipw.pipeline import estimate
from jaxipw.replicates import Job, Outputs
from jaxipw.simulation._designs import Data
from jaxipw.simulation._grid import Scenario
from jaxipw.simulation._pilot import Numbers, Pilot, Sampler
from jaxipw.simulation._procedures import Plan

Times = Float[Any, " time"]

_SUBJECTS = 2**23
_LEAST_DRAWS, _MOST_BLOCKS = 16, 128
_AT_ONCE = 2**14  # subjects
_OWN_STREAM = 2**31  # so that the truth shares no data set with the study


class Truth(NamedTuple):
    value: Float[np.ndarray, "arm curve time"]
    draws: Float[np.ndarray, "draw arm curve time"] | None = None  # whose mean it is, if simulated
    is_given: bool = False

    @classmethod
    def simulated(cls, sums: Outputs, estimand: str) -> "Truth":
        mass, total = sums[f"{estimand} mass"][:, None, None, None], sums[estimand]
        value = total.sum(axis=0) / mass.sum()
        return cls(value, value + (total - value * mass) / mass.mean())


def keywords_of(truth: Any, scenario: Scenario) -> Scenario:
    """Those of a scenario that a user's function for the truth takes."""
    try:
        parameters = list(inspect.signature(truth).parameters.values())[1:]
    except (TypeError, ValueError):
        return {}
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return scenario
    return {each.name: scenario[each.name] for each in parameters if each.name in scenario}


def read_truth(
    truth: Any, times: Times, scenario: Scenario, quantity: Quantity
) -> Float[np.ndarray, "arm curve time"] | None:
    if truth is None:
        return None
    given = truth(times, **keywords_of(truth, scenario)) if callable(truth) else truth
    sized("truth", given)
    try:
        value = np.array(given, float)
    except (TypeError, ValueError):
        value = np.zeros(())
    if value.ndim == 2 and quantity.axis is None:
        value = value[:, None]
    if value.ndim != 3 or value.shape[2] != len(times):
        raise InputError(
            f"truth must be an array of arms by causes by times ({len(times)}), or a function of "
            f"the times that returns one. Its shape is {value.shape}."
        )
    most, kind = (1, "probabilities") if quantity.scale == "probability" else (1e300, "from 0 up")
    if (bad := ~((value >= 0) & (value <= most))).any():
        cell = tuple(np.argwhere(bad)[0])
        raise InputError(
            f"truth must be {kind}, but is {value[cell]:g} at {[*map(int, cell)]}. "
            f"It holds each arm's own {quantity.title.lower()}, from which contrasts are found."
        )
    return value


def truth_job(plan: Plan, estimands: tuple[str, ...], pilot: Pilot, times: Times) -> Job:
    """Sums over the potential outcomes of many subjects, a block of data sets to each replicate."""
    data, quantity = pilot.data, plan.quantity
    outcomes = data.potential_time, data.potential_status
    if any(field is None or field.shape[2:] != (plan.n_arms,) for field in outcomes):
        raise InputError(
            "The truth is unknown. Give truth=, or have the design return potential_time and "
            f"potential_status, each with a column for each of {plan.n_arms} arms."
        )
    if "overlap" in estimands and data.propensity is None:
        raise InputError('The truth for estimand="overlap" needs the design to return propensity.')
    draws = max(_SUBJECTS // plan.n // (1 if quantity.by_subject else 4), _LEAST_DRAWS)
    size = -(-draws // _MOST_BLOCKS)
    batch = min(max(_AT_ONCE // plan.n, 1), size) if quantity.by_subject else size
    size = -(-size // batch) * batch
    task = _Potential(
        plan.sampler, quantity, estimands, plan.n_arms, plan.n_causes, draws, size, batch
    )
    settings: dict[str, Any] = {
        "kind": "truth",
        "of": quantity.name,
        "estimands": estimands,
        "n": plan.n,
    }
    settings |= {"times": times.tolist(), "probe": pilot.probe}
    settings["numbers"] = {name: value.tolist() for name, value in pilot.numbers.items()}
    cost = 300.0 * max(plan.n * batch, _AT_ONCE)
    blocks = -(-draws // size)
    job = Job(task, (times, pilot.numbers), blocks, None, cost, settings=settings, is_counted=False)
    return job._replace(code={"the design": plan.sampler.code})


@dataclass(frozen=True)
class _Potential:
    sampler: Sampler
    quantity: Quantity
    estimands: tuple[str, ...]
    n_arms: int
    n_causes: int
    draws: int  # in all
    size: int  # of a block
    batch: int

    def __call__(self, block: Int[Array, ""], shared: tuple[Times, Numbers]) -> dict[str, Array]:
        times, numbers = shared

        def draw(index: Array) -> tuple[Array, Data]:
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), index), _OWN_STREAM)
            data = self.sampler(key, numbers)
            observed = jax.nn.one_hot(data.arm.astype(int), self.n_arms)
            scores = observed if data.propensity is None else data.propensity
            mass = jnp.stack([TILTS[estimand](scores) for estimand in self.estimands], axis=1)
            return mass * (index < self.draws), data

        def sums(indices: Array) -> dict[str, Array]:
            pooled = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.vmap(draw)(indices))
            mass, data = pooled
            total = self._by_subject if self.quantity.by_subject else self._by_estimator
            outcomes = data.potential_time.T, data.potential_status.T.astype(int)
            found: dict[str, Array] = {}
            for estimand, own in zip(self.estimands, mass.T, strict=True):
                found |= {f"{estimand} mass": jnp.sum(own), estimand: total(own, *outcomes, times)}
            return found

        indices = block * self.size + jnp.arange(self.size, dtype=np.uint32)
        each = jax.lax.map(sums, indices.reshape(-1, self.batch))
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), each)

    def _by_subject(self, mass: Array, time: Array, status: Array, times: Times) -> Estimates:
        """The quantity is linear in the subjects' own curves, so it is taken of their sum."""
        assert self.quantity.by_subject is not None
        caused = jax.nn.one_hot(status - 1, self.n_causes, axis=1) * mass[None, None]
        since = times[None, None] - time[:, :, None]
        incidence, area = (caused @ x for x in (1.0 * (since >= 0), jnp.maximum(since, 0)))
        whole = jnp.full(len(times), jnp.sum(mass))
        return self.quantity.by_subject(SubjectCurves(whole, incidence, area))

    def _by_estimator(self, mass: Array, time: Array, status: Array, times: Times) -> Estimates:
        """The estimator itself, had everyone been in every arm and nobody been censored."""
        last, arm = jnp.max(times), jnp.repeat(jnp.arange(self.n_arms), len(mass))
        cohort = Cohort.from_arrays(
            jnp.minimum(time, last).ravel(),
            jnp.where(time > last, 0, status).ravel(),
            arm,
            n_causes=self.n_causes,
            n_arms=self.n_arms,
            known_weights=jnp.tile(mass, self.n_arms),
        )
        return jnp.sum(mass) * estimate(
            self.quantity, {"propensity": None}, cohort, locate(cohort, times)
        )
