import jax
import numpy as np
import pandas as pd
import pytest

from jaxipw import InputError, JaxipwWarning
from jaxipw.inference._resampling import multipliers
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit, unwarned

DATA = cohort(500)


@pytest.fixture(scope="module")
def result():
    return fit(DATA)


@pytest.fixture(scope="module")
def resampled(result):
    return result.bootstrap(TIMES, 2000, seed=3)


def counts(seed, replicate, units, scheme="multinomial"):
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.key(seed), replicate)
        return np.asarray(multipliers(key, scheme, units, 512))[:units]


def test_a_replicate_is_a_fit_to_the_resampled_rows(resampled):
    drawn = counts(3, 7, 500).astype(int)
    assert drawn.sum() == 500
    refit = fit(DATA.loc[DATA.index.repeat(drawn)])
    assert_allclose(resampled.replicates[7].ravel(), refit.cif(TIMES).estimate, rtol=1e-9)


def test_clusters_are_resampled_with_every_option_of_the_fit():
    data = DATA.assign(site=DATA.index % 25)
    options = {
        "propensity": "cbps",
        "estimand": "att",
        "truncate": 0.25,
        "censoring": ["x"],
        "sampling_weights": "s",
    }
    replicates = (
        fit(data, cluster="site", **options).bootstrap(TIMES, 3, weights="bayesian").replicates
    )
    refit = fit(
        data.assign(s=data.s * counts(0, 2, 25, "bayesian")[data.site]), cluster="site", **options
    )
    assert_allclose(replicates[2].ravel(), refit.cif(TIMES).estimate, rtol=1e-8)


def test_errors_agree_with_the_corrected_ones(result, resampled):
    for name in ("cif", "contrast"):
        ours, analytic = getattr(resampled, name)(), getattr(result, name)(TIMES)
        assert list(ours) == list(analytic)
        assert_allclose(ours.estimate, analytic.estimate)
        assert_allclose(ours.se, analytic.se, rtol=0.06)


def test_tables_are_made_from_the_replicates(resampled):
    draws = resampled.replicates_of("time_lost")
    assert draws.shape == (2000, 2, 2, 3)
    assert_allclose(resampled.time_lost().se, draws.std(axis=0, ddof=1).ravel())
    ratio = resampled.contrast("time_lost", "ratio", interval="percentile", level=0.8)
    quantiles = np.quantile(draws[:, 1] / draws[:, 0], 0.9, axis=0)
    assert_allclose(ratio.query("time >= 1").upper, quantiles[:, 1:].ravel())  # of many events
    banded = resampled.survival(band=True)
    assert (banded.band_lower < banded.lower).all()
    with pytest.raises(InputError, match="same on every scale"):
        resampled.cif(interval="percentile", transform="log")


def test_separable_effects_use_the_same_resamples(resampled):
    total = resampled.separable_effects().query("effect == 'total'")
    assert_allclose(total[["estimate", "se"]], resampled.contrast()[["estimate", "se"]])


def test_replicates_depend_only_on_the_seed_and_their_number(result, resampled, tmp_path):
    result.bootstrap(TIMES, 5, seed=3, checkpoint=tmp_path)
    extended = result.bootstrap(TIMES, 20, seed=3, checkpoint=tmp_path, chunk_size=3)
    assert_allclose(extended.replicates, resampled.replicates[:20], rtol=1e-11)
    with pytest.raises(InputError, match=r"(?i)checkpoint"):
        fit(DATA.assign(x=DATA.x**3)).bootstrap(TIMES, 20, seed=3, checkpoint=tmp_path)


def test_rows_of_weight_zero_are_not_drawn(resampled):
    padded = pd.concat([DATA[:5].assign(s=0.0), DATA.assign(s=1.0)])
    replicates = fit(padded, sampling_weights="s").bootstrap(TIMES, 10, seed=3).replicates
    assert_allclose(replicates, resampled.replicates[:10], rtol=1e-9)


def test_failed_replicates_are_counted_and_reported():
    tiny = fit(cohort(12, seed=2))
    with pytest.warns(JaxipwWarning) as caught:
        few = tiny.bootstrap([1], 200)
    assert 0 < few.n_failed < 200
    assert f"{few.n_failed} of 200 bootstrap replicates failed" in str(caught[0].message)
    assert np.isnan(few.replicates).any(axis=(1, 2, 3)).tolist() == few.failed.tolist()
    assert f"{few.n_failed} failed" in repr(few)
    with unwarned():
        assert np.isfinite(few.cif().se).all()


@pytest.mark.parametrize(
    "options", [{"replicates": 1}, {"weights": "wild"}, {"seed": -1}, {"replicates": 10**9}]
)
def test_bad_options(result, options):
    with pytest.raises(InputError, match=next(iter(options))):
        result.bootstrap(TIMES, **options)


def test_a_checkpoint_is_refused_to_a_fit_with_the_same_scores_taken_as_known(tmp_path):
    estimated = fit(DATA)
    estimated.bootstrap(TIMES, 8, checkpoint=tmp_path)
    known = fit(DATA.assign(e=estimated.propensity_scores[1]), known_propensity="e")
    with pytest.raises(InputError, match="change to the data or options"):
        known.bootstrap(TIMES, 8, checkpoint=tmp_path)
