"""A slow table shows its progress where someone is watching."""

import sys
import time

import pytest

import jaxipw
from jaxipw._util import progress
from jaxipw.analysis.variance import DeltaMethod
from tests.cohorts import ROLES, TIMES, cohort, fit, unwarned


@pytest.fixture
def shown(monkeypatch, capsys):
    """Returns what was drawn. Each curve waits, within reason, for the bar to be drawn again."""
    drawn, start = [], DeltaMethod.start_curves

    def slowly(*arguments):
        drawn.append(capsys.readouterr().err)
        for _ in range(2 * sys.stderr.isatty()):
            deadline = time.monotonic() + 10
            while not (text := capsys.readouterr().err) and time.monotonic() < deadline:
                time.sleep(0.01)
            drawn.append(text)
        return start(*arguments)

    monkeypatch.setattr(progress, "_TABLE_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.01)
    monkeypatch.setattr(DeltaMethod, "start_curves", slowly)
    return lambda: "".join(drawn) + capsys.readouterr().err


def test_one_long_step_shows_the_time_so_far(shown, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit(cohort()).cif(TIMES)
    assert "table: 00:0" in shown()


def test_several_steps_show_the_share_that_is_done(shown, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with unwarned():
        jaxipw.fit_subgroups(cohort(300), "z", **ROLES, covariates="x").cif(TIMES)
    assert "table:  50%" in shown()


def test_a_pipe_is_shown_nothing(shown):
    fit(cohort()).cif(TIMES)
    assert shown() == ""


def test_a_quick_table_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_TABLE_DELAY_SECONDS", 600)
    fit(cohort()).cif(TIMES)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("loops", "share"), [([], 0), ([[1, 2], [1, 4]], 0.625), ([[1, 2], [3, 0], [1, 4]], 0.5)]
)
def test_inner_loops_count_within_outer_ones_unless_their_length_is_unknown(loops, share):
    assert progress._share_done(loops) == share
