"""Replicate r depends on the seed and r, and on nothing else."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipw.replicates import Resources, run
from tests.checks import assert_allclose, assert_array_equal

SHARED = {"values": np.arange(5.0) + 2**30, "offset": 1}


@dataclass(frozen=True)
class Draw:
    width: int = 3

    def __call__(self, key, shared):
        # One draw serves every output, because each costs much time to compile.
        uniform = jax.random.uniform(key, (2, self.width))
        index = (uniform[0, 0] * len(shared["values"])).astype(int)
        return {
            "uniform": uniform,
            "pick": shared["values"][index] + shared["offset"],
            "flag": uniform[1, 0] < 0.5,
            "constant": jnp.int32(7),
        }


def draws(replicates=50, seed=3, task=None, shared=SHARED, **options):
    return run(
        task or Draw(),
        shared,
        replicates=replicates,
        seed=seed,
        bytes_per_replicate=100,
        resources=Resources(**options),
    )


def assert_identical(actual, expected):
    assert actual.keys() == expected.keys()
    for name in expected:
        assert_array_equal(actual[name], expected[name], strict=True)


@pytest.mark.parametrize("chunk_size", [None, 1, 7, 10**9])
def test_any_chunk_size_gives_the_plain_loop(one_by_one, chunk_size):
    assert_identical(draws(chunk_size=chunk_size), one_by_one(Draw(), SHARED, 50, 3))


@pytest.mark.parametrize("seed", [0, 2**32 + 5, 2**63 - 1, np.int64(9)])
def test_every_bit_of_the_seed_counts(one_by_one, seed):
    assert_identical(draws(2, seed), one_by_one(Draw(), SHARED, 2, seed))


def test_spans_longer_than_one_compiled_call(one_by_one):
    assert_identical(draws(9000, chunk_size=7), one_by_one(Draw(), SHARED, 9000, 3))


def test_outputs_wider_than_the_buffer(one_by_one):
    task = Draw(width=40_000)
    assert_identical(draws(5, task=task, chunk_size=2), one_by_one(task, SHARED, 5, 3))


def test_sums_agree_to_rounding_across_chunk_sizes_and_exactly_within_one(tmp_path):
    def task(key, shared):
        return {"x": jnp.exp(jax.random.uniform(key, (1001,))).sum()}

    whole = draws(200, task=task, chunk_size=7)
    assert_allclose(draws(200, task=task, chunk_size=1)["x"], whole["x"], rtol=1e-13)
    draws(31, task=task, chunk_size=7, checkpoint=tmp_path)
    with ThreadPoolExecutor(3) as pool:
        resumed = draws(200, task=task, chunk_size=7, checkpoint=tmp_path, executor=pool)
    assert_identical(resumed, whole)


def test_a_thread_pool_gives_the_same_and_stays_open():
    with ThreadPoolExecutor(3) as pool:
        assert_identical(draws(500, executor=pool), draws(500))
        assert pool.submit(int).result() == 0


def test_shared_jax_arrays_keep_64_bits():
    with jax.enable_x64(True):
        shared = jax.tree.map(jnp.asarray, SHARED)
    assert_identical(draws(shared=shared), draws())


def test_the_callers_jax_settings_change_nothing_and_are_kept(python):
    printed = python(
        """
        import jax
        from jaxipw.replicates import run

        before = dict(jax.config.values)
        def task(key, shared):
            return {"x": jax.random.uniform(key, (2, 3))}
        print(run(task, None, replicates=2, seed=3, bytes_per_replicate=1)["x"].tolist())
        assert dict(jax.config.values) == before
        """,
        JAX_DEFAULT_PRNG_IMPL="rbg",
        JAX_THREEFRY_PARTITIONABLE="0",
        JAX_RANDOM_SEED_OFFSET="5",
        JAX_ENABLE_X64="0",
    )
    assert printed == str(draws(2)["uniform"].tolist())


def test_equal_tasks_compile_once_whatever_the_seed_count_and_data(compilations, monkeypatch):
    monkeypatch.setenv("JAXIPW_CACHE", "off")
    traces = []

    @dataclass(frozen=True)
    class Counted(Draw):
        def __call__(self, key, shared):
            traces.append(key)
            return super().__call__(key, shared)

    device = jax.devices()[0]
    with ThreadPoolExecutor(4) as pool:
        draws(1000, task=Counted(), executor=pool, devices=device)
    other = {"values": np.zeros(5), "offset": 2}
    again = draws(3, seed=8, task=Counted(), shared=other, devices=device)
    assert again["pick"].tolist() == [2, 2, 2]
    assert (len(traces), len(compilations)) == (1, 1)


def test_other_shapes_get_their_own_program():
    draws()
    assert set(draws(shared={"values": np.array([4.0]), "offset": 1})["pick"]) == {5}


def test_a_tasks_error_reaches_the_caller():
    def broken(key, shared):
        raise ZeroDivisionError("in the design")

    with pytest.raises(ZeroDivisionError, match="in the design"):
        draws(task=broken)


def test_every_device_is_used_and_gives_the_same(python):
    printed = python(
        """
        import jax, jax._src.xla_bridge as bridge
        from jaxipw.replicates import Resources, run

        assert not bridge.backends_are_initialized()
        compiled, traced = [], []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
        )
        def task(key, shared):
            traced.append(key)
            return {"x": shared * jax.random.uniform(key, (2, 3))}
        def go(devices):
            where = Resources(devices=devices)
            return run(task, 1.0, replicates=999, seed=3, bytes_per_replicate=1, resources=where)

        last = go(jax.devices()[1:])["x"]
        assert sum(compiled) == 1
        assert (go(None)["x"] == last).all() and (go("cpu")["x"] == last).all()
        assert (sum(compiled), len(traced)) == (2, 1)
        print(last.tolist())
        """,
        XLA_FLAGS="--xla_force_host_platform_device_count=2",
    )
    assert printed == str(draws(999)["uniform"].tolist())
