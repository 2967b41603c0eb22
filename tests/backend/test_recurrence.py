import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from bench.harness.programs import Program
from jaxipw._backend import linked_recurrence, recurrence
from tests.checks import assert_allclose

LINKS = (0, 0), (0, 1), (1, 0), (1, 2), (2, 2)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def as_on_accelerator(function, *arrays):
    return Program("", function, arrays).exported().call(*arrays)


def written_out(factor, term, links, reverse):
    result, before = np.array(term), np.zeros(term.shape[:-1])
    for k in range(term.shape[-1])[:: -1 if reverse else 1]:
        for link, (source, target) in enumerate(links):
            result[..., target, k] += factor[..., link, k] * before[..., source]
        before = result[..., k]
    return result


@pytest.mark.parametrize("reverse", [False, True])
def test_the_loop_the_tree_and_their_derivatives(reverse):
    random = np.random.default_rng(0)
    factor, term = random.random((5, 13)), random.normal(size=(2, 3, 13))

    def solve(factor, term):
        return linked_recurrence(jnp.asarray(factor), jnp.asarray(term), LINKS, reverse)

    expected = written_out(factor, term, LINKS, reverse)
    assert_allclose(solve(factor, term), expected, rtol=1e-12)
    assert_allclose(as_on_accelerator(solve, factor, term), expected, rtol=1e-12)
    check_grads(solve, (factor, term), order=2)


@pytest.mark.parametrize("rows", [1, 11, 24])
@pytest.mark.parametrize("axes", [(None, 0), (0, None), (0, 0)])
def test_batched_recurrences_keep_their_rows_apart(rows, axes):
    random = np.random.default_rng(0)
    factor, term = random.random((rows, 9)), random.normal(size=(rows, 2, 9))
    term[-1, 0, 4] = np.nan
    factor, term = (x if axis == 0 else x[0] for x, axis in zip((factor, term), axes, strict=True))

    def twice_batched(scales):
        return jax.vmap(lambda scale: jax.vmap(recurrence, axes)(factor, term * scale))(scales)

    each = np.broadcast_to(term, (rows, 2, 9))[:, :, None]
    once = written_out(factor.reshape(-1, 1, 1, 9), each, [(0, 0)], False)[:, :, 0]
    scales = np.arange(1.0, 4)
    for found in twice_batched(scales), as_on_accelerator(twice_batched, scales):
        assert_allclose(found, scales[:, None, None, None] * once, rtol=1e-12, equal_nan=True)
