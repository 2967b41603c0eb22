"""A quantity needs only its forward function, and no shortcut changes what autodiff gives."""

from dataclasses import replace

import numpy as np
import pytest

from jaxipw.core._registry import OF_CAUSES
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit, unwarned

VALUES = ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize("name", ["cif", "survival", "cumulative_hazard", "time_lost"])
def test_an_entry_without_shortcuts_has_the_same_table(name, monkeypatch):
    bare = replace(OF_CAUSES[name], name="bare", steps=None, loads=None, is_stored=False)
    result = fit(cohort(300), estimand="overlap")
    expected = result.contrast(TIMES, name, transform="plain")
    monkeypatch.setitem(OF_CAUSES, "bare", bare)
    assert_allclose(result.contrast(TIMES, "bare", transform="plain")[VALUES], expected[VALUES])


def test_a_new_entry_gets_errors_bands_and_a_bootstrap(monkeypatch):
    cif = OF_CAUSES["cif"]
    percent = type(cif)("percent", "Percent", lambda *args: 100 * cif.function(*args))
    monkeypatch.setitem(OF_CAUSES, "percent", percent)
    result = fit(cohort(500))
    with unwarned():
        resampled = result.bootstrap(TIMES, 10)
    own, usual = (
        result.contrast(TIMES, of, band=True, transform="plain") for of in ("percent", "cif")
    )
    assert_allclose(own[["se", "band_upper"]], 100 * usual[["se", "band_upper"]])
    assert_allclose(resampled.replicates_of("percent"), 100 * resampled.replicates)


def test_an_entry_that_mixes_the_arms_has_the_errors_of_any_function(monkeypatch):
    def centred(values):
        return values - values.mean(axis=0)

    cif = OF_CAUSES["cif"]
    entry = type(cif)("centred", "Centred", lambda *args: centred(cif.function(*args)))
    monkeypatch.setitem(OF_CAUSES, "centred", entry)
    result = fit(cohort(300))
    errors = np.linalg.norm(result.influence(TIMES, "centred"), axis=0)
    assert_allclose(errors, np.tile(result.contrast(TIMES).se / 2, 2))
