"""The truth of a design: as given, by quadrature, or from a very large sample."""

import inspect
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxipw._backend import seen_part
from jaxipw._util.errors import InputError
from jaxipw._util.limits import sized
from jaxipw._util.text import show
from jaxipw.core import Cohort, Estimand, Estimates, OwnTilt, Quantity, SubjectCurves, locate
from jaxipw.models import BY_ARM, TARGET, TILTS, EntropyBalancing, Status, Treatment
from jaxipw.pipeline import estimate
from jaxipw.replicates import Job, Outputs
from jaxipw.simulation._designs import Data
from jaxipw.simulation._grid import Scenario
from jaxipw.simulation._pilot import Numbers, Pilot, Sampler
from jaxipw.simulation._plan import Columns, Plan

Times = Float[Any, " time"]

_SUBJECTS = 2**23
_LEAST_DRAWS, _MOST_BLOCKS = 16, 128
_RATIO_BLOCKS = 16  # and so large ones, since a ratio has a bias in a small sample
_AT_ONCE = 2**14  # subjects
_OWN_STREAM = 2**31  # so that the truth shares no data set with the study


class Truth(NamedTuple):
    value: Float[np.ndarray, "arm curve time"]
    draws: Float[np.ndarray, "draw arm curve time"] | None = None  # whose mean it is, if simulated
    is_given: bool = False

    @classmethod
    def simulated(cls, sums: Outputs, population: "Population") -> "Truth":
        mass, total = sums[f"{population.name} mass"][:, None, None, None], sums[population.name]
        if not mass.sum() > 0:
            raise InputError(
                "The truth is unknown: nobody in the design is in the population, or its tilt is "
                "NaN, or no weights give the design the target's means."
            )
        value = total.sum(axis=0) / mass.sum()
        return cls(value, value + (total - value * mass) / mass.mean())


class Population(NamedTuple):
    """How much each subject of a design counts in an analysis's truth."""

    estimand: Estimand
    trim: float | None = None
    covariates: Columns = None  # that a user's tilt reads, or the means are of
    means: tuple[float, ...] | None = None

    @classmethod
    def of(cls, plan: Plan, target: Any) -> "Population":
        estimand, trim = plan.analysis.estimand, plan.analysis.trim
        if plan.target is not None:  # whose own subjects are then those of the truth
            return cls("ate")
        if estimand == TARGET:
            return cls(estimand, None, plan.covariates, tuple(target.tolist()))
        return cls(estimand, trim, None if isinstance(estimand, str) else plan.covariates)

    @property
    def name(self) -> str:
        """In a checkpoint."""
        if self == Population(self.estimand):
            return str(self.estimand)
        code = seen_part(self.estimand.code) if isinstance(self.estimand, OwnTilt) else ""
        return f"{self.estimand}-{sha256(repr((code, *self[1:])).encode()).hexdigest()[:16]}"

    @property
    def needs_scores(self) -> bool:
        return self.trim is not None or self.estimand not in (*BY_ARM, TARGET)

    def mass(self, data: Data, n_arms: int) -> Float[Array, " subject"]:
        observed = jax.nn.one_hot(data.arm.astype(int), n_arms)
        scores = observed if data.propensity is None else data.propensity
        chosen = (
            []
            if data.covariates is None
            else [data.covariates[:, k] for k in self.covariates or ()]
        )
        design = jnp.stack([jnp.ones(len(scores)), *chosen])
        if self.means is not None:
            return _tilted(design, jnp.array(self.means))
        if isinstance(self.estimand, str):
            tilt = TILTS[self.estimand](scores)
        else:
            tilt = jax.vmap(self.estimand, (0, 1))(scores, design)
        return tilt if self.trim is None else tilt * (scores.min(axis=1) >= self.trim)


def _tilted(
    design: Float[Array, "feature subject"], means: Float[Array, " feature"]
) -> Float[Array, " subject"]:
    """The most even masses with these means: entropy balancing of all the subjects as one arm."""
    scale = jnp.append(1, design[1:].std(axis=1))[:, None]
    centred = (design - jnp.append(0, means[1:])[:, None]) / scale
    rows = centred, jnp.zeros(design.shape[1], int), design[0]
    model = Treatment(EntropyBalancing(TARGET), TARGET, 0.0, 1, *rows, means=jnp.eye(len(means))[0])
    theta, status, _ = model.solve()
    return jnp.where(status > Status.BOUNDARY, jnp.nan, model.factor(theta))


