"""The random case weights of the bootstrap."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxipw.inference._resampling import multipliers, split_mix


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def test_split_mix_gives_the_published_outputs():
    outputs = split_mix(np.uint64(1234567), 3).tolist()
    assert outputs == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_counts_are_multinomial_and_replicates_are_unrelated():
    units, size, replicates = 50, 64, 4000

    def counts_of(replicate):
        key = jax.random.fold_in(jax.random.key(0), replicate)
        return multipliers(key, "multinomial", units, size)

    counts = np.asarray(jax.jit(jax.vmap(counts_of))(np.arange(replicates)))
    assert (counts[:, :units].sum(axis=1) == units).all()
    assert not counts[:, units:].any()
    counts = counts[:, :units]
    assert stats.chisquare(counts.sum(axis=0)).pvalue > 0.001
    expected = np.eye(units) - 1 / units
    assert np.abs(np.cov(counts.T) - expected).max() < 7 / np.sqrt(replicates)
    lagged = np.mean((counts[1:] - 1) * (counts[:-1] - 1))
    assert abs(lagged) < 4 / np.sqrt(counts.size)
