"""`--by` together with `--imputation`."""

import pandas as pd

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import unwarned

ROLES = {"time": "time", "event": "event", "treatment": "hormon", "censored": "censored"}


def test_an_imputed_subgroup_is_pooled(fit, data):
    frames = [data.assign(copy=k, old=1 * (data.age > 55 + k)) for k in (1, 2)]
    pd.concat(frames).to_csv("long.csv", index=False)
    status, out, err = fit("--imputation copy --by old --out results", "long.csv")
    assert (status, "Test of interaction" in out) == (0, True), err
    found = pd.read_csv("results/interaction.csv")
    with unwarned():
        groups = [jaxipw.fit_subgroups(x, "old", **ROLES, covariates="age + nodes") for x in frames]
        assert_allclose(found.p_value, jaxipw.pool(groups).interaction(found.time.unique()).p_value)
    sizes = pd.read_csv("results/weights.csv").groupby(["subgroup", "imputation"]).size()
    assert sizes.to_dict() == pd.concat(frames).groupby(["old", "copy"]).size().to_dict()
