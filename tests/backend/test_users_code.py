"""A user's code is known by what it computes, and shares nothing where that cannot be seen."""

import pickle
import subprocess
import sys
from functools import partial, wraps
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from jax.extend.core import Primitive

import jaxipw
from jaxipw import InputError, core
from jaxipw._backend import code_digest, run_compiled, safe_divide
from tests.checks import assert_allclose
from tests.cohorts import cohort, fit, unwarned
from tests.user_models import Cauchit

X = np.arange(1, 4, dtype=np.float32)
DATA = cohort(200)


def forward(slope):
    same = jax.custom_jvp(lambda x: 1 * x)
    same.defjvp(lambda x, change: (same(*x), slope * change[0]))
    return same


def reverse(slope):
    same = jax.custom_vjp(lambda x: 1 * x)
    same.defvjp(lambda x: (same(x), None), lambda _, change: (slope * change,))
    return same


def batching(slope):
    same = jax.custom_batching.custom_vmap(lambda x: 1 * x)
    same.def_vmap(lambda _, batched, x: (slope * x, batched[0]))
    return same


def second_derivative(slope):
    square, inner = jax.custom_jvp(lambda x: x * x), forward(slope)
    square.defjvps(lambda change, _, x: 2 * inner(x) * change)
    return square


def long_table(slope):
    table = np.where(np.arange(5000) == 2500, slope, 0).astype(np.float32)
    same = jax.custom_jvp(lambda x: 1 * x)
    same.defjvps(lambda change, _, x: change * jnp.sum(table * x[0]))
    return same


def root(slope):
    def solved(x):
        return jax.lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda _, y: slope * y)

    return solved


RULES = {
    "custom_jvp": forward,
    "custom_vjp": reverse,
    "custom_vmap": batching,
    "second derivative": second_derivative,
    "long table": long_table,
    "in jit": lambda slope: jax.jit(forward(slope)),
    "in remat": lambda slope: jax.checkpoint(forward(slope)),
    "in vmap": lambda slope: jax.vmap(reverse(slope)),
    "in scan": lambda slope: partial(jax.lax.map, reverse(slope)),
    "in cond": lambda slope: lambda x: jax.lax.cond(x[0] > 0, forward(slope), jnp.sin, x),
}


@pytest.mark.parametrize("make", RULES.values(), ids=RULES)
def test_a_rule_is_part_of_the_code(make):
    first, again, edited = (code_digest(make(slope), X) for slope in (1.0, 1.0, 2.0))
    assert first == again != edited


def test_so_is_the_solver_of_a_roots_derivative():
    assert code_digest(root(1.0), X) != code_digest(root(2.0), X)


def test_the_names_of_the_results_are_part_of_the_code():
    assert code_digest(lambda x: {"entry": x}, X) != code_digest(lambda x: {"cluster": x}, X)


def own_primitive(x):
    primitive = Primitive("own")
    primitive.def_abstract_eval(lambda x: x)
    return primitive.bind(x)


def callback_in_rule(x):
    same = jax.custom_jvp(lambda x: 1 * x)
    same.defjvps(lambda change, _, x: change * jax.pure_callback(np.cos, x, x))
    return same(x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.lax.map(lambda y: io_callback(np.sin, y, y), x),
        callback_in_rule,
        own_primitive,
    ],
)
def test_code_that_cannot_be_seen_is_like_no_other(function):
    assert code_digest(function, X) != code_digest(function, X)


def test_an_edit_to_the_equations_of_a_users_own_root_is_seen():
    def with_slope(slope):
        def root(x):
            return jax.lax.custom_root(
                lambda y: slope * y - x, x, lambda _, y: y, lambda g, y: y / g(jnp.ones_like(y))
            )

        return root

    assert code_digest(with_slope(1.0), X) != code_digest(with_slope(2.0), X)


def digests():
    def design(key):
        return jax.nn.softplus(jax.random.gamma(key, 2.0, (3,))), jnp.einsum(
            "i,i", X, jax.random.permutation(key, 3)
        )

    def estimator(time):
        arm = np.array([0, 1, 1])
        made = core.Cohort.from_arrays(time, arm, arm, X[:, None], n_causes=1, censoring=X[:, None])
        return core.cif(core.fit_propensity(made).theta, made, time)

    with jax.enable_x64(True):
        found = [code_digest(make(1.0), X) for make in RULES.values()]
        return [*found, code_digest(design, jax.random.key(0)), code_digest(estimator, X)]


