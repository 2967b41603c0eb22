"""The Love plot, the overlap histograms and the figures of a study show the right numbers."""

import numpy as np
import pandas as pd
import pytest

from jaxipw import InputError, plots
from tests.checks import assert_allclose, assert_array_equal


def test_each_difference_stands_beside_its_covariate(make):
    table = make.balance(["a", "b", "c"]).sample(frac=1, random_state=0)
    axes = plots.balance(table)
    names = dict(zip(axes[0].get_yticks(), axes[0].get_yticklabels(), strict=True))
    worst = table["covariate"][table["smd_before"].abs().idxmax()]
    assert names[min(names)].get_text() == worst
    assert axes[0].yaxis_inverted()
    for ax in axes:
        rows = table[table["arm"] == ax.get_title()[0]].set_index("covariate")
        lines = {line.get_label(): line for line in ax.lines}
        for when in ("before", "after"):
            shown = {names[y].get_text(): x for x, y in lines[when].get_xydata()}
            assert shown == rows[f"smd_{when}"].abs().to_dict()


def test_an_undefined_difference_is_said_to_be_so(make):
    table = make.balance(covariates=["x", "y"])
    (ax,) = plots.balance(table.assign(smd_before=np.nan, smd_after=[0.01, np.inf]))
    assert [text.get_text() for text in ax.texts] == ["undefined before", "undefined"]


def test_two_arms_are_mirrored_with_the_reference_below():
    scores = pd.DataFrame({"z": [0.9, 0.1, 0.1, 0.1], "a": [0.1, 0.9, 0.9, 0.9]})
    axes = plots.overlap(scores, ["z", "z", "a", "a"], weights=[3, 1, 1, 1])
    for ax, expected in zip(axes, ([-50, -50], [-75, -25]), strict=True):
        below, above = (patch.get_data().values for patch in ax.patches)
        assert below[below != 0].tolist() == expected
        assert above[above != 0].tolist() == [100]


@pytest.mark.parametrize("constant", [False, True])
def test_more_arms_get_a_panel_for_each_score(make, constant):
    scores, arm, _ = make.scores([0, 1, 2])
    axes = plots.overlap(scores * 0 + 1 / 3 if constant else scores, arm)
    assert [ax.get_xlabel()[-1] for ax in axes] == ["0", "1", "2"]
    totals = [patch.get_data().values.sum() for ax in axes for patch in ax.patches]
    assert totals == pytest.approx([100] * 9)


def test_coverage_has_monte_carlo_bars_and_names_what_it_lacks(make):
    summary = make.summary([0], [1])
    (ax,) = plots.coverage(summary, level=0.9)
    oracle = summary[summary["procedure"] == "oracle"]
    bars = np.array(ax.containers[0][2][0].get_segments())[..., 1]
    assert_allclose(bars[:, 0], oracle["coverage"] - 1.96 * oracle["coverage_mcse"])
    assert list(ax.lines[0].get_ydata()) == [0.9, 0.9]
    assert len(ax.containers) == 4
    assert "weighted-aj (not available)" in [t.get_text() for t in ax.figure.legends[0].texts]


def test_standard_errors_are_drawn_against_deviations_on_equal_axes(make):
    summary = make.summary([0], [1])
    (ax,) = plots.standard_errors(summary)
    naive = summary[summary["procedure"] == "naive"]
    assert_array_equal(ax.containers[1][0].get_xydata(), naive[["sd", "se"]])
    assert ax.get_xlim() == ax.get_ylim()


def test_replicates_surround_their_own_truth(make):
    table, truth = make.replicates(causes=[1])
    ax = plots.replicates(table, truth[::-1])[1]
    ends = [path.vertices[-1, 1] for path in ax.collections[0].get_paths()]
    assert ends == table.query("arm == 1 and time == 8")["estimate"].tolist()
    assert ax.lines[0].get_ydata()[-1] == truth["truth"].iloc[-1]


def test_the_first_replicate_is_picked_out_when_it_has_an_interval(make):
    table, truth = make.replicates([0], [1])
    (ax,) = plots.replicates(table.assign(lower=0.0, upper=1.0), truth)
    assert_array_equal(ax.lines[1].get_ydata(), [0, *table["estimate"][:80]])


def test_bad_input_is_named(make):
    scores, arm, weights = make.scores()
    table, truth = make.replicates()
    cases = {
        "needs 2000 labels": lambda: plots.overlap(scores, arm[1:]),
        "no column for the arms": lambda: plots.overlap(scores, arm.codes),
        "at least two": lambda: plots.overlap(scores[["Control"]], arm),
        r"must lie in \[0, 1\]": lambda: plots.overlap(scores * 2, arm),
        "none of them negative": lambda: plots.overlap(scores, arm, weights=-weights),
        "one row for each covariate": lambda: plots.balance(make.balance(covariates="xx")),
        "positive number": lambda: plots.balance(make.balance(), threshold=-1),
        "no rows for Arm 1": lambda: plots.replicates(table, truth[truth["arm"] == 0]),
        "above 0 and below 1": lambda: plots.coverage(make.summary(), level=95),
    }
    for message, draw in cases.items():
        with pytest.raises(InputError, match=message):
            draw()
