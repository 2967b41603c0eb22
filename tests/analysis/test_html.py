"""In a notebook's summary, the user's labels are text and nothing else."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import jaxipw
from jaxipw._util.display import Summary

ARMS = ("<script>alert(1)</script>", "=1+1")
CAUSES = ("$5 or $10", "</td></table>&amp;")
TREATMENT, COVARIATE = '<img src="x">', "$$x$$"
OWN_TAGS = {"div", "p", "table", "tr", "th", "td", "span"}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.nodes, self.rows = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag in ("tr", "p"):
            self.rows.append([])
        if tag in ("th", "td", "p"):
            self.rows[-1].append("")

    def handle_data(self, data):
        self.nodes.append(data)
        self.rows[-1][-1] += data


def assert_inert(page):
    assert page.tags <= OWN_TAGS
    # MathJax finds a formula only where both of its dollar signs are in one run of text.
    assert all(node == "$" for node in page.nodes if "$" in node)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    columns = {
        "time": rng.exponential(4, 120),
        "event": np.resize(["censored", *CAUSES], 120),
        TREATMENT: np.resize(ARMS, 120),
        COVARIATE: rng.normal(size=120),
    }
    return pd.DataFrame(columns)


OPTIONS = {"treatment": TREATMENT, "covariates": [COVARIATE], "censored": "censored"}


def test_a_fit_shows_its_labels_as_written(data):
    fit = jaxipw.fit(data, time="time", event="event", **OPTIONS)
    page = Page(fit._repr_html_())
    assert_inert(page)
    assert ["Treatment", f"{TREATMENT}, with reference arm {ARMS[0]}"] in page.rows
    assert ["Propensity", f"logistic, on {COVARIATE}"] in page.rows
    assert ["Arm", *ARMS] in page.rows
    for cause in CAUSES:
        assert [f"Events: {cause}", "20", "20"] in page.rows
        assert f"Events: {cause}" in repr(fit)


def test_a_multistate_fit_shows_its_labels_as_written(data):
    stays = data.assign(id=range(120), start=0.0, stop=data["time"], state="<i>well")
    columns = {name: name for name in ("id", "start", "stop", "state", "event")}
    page = Page(jaxipw.fit_multistate(stays, **columns, **OPTIONS)._repr_html_())
    assert_inert(page)
    for state in CAUSES:
        assert [f"Entries to {state}", "20", "20"] in page.rows


@pytest.mark.parametrize("text", [*ARMS, *CAUSES, TREATMENT, COVARIATE])
def test_every_part_of_a_summary_is_escaped(text):
    page = Page(Summary(text, {text: text}, [[text, text]] * 2, [text]).html())
    assert_inert(page)
    assert page.rows == [[text], *[[text, text]] * 3, [text]]
