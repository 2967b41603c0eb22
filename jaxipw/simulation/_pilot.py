"""A first look at a design, before any study is run on it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float, PRNGKeyArray

from jaxipw._backend import code_digest, digest_of, numbers_apart, run_compiled, seen_part, trace_of
from jaxipw._util.errors import InputError, warn
from jaxipw._util.limits import MAX_DESIGN_CELLS, at_most
from jaxipw.simulation._designs import Data, Design, PaperDesign, draw
from jaxipw.simulation._grid import Scenario

Numbers = dict[str, Float[Any, "..."]]

_SUBJECTS = 20_000
_REMEDY = "Draw every random number with jax.random, from the key that the design is given."
_UNOBSERVED = ("propensity", "potential_time", "potential_status")


@dataclass(frozen=True)
class Sampler:
    """A design with all that it needs as constants. A scenario's other `Numbers` are data."""

    design: Design = field(compare=False)
    constants: Scenario = field(compare=False)
    code: Hashable  # stands for those two, whose globals may have changed since they were compiled
    n: int

    def __call__(self, key: PRNGKeyArray, numbers: Numbers) -> Data:
        return draw(self.design, key, self.n, self.constants | numbers)


class Pilot(NamedTuple):
    sampler: Sampler
    numbers: Numbers
    data: Data  # enough data sets to see every arm and cause, along a leading axis

    @property
    def first(self) -> Data:
        return jax.tree.map(lambda field: field[0], self.data)

    def check_varies(self) -> None:
        others = _draw(self.sampler, self.numbers, 1, len(self.data.time))
        pairs = zip(Data._fields, self.data, others, strict=True)
        fixed = {
            name
            for name, a, b in pairs
            if a is None or np.array_equal(a, np.asarray(b), equal_nan=True)
        }
        if fixed >= set(Data._fields) - set(_UNOBSERVED):
            raise InputError(
                "The design ignores its key: every replicate would be the same data set, as when "
                f"it draws from NumPy or from a fixed key. {_REMEDY}"
            )
        if fixed >= {"time", "status"}:
            warn(f"The design gives the same times and statuses for every key. {_REMEDY}")

    @property
    def probe(self) -> list[float]:
        return probe_of(jax.tree.leaves(self.data))


def probe_of(arrays: list[np.ndarray]) -> list[float]:
    """Numbers by which a checkpoint knows the code that computed these."""
    return [float(np.sum(np.abs(values), where=np.isfinite(values))) for values in arrays]


class Trials:
    """Tries a design on scenarios, to learn which of their values can be traced."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._samplers: dict[Hashable, Sampler | Exception] = {}
        self._is_faithful: dict[Hashable, bool] = {}

    def pilot(self, n: int, scenario: Scenario) -> Pilot:
        numeric = {k: np.asarray(x, float) for k, x in scenario.items() if _is_numeric(x)}
        numbers = numeric
        if isinstance(self._sampler(n, scenario, numeric), Exception):
            numbers = {}
            for name, value in numeric.items():
                if isinstance(self._sampler(n, scenario, numbers | {name: value}), Sampler):
                    numbers[name] = value
        if isinstance(sampler := self._sampler(n, scenario, numbers), Exception):
            raise sampler
        return Pilot(sampler, numbers, _draw(sampler, numbers, 0, -(-_SUBJECTS // n)))

    def _sampler(self, n: int, scenario: Scenario, numbers: Numbers) -> Sampler | Exception:
        constants = {name: x for name, x in scenario.items() if name not in numbers}
        if isinstance(self._design, PaperDesign):
            return Sampler(self._design, constants, repr((self._design, constants)), n)
        shapes = tuple((name, value.shape) for name, value in numbers.items())
        types = tuple(type(scenario[name]) for name in numbers)
        kind: Any = shapes, types, tuple(map(_identity, constants.values()))
        if (n, kind) not in self._samplers:
            try:
                sampler = _traced(Sampler(self._design, constants, None, n), numbers)
                if kind not in self._is_faithful:
                    self._is_faithful[kind] = _is_faithful(sampler, numbers, scenario)
                self._samplers[n, kind] = sampler if self._is_faithful[kind] else TypeError()
            except Exception as error:
                self._samplers[n, kind] = error
        return self._samplers[n, kind]


def _is_numeric(value: Any) -> bool:
    """Whole numbers are traced as floats too, since those of JAX take no negative power."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype.kind == "f"
    is_exact = not isinstance(value, Integral) or abs(int(value)) < 2**53
    return isinstance(value, Real) and not isinstance(value, bool) and is_exact


def _identity(constant: Any) -> Any:
    is_plain = isinstance(constant, str | Real | np.generic)
    return (type(constant), constant) if is_plain else id(constant)


def _traced(sampler: Sampler, numbers: Numbers) -> Sampler:
    def measured(key: PRNGKeyArray, numbers: Numbers) -> Data:
        data = sampler(key, numbers)
        size = sum(field.size for field in jax.tree.leaves(data)) * -(-_SUBJECTS // sampler.n)
        at_most(MAX_DESIGN_CELLS, size, "The numbers that the design draws", "Lower n.")
        return data

    code, again = (code_digest(measured, jax.random.key(0), numbers) for _ in range(2))
    if seen_part(code) != seen_part(again):
        raise InputError(
            "The design gives other numbers each time that it is called with the same key, as when "
            f"it draws from NumPy. Under JAX, every replicate would share that draw. {_REMEDY}"
        )
    if numbers and code != seen_part(code):
        raise TypeError("A callback may close over a scenario's value, which must then be plain.")
    return replace(sampler, code=code)


def _is_faithful(sampler: Sampler, numbers: Numbers, scenario: Scenario) -> bool:
    """A design that asks for a value's type may take another branch for a traced one."""
    if not numbers:
        return True
    program, fields = trace_of(replace(sampler, constants=scenario), jax.random.key(0), {})
    # With its numbers as data, this program too serves the next call's scenarios.
    general, held = numbers_apart(program)

    def design(key: PRNGKeyArray, n: int, held: list[Array]) -> Data:
        return jax.tree.unflatten(fields, jaxpr_as_fun(general)(*held, key))

    plain = Sampler(design, {}, digest_of((general, fields)), sampler.n)
    count = -(-_SUBJECTS // sampler.n)
    pairs = zip(
        _draw(sampler, numbers, 0, count), _draw(plain, {"held": held}, 0, count), strict=True
    )
    return all(
        a is b if a is None or b is None else np.allclose(a, b, 1e-9, 1e-12, equal_nan=True)
        for a, b in pairs
    )


def _draw(sampler: Sampler, numbers: Numbers, seed: int, count: int) -> Data:
    arguments = sampler, numbers, np.int64(seed), count
    return jax.tree.map(
        np.asarray, run_compiled(_data_sets, *arguments, rows=count * sampler.n, passes=1)
    )


def _data_sets(sampler: Sampler, numbers: Numbers, seed: Array, count: int) -> Data:
    return jax.vmap(sampler, (0, None))(jax.random.split(jax.random.key(seed), count), numbers)
