"""Figures and printed tables on scales far from the usual: late entry, and rare events."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from jaxipw._util.display import percentage
from jaxipw.cli._output import readable
from jaxipw.cli._reporter import round_times
from tests.checks import assert_allclose
from tests.cohorts import cohort, fit, fit_states, histories, unwarned


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def by_age():
    data = cohort()
    return fit(data.assign(T=50 + 3 * data["T"], entry=50 + 3 * data["entry"]), entry="entry")


@pytest.mark.parametrize("method", ["plot", "plot_contrast", "plot_intervals"])
def test_a_figure_starts_at_the_first_entry(by_age, method):
    for panel in getattr(by_age, method)():
        last = max(line.get_xdata().max() for line in panel.lines if len(line.get_xdata()) > 2)
        assert_allclose(panel.get_xlim(), (50, last + 0.02 * (last - 50)), rtol=1e-3)
        shaded = np.vstack([x.vertices for each in panel.collections for x in each.get_paths()])
        assert shaded[:, 0].min() > 50


def test_so_do_the_numbers_at_risk_and_a_figure_of_states():
    data = histories()
    fitted = fit_states(data.assign(start=data["start"] + 50, stop=data["stop"] + 50))
    panel = fitted.plot()[0]
    assert panel.get_xlim()[0] == min(panel.get_xticks()) == 50


@pytest.mark.parametrize(
    ("options", "start"),
    [({"xlim": (0, 60)}, 0), ({"xlim": (None, 60)}, 50), ({"xticks": [40, 60]}, 40)],
)
def test_the_start_can_be_chosen(by_age, options, start):
    assert by_age.plot(**options)[0].get_xlim()[0] == start


def test_the_limits_of_given_axes_stay(by_age):
    _, ax = pyplot.subplots(subplot_kw={"xlim": (30, 90)})
    assert by_age.plot(panels=1, ax=ax)[0].get_xlim() == (30, 90)


def test_round_times_lie_within_follow_up():
    ages = np.arange(51.0, 80)
    table = pd.DataFrame({"arm": 0, "time": ages, "at_risk": (ages - 50) * (81 - ages)})
    assert round_times(table, is_delayed=True) == [55, 60, 65, 70, 75]


@pytest.fixture(scope="module")
def rare():
    """4 and 1 events of a rare cause, in arms of 10,000 that have two common ones."""
    event = np.resize([1, 2, 0, 0], 20_000)
    event[[2, 3, 6, 7, 10_002]] = 3
    data = pd.DataFrame({"T": np.where(event, 1.0, 2.0), "E": event, "A": np.repeat([0, 1], 10**4)})
    return fit(data, covariates=None, propensity="constant", method="aalen-johansen")


def test_a_rare_cause_in_the_report(rare, tmp_path):
    with unwarned():
        text = rare.report(tmp_path / "report.html", [1.5]).read_text("utf-8")
    assert ">0.040 (" in text
    assert ">25.0 (" in text


def test_a_rare_cause_in_a_printed_table(rare):
    with unwarned():
        cells = readable(rare.cif([1.5])[:5])["estimate"]
    assert cells == ["0.2500", "0.2500", "0.00040", "0.2500", "0.2500"]


def test_a_rare_level_is_not_zero_percent():
    shown = [percentage(share) for share in (0, 1e-4, 0.25, 1 - 1e-4, 1)]
    assert shown == ["0.0%", "<0.1%", "25.0%", ">99.9%", "100.0%"]
