"""The plot methods draw what the tables hold. Fits are shared, since compiling is the cost."""

import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import small_study

ARMS = ("<b>none</b>", "=A1")
CAUSES = ("$5 or $\\bad{", "_other")
TREATMENT, COVARIATE = "$arm$", "$x^$ < 1"
TIMES = [1.0, 2.0, 4.0]
N = 120


@pytest.fixture(autouse=True)
def _headless():
    mpl.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    columns = {
        "time": rng.exponential(4, N),
        "event": rng.choice(["censored", *CAUSES], N),
        TREATMENT: np.take(ARMS, rng.random(N) < 1 / (1 + np.exp(-x / 2))),
        COVARIATE: x,
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def fit(data):
    options = {"treatment": TREATMENT, "covariates": [COVARIATE], "censored": "censored"}
    return jaxipw.fit(data, time="time", event="event", **options)


@pytest.fixture(scope="module")
def stays(data):
    event = data["event"].replace(dict(zip(CAUSES, ["ill", "dead"], strict=True)))
    well = data.assign(id=range(N), start=0.0, stop=data["time"], state="well", event=event)
    ill = well.assign(start=well["stop"], stop=well["stop"] + np.linspace(1, 30, N), state="ill")
    return pd.concat([well, ill[event == "ill"].assign(event="dead")], ignore_index=True)


def fit_states(stays, clock):
    columns = {name: name for name in ("id", "start", "stop", "state", "event")}
    options = {"treatment": TREATMENT, "covariates": [COVARIATE], "censored": "censored"}
    return jaxipw.fit_multistate(stays, **columns, **options, clock=clock)


@pytest.fixture(scope="module")
def study():
    return small_study()


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return found


def value_at(ax, label, times):
    time, value = line(ax, label).get_data()
    return value[np.searchsorted(time, times, side="right") - 1]


def numbers_at_risk(ax):
    """Arms by ticks."""
    cells = [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()]
    return np.reshape(cells, (len(ARMS), -1))


def test_curves_are_the_incidence_over_the_numbers_at_risk(fit, data):
    axes, table = fit.plot(), fit.cif().query("time < 5")
    for ax, cause in zip(axes, CAUSES, strict=True):
        assert ax.get_title() == cause
        for arm, counts in zip(ARMS, numbers_at_risk(ax), strict=True):
            rows = table[(table["arm"] == arm) & (table["cause"] == cause)]
            assert_allclose(value_at(ax, arm, rows["time"]), rows["estimate"])
            time = data.loc[data[TREATMENT] == arm, "time"]
            assert counts.tolist() == [(time >= tick).sum() for tick in ax.get_xticks()]


def test_a_few_times_are_marked_and_not_joined_by_steps(fit):
    (ax,) = fit.plot(TIMES, panels=CAUSES[1], at_risk=False)
    drawn = line(ax, ARMS[1])
    assert drawn.get_xdata().tolist() == TIMES
    assert drawn.get_marker()
    assert_allclose(drawn.get_ydata(), fit.cif(TIMES)["estimate"][-3:])
    assert not ax.texts


@pytest.mark.parametrize(("scale", "axis"), [("difference", "linear"), ("ratio", "log")])
def test_contrasts_are_drawn_on_their_scale(fit, scale, axis):
    (ax,) = fit.plot_contrast(scale=scale, panels=CAUSES[0])
    drawn = value_at(ax, f"{ARMS[1]} vs {ARMS[0]}", TIMES)
    assert_allclose(drawn, fit.contrast(TIMES, scale=scale)["estimate"][:3])
    assert ax.get_yscale() == axis
    estimates = ax.lines[0].get_ydata()
    assert ax.get_ylim()[0] < np.nanmin(estimates) < np.nanmax(estimates) < ax.get_ylim()[1]


def test_a_ratio_at_a_few_times_shows_every_interval_whole(fit):
    (ax,) = fit.plot_contrast(TIMES, scale="ratio", panels=CAUSES[0])
    table = fit.contrast(TIMES, scale="ratio")[:3]
    assert ax.get_ylim()[0] < table["lower"].min() < table["upper"].max() < ax.get_ylim()[1]


def test_the_dotted_lines_of_a_band_are_those_of_the_table(fit):
    (ax,) = fit.plot_contrast(TIMES, panels=CAUSES[0], band=True, seed=3)
    table = fit.contrast(TIMES, band=True, seed=3)[:3]
    for drawn, column in zip(ax.lines[1:3], ["band_lower", "band_upper"], strict=True):
        assert_allclose(drawn.get_ydata(), table[column])


def test_the_dotted_lines_of_intervals_are_the_naive_limits(fit):
    (ax,) = fit.plot_intervals(TIMES, panels=CAUSES[0], level=0.9)
    table = fit.cif(TIMES, variance="naive", level=0.9)[:3]
    for drawn, column in zip(ax.lines[1:3], ["lower", "upper"], strict=True):
        assert_allclose(drawn.get_ydata(), table[column])


def test_the_love_plot_shows_the_balance_table(fit):
    (ax,) = fit.plot_balance()
    for when in "before", "after":
        assert_allclose(line(ax, when).get_xdata(), fit.balance()[f"smd_{when}"].abs())


def test_the_weighted_overlap_is_the_histogram_of_the_scores(fit, data):
    _, after = fit.plot_overlap(weighted=True)
    share, edges, _ = after.patches[1].get_data()
    treated = data[TREATMENT] == ARMS[1]
    scores, weights = fit.propensity_scores[ARMS[1]][treated], fit.weights[treated]
    expected = np.histogram(scores, edges, weights=weights / weights.sum())[0]
    assert_allclose(share, 100 * expected, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "labels"),
    [
        ("plot", [*ARMS, *CAUSES, TREATMENT]),
        ("plot_contrast", [*ARMS, *CAUSES, TREATMENT]),
        ("plot_intervals", [*ARMS, *CAUSES, TREATMENT]),
        ("plot_balance", [*ARMS, COVARIATE]),
        ("plot_overlap", [*ARMS, TREATMENT]),
    ],
)
def test_labels_stay_text(fit, method, labels):
    figure = getattr(fit, method)()[0].figure
    figure.savefig(io.BytesIO(), format="png", dpi=30)  # as mathematics, two of them would raise
    shown = [text for text in figure.findobj(Text) if text.get_visible()]
    for label in labels:
        texts = [text for text in shown if label in text.get_text()]
        assert texts, label
        assert not any(text.get_parse_math() for text in texts)


