"""The quick forms of sums and products against the plain ones."""

import jax
import numpy as np
import pytest

from jaxipw._backend._arrays import combine, map_alike, sum_in_blocks, sum_leading
from tests.checks import assert_allclose

RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("short", [1, 3, 20])
@pytest.mark.parametrize(("result", "long"), [((), ()), ((2,), ()), ((), (5,)), ((2,), (5,))])
def test_short_axes(short, result, long):
    matrix, rows = RANDOM.random((*result, short)), RANDOM.random((short, *long))
    assert_allclose(combine(matrix, rows), matrix @ rows, rtol=1e-14)
    assert_allclose(sum_leading(rows), rows.sum(axis=0), rtol=1e-14)


@pytest.mark.parametrize(("length", "blocked"), [(512 * 75, True), (512 * 75 + 1, False)])
def test_blocks_cover_every_column_once(length, blocked):
    x, weight, seen = RANDOM.random((30, length)), RANDOM.random((1, length)), set()

    def gram(x, weight):
        seen.add(x.shape[1])
        return (x * weight) @ x.T

    assert_allclose(sum_in_blocks(gram, x, weight), (x * weight) @ x.T, rtol=1e-12)
    assert (min(seen) < length) == blocked


def test_calls_of_equal_shapes_are_traced_once_and_give_what_each_would():
    traced, shared = [], RANDOM.normal(size=3)

    def function(x, y):
        traced.append(x.shape)
        return {"sum": x.sum() + y}

    own = {"a": RANDOM.normal(size=2), "b": RANDOM.normal(size=5), "c": RANDOM.normal(size=2)}
    found = map_alike(function, {key: (x, shared) for key, x in own.items()})
    assert traced == [(2,), (5,)]
    for key, x in own.items():
        assert_allclose(found[key]["sum"], x.sum() + shared)
