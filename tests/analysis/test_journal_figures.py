"""The keywords that fit a figure to a journal, the Love plot of variables, and the forest plot."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import same_color

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import ROLES, cohort, fit, unwarned


@pytest.fixture(autouse=True)
def _headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return fit(cohort(300).rename(columns={"T": "Years"}), time="Years")


def test_limits_keep_the_steps_and_the_risk_table_follows_the_ticks(result):
    (panel,) = result.plot(panels=1, xlim=(0.5, 2.005), xticks=[1, 1.5, 2], percent=True)
    time, height = panel.lines[0].get_data()
    assert (time[0], time[-1]) == panel.get_xlim() == (0.5, 2.005)
    assert np.all((np.diff(time) == 0) | (np.diff(height) == 0))
    assert_allclose(
        height[::2], 100 * result.cif(time[::2]).query("arm == 0 and cause == 1").estimate
    )
    assert panel.get_ylim()[1] < 1.1 * 100 * result.cif(2.005).query("cause == 1").upper.max()
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Years", "Cumulative incidence (%)")
    counts = [
        (note.xy[0], int(note.get_text())) for note in panel.texts if note.get_text().isdigit()
    ]
    assert counts == list(result.at_risk([1, 1.5, 2])[["time", "at_risk"]].itertuples(index=False))


@pytest.mark.parametrize("steps", [True, False])
def test_a_table_is_cut_at_the_limits_too(result, steps):
    table = result.cif([0, 1, 2, 3]).query("arm == 0 and cause == 1")
    time, height = jaxipw.plots.curves(table, steps=steps, xlim=(0.5, 2.5))[0].lines[0].get_data()
    ends = (
        table.estimate.iloc[[0, 2]] if steps else np.interp([0.5, 2.5], table.time, table.estimate)
    )
    assert_allclose([time[[0, -1]], height[[0, -1]]], [[0.5, 2.5], ends])


def test_one_list_of_colours_serves_every_figure(result):
    colors = ["black", "#aa0000"]
    assert same_color([x.get_color() for x in result.plot(colors=colors)[0].lines], colors)
    assert same_color(result.plot_contrast(colors=colors)[0].lines[0].get_color(), colors[1])
    assert same_color(result.plot_contrast(colors=colors, reference=1)[0].lines[0].get_color(), "k")
    assert same_color(result.plot(colors={1: "green"})[0].lines[1].get_color(), "green")
    assert same_color(result.plot_overlap(colors=colors)[0].patches[1].get_edgecolor(), colors[1])


def test_sizes_ranges_and_labels_are_as_given(result):
    panels = result.plot(ylim=[(0, 0.5), (None, 0.8)], figsize=(7, 3), ylabel="Risk")
    assert tuple(panels[0].figure.get_size_inches()) == (7, 3)
    assert (panels[0].get_ylim(), panels[1].get_ylim()[1]) == ((0, 0.5), 0.8)
    assert panels[0].get_ylabel() == "Risk"
    with pytest.warns(jaxipw.JaxipwWarning, match="ylim is in percent too"):
        result.plot(percent=True, ylim=(0, 0.6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colors": ["red", "blue", "green"]}, "3 colours"),
        ({"colors": {"treated": "red"}}, "colors names 'treated'"),
        ({"colors": "rouge"}, "does not know"),
        ({"xlim": 10}, "xlim must be"),
        ({"xlim": (5, 1)}, "xlim must be"),
        ({"xlim": (900, 1000)}, "nothing to draw"),
        ({"xlim": (0, 2), "xticks": [0, 5]}, "outside xlim"),
        ({"xticks": "0,5"}, "xticks must be"),
        ({"ylim": [(0, 1)] * 3}, "3 pairs"),
        ({"ylim": (0, 2), "scale": "ratio"}, "log axis"),
        ({"percent": True, "scale": "ratio"}, "no percentage"),
        ({"percent": True, "of": "time_lost"}, "for probabilities"),
        ({"percent": "yes"}, "True or False"),
        ({"figsize": (800, 600)}, "inches"),
    ],
)
def test_a_keyword_that_cannot_be_followed_is_refused(result, options, message):
    with pytest.raises(jaxipw.InputError, match=message):
        result.plot_contrast(**options)


def test_the_love_plot_draws_the_baseline_table(result):
    table = result.baseline({"sex": np.tile(["f", "m", None], 100)})
    for (panel,) in (result.plot_balance(table), jaxipw.plots.balance(table)):
        names = {label.get_text() for label in panel.get_yticklabels()}
        assert names == {"x", "z", "sex: f", "sex: m", "sex: (missing)"}
        (after,) = (line for line in panel.lines if line.get_label() == "after")
        assert_allclose(after.get_xdata(), table.smd_after.dropna().abs())
        assert panel.get_title() == "Arm 1 vs 0"


def test_the_forest_plot_has_every_subgroup_and_the_test():
    data = cohort(900).assign(g=np.tile(["$a$", "b", "c"], 300))
    with unwarned():
        groups = jaxipw.fit_subgroups(
            data.assign(A=data.A * (data.g != "b")), "g", **ROLES, covariates=["x", "z"]
        )
    (panel,) = groups.plot_forest(2, scale="ratio", panels=2)
    assert [label.get_text() for label in panel.get_yticklabels()] == ["$a$", "c", "b"]
    table = groups.contrast(2, scale="ratio").query("cause == 2")
    points = [line.get_xdata()[0] for line in panel.lines if line.get_marker() == "o"]
    assert_allclose(points, table.estimate)
    p_value = groups.interaction(2, scale="ratio").p_value[1]
    assert [x.get_text() for x in panel.texts][-2:] == [
        "not estimable",
        f"Interaction: p = {p_value:.2f}",
    ]
    assert [x.get_title() for x in groups.plot(panels=[2, 1])][:3] == [
        "g: $a$, Cause 2",
        "g: $a$, Cause 1",
        "g: c, Cause 2",
    ]
    assert len(groups.plot_forest(of="cause-specific")) == 2


def test_a_forest_marks_the_rows_with_few_events_and_an_only_cause_has_no_title():
    data = cohort(300, causes=1).assign(g=np.where(np.arange(300) < 40, "small", "large"))
    with unwarned():
        groups = jaxipw.fit_subgroups(data, "g", **ROLES, covariates=["x", "z"])
        (panel,) = groups.plot_forest(2)
    large, small, remark, note = (text.get_text() for text in panel.texts)
    assert (large[-1], small[-1], note) == (")", "†", "† Limits for few events")
    assert remark.startswith("Interaction: p")
    assert [x.get_title() for x in (panel, *groups.plot())] == ["", "g: large", "g: small"]
