"""What every figure promises: its axes, literal labels, and text that neither clashes nor clips."""

import io
from itertools import combinations
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from jaxipw import InputError, plots
from tests.checks import assert_allclose

ARMS = ("_a <b> $\\bad{$", "=Лечение, given for as long as the patient tolerates it, or longer")

# Each draws two panels.
FIGURES = {
    "curves": lambda m, **k: plots.curves(m.curves(ARMS), at_risk=m.at_risk(ARMS, 10**6), **k),
    "contrast": lambda m, **k: plots.contrast(
        m.contrasts(ARMS, True, causes=ARMS), scale="ratio", **k
    ),
    "intervals": lambda m, **k: plots.intervals(m.curves(ARMS, spread=2), m.curves(ARMS), **k),
    "balance": lambda m, **k: plots.balance(m.balance("abc", [*ARMS, *range(20)]), **k),
    "overlap": lambda m, **k: plots.overlap(*m.scores(ARMS)[:2], weights=m.scores()[2], **k),
    "coverage": lambda m, **k: plots.coverage(m.summary(ARMS, [1]), **k),
    "standard_errors": lambda m, **k: plots.standard_errors(m.summary(ARMS, [1]), **k),
    "replicates": lambda m, **k: plots.replicates(*m.replicates(ARMS, [1]), **k),
}


def texts(figure):
    for legend in figure.legends:
        yield from [legend.get_title(), *legend.texts]
    for ax in figure.axes:
        yield from [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            yield from (t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high)


@pytest.mark.parametrize("name", plots.__all__)
def test_text_is_literal_whole_and_apart(make, name):
    settings = dict(mpl.rcParams)
    figure = FIGURES[name](make)[0].figure
    assert dict(mpl.rcParams) == settings

    figure.draw_without_rendering()
    shown = {text for text in texts(figure) if text.get_visible() and text.get_text()}
    boxes = [(text.get_text(), text.get_window_extent()) for text in shown]
    assert not [t for t, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    assert not [(s, t) for (s, a), (t, b) in combinations(boxes, 2) if a.overlaps(b)]
    assert min(ax.bbox.width for ax in figure.axes) > 2.5 * figure.dpi

    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    assert ARMS[0] in " ".join(" ".join(ElementTree.fromstring(file.getvalue()).itertext()).split())


@pytest.mark.parametrize("name", plots.__all__)
def test_the_callers_axes_are_used_and_returned(make, name):
    figure, axes = pyplot.subplots(2, 1, squeeze=False)
    with pytest.raises(InputError, match="holds 1 axes, but the figure needs 2"):
        FIGURES[name](make, ax=axes[0, 0])
    result = FIGURES[name](make, ax=axes)
    assert isinstance(result, np.ndarray)
    assert list(result) == figure.axes
    assert all(ax.has_data() for ax in result)
    assert sum(ax.get_legend() is not None for ax in result) == 1
    assert pyplot.get_fignums() == [figure.number]


def test_many_panels_wrap_and_leave_no_empty_axes(make):
    axes = plots.curves(make.curves(causes=range(5), size=5))
    assert axes[0].get_gridspec().get_geometry() == (2, 3)
    assert axes[0].figure.axes == list(axes)


def test_letters_missing_from_the_font_are_borrowed(make):
    # DejaVu Sans lacks this letter and the STIX fonts that come with matplotlib have it.
    (ax,) = plots.curves(make.curves(["\N{SCRIPT SMALL G}"], [1]))
    ax.figure.savefig(io.BytesIO(), format="pdf")  # a missing glyph would warn
    assert len(ax.figure.legends[0].texts[0].get_fontfamily()) == 2


def test_the_legend_takes_the_callers_emptiest_panel(make):
    axes = pyplot.subplots(1, 2, figsize=(10, 5))[1]
    axes[0].plot(np.linspace(0, 10, 200), np.arange(200) % 2)
    plots.curves(make.curves(), ax=axes)
    assert [ax.get_legend() is not None for ax in axes] == [False, True]


def test_many_series_stay_at_their_values_and_coverage_within_its_range():
    rows = [(f"method {k}", n, 0.98, 0.05) for k in range(15) for n in (100, 200, 400)]
    summary = pd.DataFrame(rows, columns=["procedure", "n", "coverage", "coverage_mcse"])
    (panel,) = plots.small_multiples(summary, "coverage", "n", [], "Coverage", "", 0.95, None)
    ends = np.array([bars.get_segments() for bars in panel.collections])
    assert ends.shape == (15, 3, 2, 2)
    assert np.abs(ends[:, :, 0, 0] - np.arange(3)).max() < 0.05
    assert_allclose(ends[..., 1] - [0.98 - 1.96 * 0.05, 1], 0, atol=1e-12)
