"""Curves, contrasts and intervals show the numbers of their tables."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from jaxipw import InputError, plots

NAN = np.nan


@pytest.fixture
def small():
    estimate = np.array([0.1, 0.3, 0.4, NAN])
    table = {"arm": "a", "time": [1, 2, 4, 6], "estimate": estimate}
    return pd.DataFrame(table).assign(lower=estimate - 0.05, upper=estimate + 0.05)


def drawn(line):
    points = line.get_xydata()
    return [tuple(point) for point in points[np.isfinite(points).all(axis=1)]]


def shaded(ax, point):
    return any(path.contains_point(point) for path in ax.collections[0].get_paths())


def legend(ax):
    return [text.get_text() for text in ax.figure.legends[0].get_texts()]


def test_steps_are_right_continuous_and_end_with_follow_up(small):
    (ax,) = plots.curves(small.iloc[[2, 0, 3, 1, 0]])
    assert drawn(ax.lines[0]) == [(1, 0.1), (2, 0.1), (2, 0.3), (4, 0.3), (4, 0.4)]
    assert shaded(ax, (3.9, 0.34))
    assert not shaded(ax, (3.9, 0.36))
    assert not shaded(ax, (5, 0.4))


@pytest.mark.parametrize("draw", [plots.curves, plots.contrast, lambda t: plots.intervals(t, t)])
def test_nothing_is_made_up_before_the_first_time(small, draw):
    survival = small.assign(estimate=1 - small["estimate"])
    assert drawn(draw(survival)[0].lines[0])[0] == (1, 0.9)


def test_a_band_holds_until_the_next_time_and_only_where_it_is_known(small):
    table = small.assign(band_lower=[NAN, 0.2, NAN, NAN], band_upper=[NAN, 0.5, NAN, NAN])
    (ax,) = plots.curves(table, level=0.9)
    assert drawn(ax.lines[2]) == [(2, 0.5), (4, 0.5)]
    assert legend(ax) == ["a", "90% pointwise interval", "90% simultaneous band"]


def test_a_single_time_is_marked(small):
    (ax,) = plots.curves(small[:1])
    assert ax.lines[0].get_marker() == "o"


@pytest.mark.parametrize("column", ["cause", "state", "transition"])
def test_panels_and_arms_keep_the_order_of_the_table(make, column):
    table = make.curves(["z", "a"], ["y", 2, "b"]).rename(columns={"cause": column})
    axes = plots.curves(table.astype({"arm": "category"}))
    assert [ax.get_title() for ax in axes[:2]] == ["y", f"{column.capitalize()} 2"]
    assert legend(axes[2])[:2] == ["z", "a"]


def test_many_arms_all_look_different(make):
    (ax,) = plots.curves(make.curves(range(12), [1], size=5))
    assert len({line.get_color() for line in ax.lines[:7]}) == 7
    assert len({(line.get_color(), str(line._unscaled_dash_pattern)) for line in ax.lines}) == 12


def test_ratios_get_a_log_axis_and_no_made_up_start(small):
    table = small.assign(reference="b", estimate=[0, 2, 3, 3], lower=[0, 1, 2, 2], upper=np.inf)
    (ax,) = plots.contrast(table, scale="ratio")
    assert (ax.get_yscale(), ax.get_ylabel(), legend(ax)[0]) == ("log", "Ratio", "a vs b")
    assert drawn(ax.lines[0])[0] == (2, 2)
    assert list(ax.lines[-1].get_ydata()) == [1, 1]


def test_effects_take_the_place_of_arms(make):
    table = make.curves(["direct", "indirect", "total"]).rename(columns={"arm": "effect"})
    ax = plots.contrast(table)[0]
    assert legend(ax)[:3] == ["direct", "indirect", "total"]
    assert ax.get_ylim()[0] < 0


def test_naive_limits_are_lines_and_corrected_ones_are_shaded(small):
    naive = small.assign(upper=small["estimate"] * 2).set_axis([7, 7, 8, 9])
    (ax,) = plots.intervals(naive, small, steps=False)
    assert drawn(ax.lines[2]) == [(1, 0.2), (2, 0.6), (4, 0.8)]
    assert not shaded(ax, (2, 0.4))
    assert legend(ax)[1:] == ["Corrected interval", "Naive interval"]


def risk_cells(ax):
    return [text for text in ax.texts if text.get_text()[0].isdigit() and text.get_visible()]


@pytest.mark.parametrize("layout", ["ours", None, "constrained", "tight"])
def test_numbers_at_risk_stand_under_their_ticks(make, layout):
    target = None if layout == "ours" else pyplot.subplots(layout=layout)[1]
    count = make.at_risk()
    (ax,) = plots.curves(make.curves(causes=[1]), at_risk=lambda t: count(t)[::-1], ax=target)
    ax.figure.draw_without_rendering()
    assert list(ax.get_xticks()) == [0, 2, 4, 6, 8, 10]
    for cell, row in zip(risk_cells(ax), count(ax.get_xticks()).itertuples(), strict=True):
        box = cell.get_window_extent()
        assert cell.get_text() == str(row.at_risk)
        assert box.intervalx.mean() == pytest.approx(ax.transData.transform((row.time, 0))[0])
        assert 0 < box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0


def test_numbers_at_risk_follow_the_callers_ticks_and_limits(make):
    ax = pyplot.subplots()[1]
    ax.set_xticks([0, 3, 9])
    plots.curves(make.curves(causes=[1]), at_risk=make.at_risk(), ax=ax)
    assert [cell.xy[0] for cell in risk_cells(ax)] == [0, 3, 9] * 2
    ax.set_xlim(0, 5)
    assert [cell.xy[0] for cell in risk_cells(ax)] == [0, 3] * 2


def test_a_million_times_are_thinned_without_visible_change():
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.exponential(size=10**6))
    estimate = np.linspace(0, 0.5, len(time))
    estimate[123_457], estimate[654_321], estimate[900_001:] = 0.9, -0.2, NAN
    table = pd.DataFrame({"arm": 0, "time": time, "estimate": estimate})
    (ax,) = plots.curves(table.assign(lower=estimate - 0.1, upper=estimate + 0.1))
    x, y = np.array(drawn(ax.lines[0])).T
    assert (y.min(), y.max(), x[-1]) == (-0.2, 0.9, time[900_000])
    shown = y[np.searchsorted(x, time[:900_001], side="right") - 1]
    assert np.quantile(np.abs(shown - estimate[:900_001]), 0.995) < 0.001
    ax.figure.savefig(file := io.BytesIO(), format="svg")
    assert file.tell() < 300_000


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda t: plots.curves(t.to_dict()), "must be a pandas DataFrame"),
        (lambda t: plots.curves(t.drop(columns="upper")), r"lacks the columns \['upper'\]"),
        (lambda t: plots.curves(t[:0]), "no rows"),
        (lambda t: plots.curves(t.assign(time=NAN)), "'time' must be finite"),
        (lambda t: plots.curves(t.assign(time=pd.Timedelta(1))), "convert it to days"),
        (lambda t: plots.curves(t.assign(time=1)), "different values at time 1"),
        (lambda t: plots.curves(t.assign(estimate="high")), "'estimate' must hold numbers"),
        (lambda t: plots.curves(t.assign(arm=["a", "a", None, "a"])), "no label"),
        (lambda t: plots.curves(t, level=95), "above 0 and below 1"),
        (lambda t: plots.contrast(t, scale="odds"), "scale must be one of"),
        (lambda t: plots.curves(t, ax="left"), "must be a matplotlib Axes"),
        (lambda t: plots.curves(t, at_risk=t), "must be a function"),
        (lambda t: plots.curves(t, at_risk=lambda _: t.assign(at_risk=1)), "a row for arm 'a'"),
        (lambda t: plots.intervals(t.assign(estimate=0.2), t), "differ in column 'estimate'"),
        (lambda t: plots.intervals(t[:2], t), "differ in column 'arm'"),
    ],
)
def test_bad_input_is_named(small, draw, message):
    with pytest.raises(InputError, match=message):
        draw(small)
