"""A batch in lanes against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxipw._backend import LANES, _lanes, in_any_lane, in_lanes, linked_recurrence, recurrence
from tests.checks import assert_allclose, spy

SHARED = np.random.default_rng(0).normal(size=(3, 5))
ITEMS = np.linspace(-2, 2, LANES)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def arrays(x):
    own = jnp.sin(x * SHARED)
    place = jnp.argmax(own, axis=1)
    return [
        jnp.concatenate([own, SHARED]).T.reshape(-1)[1::2],
        jnp.where(x > 0, SHARED, 1),
        jnp.clip(SHARED, -x, 3),
        jnp.pad(own, 1, constant_values=x)[::-1],
        jnp.sort(own, axis=0),
        [own @ SHARED.T, own @ own.T, own @ own[0], jnp.tensordot(own[0], SHARED, 0)],
        jnp.einsum("ij,ij->i", own, own),
        [own[:, np.array([4, 0])], own[0, place], jnp.asarray(SHARED)[1, place]],
        [own.at[np.array([2, 2])].add(x), jnp.zeros(5).at[place].add(1), own.at[1].set(0)],
        lax.dynamic_update_slice(SHARED, lax.dynamic_slice(own, (1, 1), (2, 2)), (0, 3)),
        lax.dynamic_slice(own[0], (place[0],), (2,)),
        jnp.linalg.solve(own @ own.T + np.eye(3), own),
        jax.random.normal(jax.random.key(place[0]), (2,)),
        SHARED,
    ]


def loops(x):
    def halve(state):
        return state[0] / 2, state[1] + 1

    def shift(state, row):
        return (state[1], x * state[0] + row, state[2] + 1), [state[0], row]

    return [
        lax.while_loop(lambda state: state[0] > 0.1, halve, (x, 0)),
        lax.while_loop(lambda state: state[1] < 3, halve, (x, 0)),
        lax.scan(shift, (np.ones(5), np.ones(5), 0), SHARED, reverse=True),
        lax.cond(x > 0, jnp.sin, jnp.cos, x),
        lax.cond(in_any_lane(x > 1), lambda: (x, 1.0), lambda: (0.0, x)),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        jax.grad(jax.checkpoint(jax.nn.softplus))(x),
    ]


def recurrences(x):
    own, links = jnp.sin(x * SHARED), ((0, 0), (0, 1), (1, 1))
    return [
        recurrence(SHARED[0] > 0, own),
        recurrence(own, SHARED, reverse=True),
        recurrence(own[0], own),
        linked_recurrence(own, own[:2], links),
    ]


def assert_same(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("function", [arrays, loops, recurrences])
def test_the_results_are_those_of_vmap(function, monkeypatch):
    replays = spy(monkeypatch, "jaxipw._backend._lanes.replay")
    found = jax.jit(lambda items: in_lanes(function, items))(ITEMS)
    assert replays
    assert_same(found, jax.jit(jax.vmap(function))(ITEMS))


def test_lanes_can_be_inside_another_batch():
    def of_scale(batch, scale):
        return batch(lambda x: recurrences(scale * x)[0], ITEMS)

    found, expected = (
        jax.jit(jax.vmap(lambda scale, batch=batch: of_scale(batch, scale)))(np.arange(3.0))
        for batch in (in_lanes, lambda function, items: jax.vmap(function)(items))
    )
    assert_same(found, expected)


def test_a_users_batching_rule_is_followed():
    double = jax.custom_batching.custom_vmap(lambda x: x)
    double.def_vmap(lambda size, batched, x: (2 * x, True))
    assert_allclose(jax.jit(lambda items: in_lanes(double, items))(ITEMS), 2 * ITEMS)


def test_a_step_without_a_rule_gives_the_same(monkeypatch):
    monkeypatch.setattr(_lanes, "RULES", {})
    found = jax.jit(lambda items: in_lanes(recurrences, items))(ITEMS[::-1].repeat(2))
    assert_same(found, jax.jit(jax.vmap(recurrences))(ITEMS[::-1].repeat(2)))