def test_another_process_finds_the_same_digests():
    script = "from tests.backend.test_users_code import digests; print(*digests())"
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.stdout.split() == digests(), done.stderr


def test_a_function_that_takes_the_name_of_ours_is_not_taken_for_it():
    namespace = {}
    for factor in (1, 2):
        exec(f"def function(x): return {factor} * x", namespace)
        function = wraps(safe_divide)(namespace["function"])
        assert_allclose(run_compiled(function, X, rows=3, passes=1), factor * X)


@pytest.mark.parametrize("rule", [forward, reverse])
def test_an_estimate_follows_an_edited_rule(rule):
    def mean_time(theta, cohort):
        return same(jnp.average(cohort.time, weights=cohort.case_weight))

    result, errors = fit(DATA), []
    for slope in (1.0, 3.0):
        same = rule(slope)
        errors.append(result.estimate(mean_time).se.item())
    assert_allclose(errors, np.array([1, 3]) * DATA["T"].std(ddof=0) / np.sqrt(len(DATA)))


class Ruled(Cauchit):
    def __init__(self, same):
        self.same = same

    def log_prob(self, theta, x):
        return self.same(super().log_prob(theta, x))

    def estimating_function(self, theta, x, arm):
        return x * (arm - jnp.exp(super().log_prob(theta, x)[1]))


def test_a_model_follows_an_edited_rule():
    """With a slope of 0 the weights do not move with theta, and the correction vanishes."""
    right, flat = (fit(DATA, propensity=Ruled(forward(slope))) for slope in (1.0, 0.0))
    with unwarned():
        naive = right.cif([1], variance="naive").se
        assert not np.allclose(right.cif([1]).se, naive, rtol=1e-3)
        assert_allclose(flat.cif([1]).se, naive)


def test_a_fit_keeps_the_reverse_rule_that_it_was_made_with():
    slope = [1.0]
    same = jax.custom_vjp(lambda x: 1 * x)
    same.defvjp(lambda x: (1 * x, None), lambda _, change: (slope[0] * change,))

    class Penalised(Cauchit):
        def __init__(self, through):
            self.through = through

        def loss(self, theta, x, arm):
            return super().loss(theta, x, arm) + 0.05 * jnp.sum(self.through(theta) ** 2)

    fits = [fit(DATA, propensity=Penalised(through)) for through in (same, jnp.asarray)]
    slope[0] = 50.0
    with unwarned():
        assert_allclose(*(each.bootstrap([1], 8).cif().se for each in fits), rtol=1e-6)


class Calling(Cauchit):
    def __init__(self, shift):
        self.shift = shift

    def log_prob(self, theta, x):
        shape = jax.ShapeDtypeStruct((), np.float32)
        shift = jax.pure_callback(lambda: np.float32(self.shift), shape, vmap_method="sequential")
        return super().log_prob(theta.at[0].add(shift), x)


def test_models_with_callbacks_share_nothing_and_can_be_saved():
    first, second = (fit(DATA, propensity=Calling(shift)) for shift in (0, 1))
    assert_allclose(second.theta, first.theta - np.array([1, 0, 0]), atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(second)).theta, second.theta)


def calling_design(dtype):
    def design(key, n, rate):
        noise = jax.random.exponential(key, (n,), dtype)
        time = jax.pure_callback(
            lambda x: np.asarray(x) / dtype(rate), noise, noise, vmap_method="expand_dims"
        )
        return {"time": time, "status": jnp.ones(n, int), "arm": jnp.arange(n) % 2}

    return partial(
        jaxipw.simulate,
        design,
        n=200,
        replicates=20,
        times=[1.0],
        scenarios={"rate": [0.5, 2.0]},
        truth=lambda times, rate: np.full((2, 1, 1), -np.expm1(-rate)),
        propensity="constant",
        procedures="naive",
    )


@pytest.fixture
def global_x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_scenario_has_its_own_data_from_a_callback(dtype, request, caplog):
    if dtype is np.float64:
        request.getfixturevalue("global_x64")
    assert_allclose(calling_design(dtype)().summary().bias, 0, atol=0.04)
    assert not caplog.records


def test_a_callback_that_would_lose_precision_is_refused():
    with pytest.raises(InputError, match=r"callback.*jax_enable_x64"):
        calling_design(np.float64)()
