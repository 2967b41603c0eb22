import numpy as np
import pytest

from jaxipw import InputError
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit


@pytest.mark.parametrize("method", ["nelson-aalen", "aalen-johansen"])
def test_direct_effect_changes_one_hazard_and_the_effects_sum_to_the_total(method):
    result = fit(cohort(400, arms=3, causes=3), method=method)
    effects = result.separable_effects(TIMES, arm=2)
    assert list(effects) == [
        "effect",
        "cause",
        "time",
        "estimate",
        "se",
        "lower",
        "upper",
        "p_value",
    ]
    direct, indirect, total = (
        effects[effects.effect == name] for name in ("direct", "indirect", "total")
    )
    assert_allclose(direct.estimate.to_numpy() + indirect.estimate, total.estimate, atol=1e-14)
    columns = ["estimate", "se", "p_value"]
    assert_allclose(total[columns], result.contrast(TIMES).query("arm == 2")[columns], rtol=1e-9)

    grid = np.unique(np.append(0, result.cohort.time[result.cohort.time <= TIMES[-1]]))
    jumps = np.diff(result.cumulative_hazard(grid).estimate.to_numpy().reshape(3, 3, -1))
    mixed = np.stack([jumps[0, 0], jumps[2, 1], jumps[0, 2]])
    any_cause = mixed.sum(0)
    exposed = (
        np.exp(-any_cause.cumsum())
        if method == "nelson-aalen"
        else np.cumprod(1 - any_cause) / (1 - any_cause)
    )
    untreated = result.cif(TIMES[-1]).estimate[1]
    assert_allclose(direct.query("cause == 2").estimate.iloc[-1], exposed @ mixed[1] - untreated)

    with pytest.raises(InputError, match="arm must name the arm to compare with 0: one of 1, 2"):
        result.separable_effects(TIMES)