def test_panels_go_to_the_callers_axes_in_the_order_asked(fit):
    _, axes = pyplot.subplots(1, 2)
    assert fit.plot(panels=CAUSES[::-1], ax=axes).tolist() == axes.tolist()
    assert tuple(ax.get_title() for ax in axes) == CAUSES[::-1]
    with pytest.raises(jaxipw.InputError, match=r"panels must be one or more of .*_other"):
        fit.plot(panels="relapse")


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_legend_on_the_callers_axes_covers_nothing(fit, scale):
    figure, ax = pyplot.subplots(figsize=(4, 2.5), layout="constrained")
    fit.plot_intervals(scale=scale, panels=CAUSES[0], ax=ax)
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    for drawn in ax.lines:
        path = drawn.get_transform().transform_path(drawn.get_path())
        assert not path.intersects_bbox(box, filled=False)
    for path in ax.collections[0].get_paths():
        assert not ax.transData.transform_path(path).intersects_bbox(box)


def test_a_transition_counts_those_in_the_state_it_leaves(stays):
    axes = fit_states(stays, "forward").plot(TIMES, of="cumulative_hazard")
    for ax, state in zip(axes, ["well", "well", "ill"], strict=True):
        assert ax.get_title().startswith(f"{state} → ")
        own = stays[(stays["state"] == state) & (stays[TREATMENT] == ARMS[0])]
        ticks = np.maximum(ax.get_xticks(), 1e-9)
        expected = [((own["start"] < tick) & (tick <= own["stop"])).sum() for tick in ticks]
        assert numbers_at_risk(ax)[0].tolist() == expected


def test_hazards_on_the_reset_clock_step_at_the_lengths_of_stays(stays):
    (ax,) = fit_states(stays, "reset").plot(of="cumulative_hazard", panels="ill -> dead")
    assert ax.get_xlabel() == "Time since entering the state"
    assert not ax.texts
    own = stays[(stays["state"] == "ill") & (stays[TREATMENT] == ARMS[0])]
    time, hazard = line(ax, ARMS[0]).get_data()
    jumps = time[1:][np.diff(hazard) > 1e-12]
    assert_allclose(jumps, np.sort(own["stop"] - own["start"]))


def test_a_study_draws_its_summary(study):
    summary = study.summary().query("arm == 1 and cause == 2")
    _, coverage = study.plot_coverage(cause=2)
    assert_allclose(coverage.containers[0][0].get_ydata(orig=False), summary["coverage"])
    _, errors = study.plot_standard_errors(cause=2)
    assert_allclose(errors.containers[0][0].get_xydata(), summary[["sd", "se"]])
    _, replicates = study.plot_replicates(5, cause=2)
    assert len(replicates.collections[0].get_segments()) == 5
    assert_allclose(line(replicates, "Truth").get_ydata()[1:], summary["truth"])


def test_the_interval_among_the_replicates_follows_the_level_and_transform(study):
    ax, _ = study.plot_replicates(cause=1, transform="plain", level=0.5)
    first = study.estimates("plain", level=0.5).query("replicate == 0 and arm == 0 and cause == 1")
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == first["upper"].max()


@pytest.mark.parametrize("method", ["plot_coverage", "plot_replicates"])
def test_a_study_takes_a_label_for_its_time_axis(study, method):
    assert getattr(study, method)(cause=1, xlabel="Years")[0].get_xlabel() == "Years"