def keywords_of(truth: Any, scenario: Scenario) -> Scenario:
    """Those of a scenario that a user's function for the truth takes."""
    try:
        parameters = list(inspect.signature(truth).parameters.values())[
            _takes_times(truth, scenario) :
        ]
    except (TypeError, ValueError):
        return {}
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return scenario
    return {each.name: scenario[each.name] for each in parameters if each.name in scenario}


def _takes_times(truth: Any, scenario: Scenario) -> bool:
    """Unless its first argument is one of the scenario's, or it has none."""
    try:
        first = next(iter(inspect.signature(truth).parameters.values()), None)
    except (TypeError, ValueError):
        return True
    return not (first is None or first.name in scenario or first.kind is first.VAR_KEYWORD)


def read_truth(truth: Any, times: Times, scenario: Scenario) -> Float[np.ndarray, "..."] | None:
    if truth is None:
        return None
    first = [times] if _takes_times(truth, scenario) else []
    given = truth(*first, **keywords_of(truth, scenario)) if callable(truth) else truth
    sized("truth", given)
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def given_truth(
    value: Float[np.ndarray, "..."] | None, plan: Plan, times: Times
) -> Float[np.ndarray, "arm curve time"]:
    """Laid out as the plan's estimates. One number stands for several only if it is no effect."""
    if plan.is_curve:
        assert value is not None
        return true_curves(value, times, plan.quantity)
    if value is None:
        raise InputError("Give truth=, since the design cannot say what your estimator is to find.")
    is_ratio = plan.own_shape is None
    shape = (plan.n_arms - 1, plan.n_causes) if plan.own_shape is None else plan.own_shape
    if value.ndim == 0 and value == float(is_ratio):
        value = np.full(shape, value)
    fits = [k for k in value.shape if k != 1] == [k for k in shape if k != 1]
    if not (fits and np.all(np.isfinite(value) & ((value > 0) | (not is_ratio)))):
        what = (
            "hazard ratios of the other arms, by cause," if is_ratio else "the estimator's values,"
        )
        raise InputError(
            f"truth must be {what} of shape {shape}, but is {show(value.tolist())}, of shape "
            f"{value.shape}."
        )
    if is_ratio:
        return np.pad(np.log(value).reshape(*shape, 1), [(1, 0), (0, 0), (0, 0)])
    return value.reshape(1, 1, -1)


def true_curves(
    value: Float[np.ndarray, "..."], times: Times, quantity: Quantity
) -> Float[np.ndarray, "arm curve time"]:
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


