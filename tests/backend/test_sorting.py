"""The quick sort and search against NumPy's plain ones."""

import jax
import numpy as np
import pytest

from jaxipw._backend._arrays import count_up_to, sort_within
from tests.checks import assert_array_equal


@pytest.mark.parametrize("n_strata", [1, 2, 4, 300])
@pytest.mark.parametrize("spread", [1, 2**6, 2**30, 2**62])
@pytest.mark.parametrize("rows", [1, 256, 1000])
def test_keys_are_sorted_however_few_bits_tell_them_apart(n_strata, spread, rows):
    random = np.random.default_rng(0)
    key = np.uint64(2**63) + random.integers(0, 2 * spread, rows, np.uint64)
    stratum = random.integers(0, n_strata, rows, np.int32)
    expected = np.lexsort((key, stratum))
    order, keys, strata = sort_within(key, stratum, n_strata)
    assert_array_equal(np.sort(order), np.arange(rows))
    for found, given in (keys, key), (strata, stratum):
        assert_array_equal(found, given[expected])
        assert_array_equal(found, given[order])


def test_so_they_are_under_jit_and_vmap():
    random = np.random.default_rng(0)
    keys = np.stack([random.integers(0, 2**bits, 200, np.uint64) for bits in (63, 3, 20)])
    stratum = random.integers(0, 3, 200, np.int32)
    with jax.enable_x64(True):
        sort = jax.jit(jax.vmap(lambda key: sort_within(key, stratum, 3)))
        for batch in keys, keys[[0, 0, 0]]:
            for key, *found in zip(batch, *sort(batch), strict=True):
                order = np.lexsort((key, stratum))
                for ours, theirs in zip(found, (order, key[order], stratum[order]), strict=True):
                    assert_array_equal(ours, theirs)


@pytest.mark.parametrize("limits", [[3], [0] * 9, range(-2, 30), [1, 1, 2, 2, 7, 7], [9, 4, 8, 1]])
def test_counts_include_ties_and_repeated_limits(limits):
    ordered = np.array([-np.inf, -np.inf, 0, 1, 1, 2, 4, 7, 7, 7, 9, 12, 13, 20, np.inf, np.inf])
    limits = np.array(limits, float)
    assert_array_equal(count_up_to(ordered, limits), [np.sum(ordered <= x) for x in limits])


@pytest.mark.parametrize("unit", [1.0, 1e-310, 1e300])
def test_values_one_bit_from_a_limit_are_counted_on_their_own_side(unit):
    limits = np.sort(np.random.default_rng(0).random(3000)) * unit
    ordered = np.sort([*limits[::3], *np.nextafter(limits[::3], 0), *np.nextafter(limits, np.inf)])
    assert_array_equal(count_up_to(ordered, limits), np.searchsorted(ordered, limits, "right"))