def truth_job(plan: Plan, populations: tuple[Population, ...], pilot: Pilot, times: Times) -> Job:
    """Sums over many subjects, a block of data sets to each replicate."""
    data, quantity, sampler = pilot.data, plan.quantity, pilot.sampler
    outcomes = data.potential_time, data.potential_status
    if not quantity.is_curve and (data.propensity is None or plan.target):
        remedy = "" if plan.target else ", or have the design return propensity"
        raise InputError(f"A true hazard ratio needs the true weights. Give truth={remedy}.")
    if quantity.is_curve and any(
        field is None or field.shape[2:] != (plan.n_arms,) for field in outcomes
    ):
        source = "target" if plan.target else "design"
        raise InputError(
            f"The truth is unknown. Give truth=, or have the {source} return potential_time and "
            f"potential_status, each with a column for each of {plan.n_arms} arms."
        )
    for each in populations if data.propensity is None else ():
        if each.needs_scores:
            option = "trim=" if each.trim else f'estimand="{each.estimand}"'
            raise InputError(f"The truth for {option} needs the design to return propensity.")
    draws = max(_SUBJECTS // sampler.n // (1 if quantity.by_subject else 4), _LEAST_DRAWS)
    size = -(-draws // (_MOST_BLOCKS if quantity.is_curve else _RATIO_BLOCKS))
    batch = min(max(_AT_ONCE // sampler.n, 1), size) if quantity.by_subject else size
    size = -(-size // batch) * batch
    task = _Potential(
        sampler, quantity, populations, plan.n_arms, plan.n_causes, draws, size, batch
    )
    settings: dict[str, Any] = {
        "kind": "truth",
        "of": quantity.name,
        "estimands": tuple(each.name for each in populations),
        "n": sampler.n,
    }
    settings |= {"times": times.tolist(), "probe": pilot.probe}
    settings["numbers"] = {name: value.tolist() for name, value in pilot.numbers.items()}
    cost = 300.0 * max(sampler.n * batch, _AT_ONCE)
    blocks = -(-draws // size)
    job = Job(task, (times, pilot.numbers), blocks, None, cost, settings=settings, is_counted=False)
    tilts = [each.estimand.code for each in populations if isinstance(each.estimand, OwnTilt)]
    return job._replace(
        code={"the design": sampler.code} | ({"the estimand": tilts} if tilts else {})
    )


@dataclass(frozen=True)
class _Potential:
    sampler: Sampler
    quantity: Quantity
    populations: tuple[Population, ...]
    n_arms: int
    n_causes: int
    draws: int  # in all
    size: int  # of a block
    batch: int

    def __call__(self, block: Int[Array, ""], shared: tuple[Times, Numbers]) -> dict[str, Array]:
        times, numbers = shared

        def draw(index: Array) -> tuple[Array, Data]:
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), index), _OWN_STREAM)
            return jnp.full(self.sampler.n, index < self.draws), self.sampler(key, numbers)

        def sums(indices: Array) -> dict[str, Array]:
            pooled = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.vmap(draw)(indices))
            counts, data = pooled
            total = self._by_subject if self.quantity.by_subject else self._by_estimator
            total = total if self.quantity.is_curve else self._by_true_weights
            found: dict[str, Array] = {}
            for each in self.populations:
                own, name = each.mass(data, self.n_arms) * counts, each.name
                found |= {f"{name} mass": jnp.sum(own), name: total(own, data, times)}
            return found

        indices = block * self.size + jnp.arange(self.size, dtype=np.uint32)
        each = jax.lax.map(sums, indices.reshape(-1, self.batch))
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), each)

    def _by_subject(self, mass: Array, data: Any, times: Times) -> Estimates:
        """The quantity is linear in the subjects' own curves, so it is taken of their sum."""
        assert self.quantity.by_subject is not None
        time, status = data.potential_time.T, data.potential_status.T.astype(int)
        caused = jax.nn.one_hot(status - 1, self.n_causes, axis=1) * mass[None, None]
        since = times[None, None] - time[:, :, None]
        incidence, area = (caused @ x for x in (1.0 * (since >= 0), jnp.maximum(since, 0)))
        whole = jnp.full(len(times), jnp.sum(mass))
        return self.quantity.by_subject(SubjectCurves(whole, times, incidence, area))

    def _by_estimator(self, mass: Array, data: Any, times: Times) -> Estimates:
        """The estimator itself, had everyone been in every arm and nobody been censored."""
        time, status = data.potential_time.T, data.potential_status.T.astype(int)
        last, arm = jnp.max(times), jnp.repeat(jnp.arange(self.n_arms), len(mass))
        cohort = Cohort.from_arrays(
            jnp.minimum(time, last).ravel(),
            jnp.where(time > last, 0, status).ravel(),
            arm,
            n_causes=self.n_causes,
            n_arms=self.n_arms,
            known_weights=jnp.tile(mass, self.n_arms),
        )
        return jnp.sum(mass) * self._of(cohort, times)

    def _by_true_weights(self, mass: Array, data: Any, times: Times) -> Estimates:
        """A hazard ratio depends on who is at risk when, so it is of the data as they are seen."""
        own = jnp.take_along_axis(data.propensity, data.arm.astype(int)[:, None], axis=1)[:, 0]
        cohort = Cohort.from_arrays(
            data.time,
            data.status,
            data.arm,
            n_causes=self.n_causes,
            n_arms=self.n_arms,
            case_weight=data.case_weight,
            entry=data.entry,
            known_weights=mass / own,
        )
        return jnp.sum(mass) * self._of(cohort, times)

    def _of(self, cohort: Cohort, times: Times) -> Estimates:
        return estimate(self.quantity, {"propensity": None}, cohort, locate(cohort, times))
