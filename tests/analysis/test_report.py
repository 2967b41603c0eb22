"""The report is whole, true to the fit, self-contained and inert."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot

import jaxipw
from tests.cohorts import ROLES, cohort, fit, fit_states, histories, unwarned

NASTY = '<script>alert(1)</script>"&$x^$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    @property
    def figures(self):
        prefix = "data:image/svg+xml;base64,"
        assert all(link.startswith(prefix) for link in self.links)
        return [
            ElementTree.fromstring(base64.b64decode(x.removeprefix(prefix))) for x in self.links
        ]

    @property
    def methods(self):
        return re.search("Methods(.*?)Warnings", self.text, re.DOTALL)[1]


@pytest.fixture
def report(tmp_path):
    pyplot.switch_backend("agg")

    def write(result, times=(1, 2), **options):
        with unwarned():
            return Page(result.report(tmp_path / "report.html", times, **options))

    return write


def test_it_holds_the_fits_numbers_and_warnings_and_leaves_no_figure_open(report):
    data = cohort(300)
    data.loc[:2, "x"] = np.nan
    result = fit(data, missing="drop", estimand="att", truncate=0.3)
    page = report(result, [2, 90], level=0.9, variance="naive", data={"s": data.A + data.s})
    risk, ratio = result.cif(2, level=0.9, variance="naive"), result.hazard_ratio().estimate[0]
    for text in (
        "{:.1f} ({:.1f} to {:.1f})".format(*100 * risk[["estimate", "lower", "upper"]].iloc[0]),
        f"{ratio:.2f} (",
        "Dropped 3 of 300 rows",
        "Follow-up ends at time",
        "'s'.",  # which is still out of balance
        f"jaxipw {jaxipw.__version__}",
    ):
        assert text in page.text
    for words in (
        "297 subjects, after leaving out 3",
        "logistic regression on x and z",
        f"which affected {result.n_truncated} subjects",
        "effect in the treated",
        "did not allow for the estimation of the propensity scores",
        "90% intervals",
    ):
        assert words in page.methods
    assert len(page.figures) == 4
    assert not pyplot.get_fignums()


def test_the_users_text_stays_text(report):
    data = cohort(300).assign(
        A=lambda d: d.A.map({0: "a\x07", 1: NASTY}),
        E=lambda d: d.E.map({0: "none", 1: f"{NASTY}1", 2: "</table>"}),
    )
    names = {name: NASTY + name for name in ("T", "A", "x")}
    options = {"time": names["T"], "treatment": names["A"], "covariates": [names["x"]]}
    result = fit(data.rename(columns=names), censored="none", **options)
    with pytest.warns(UserWarning, match="Glyph"):
        page = report(result, title=NASTY, data={NASTY: np.tile([NASTY, "<b>"], 150)})
    assert not page.tags & {"script", "b", "link", "a", "iframe"}
    assert page.text.count(NASTY) > 10
    assert NASTY in "".join(page.figures[-1].itertext())
    assert not any("script" in node.tag for svg in page.figures for node in svg.iter())


def test_it_claims_nothing_that_was_not_done(report):
    page = report(fit(cohort(), covariates=None, known_weights="s", entry="entry", cluster="site"))
    assert "subdistribution hazard ratio is not supported with entry=" in page.text
    assert len(page.figures) == 2
    for words in ("treated as fixed", "clusters of site", "times of entry", "Cause-specific"):
        assert words in page.methods
    for words in ("Fine and Gray", "ropensity", "Rubin", "subgroup"):
        assert words not in page.methods


def test_pooled_fits_subgroups_and_states_have_one_too(report):
    data = cohort(600)
    pooled = jaxipw.pool([fit(data.assign(x=data.x + k * data.s)) for k in range(2)])
    assert "2 imputed data sets" in report(pooled).methods
    with unwarned():
        uneven = data.query("z == 1 or site > 2")
        groups = jaxipw.fit_subgroups(uneven, "z", **ROLES, covariates="x + z", cluster="site")
    page = report(groups, 2)
    assert "constant or collinear were dropped" in page.methods
    assert "The subgroups of “z” were “0” and “1”" in page.methods
    assert len(page.figures) == 5
    page = report(fit_states(histories(50)), 12)
    assert "Markov" in page.methods
    assert "azard ratio" not in page.text


def test_a_failure_leaves_the_old_file(tmp_path):
    result, path = fit(cohort()), tmp_path / "report.html"
    path.write_text("old")
    for arguments, options, message in (
        ((path, None), {}, "needs the times"),
        ((path, 1), {"colors": ["nothing", "red"]}, "colour"),
        ((tmp_path / "no" / "x.html", 1), {}, "folder does not exist"),
        ((tmp_path, 1), {}, "not a file"),
        (([1, 2], 1), {}, "name of a file"),
    ):
        with pytest.raises(jaxipw.InputError, match=message):
            result.report(*arguments, **options)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_one_cause_and_a_constant_score_get_no_part_twice_or_in_vain(report):
    result = fit(
        cohort(300, causes=1).rename(columns={"A": "arm"}), treatment="arm", propensity="constant"
    )
    page = report(result, [0.1, 2])
    assert page.text.count("averaged over all of follow-up") == 1
    assert "everyone has the same score" in page.text
    assert "incidence of the event" in page.methods
    assert "Fine" not in page.text
    for table in result.time_lost(2), result.restricted_mean(2):
        assert (
            f"{table.estimate[0]:.2f} ({table.lower[0]:.2f} to {table.upper[0]:.2f})" in page.text
        )
    assert f"{result.rates().crude[1]:.1f}" in page.text
    early, late = (f"to {100 * x:.1f})" for x in result.cif([0.1, 2]).upper[:2])
    assert f"{early} †" in page.text
    assert f"{late} †" not in page.text
    cited = re.findall(r"\((\w+)[^()]* (\d{4})\)", page.methods)
    assert len(cited) >= 5
    assert all(
        re.search(f"{name} [A-Z].*{year}", page.text.split("References")[1]) for name, year in cited
    )


def test_a_report_by_the_jackknife_does_not_advise_it(report):
    result, advice = fit(cohort()), 'Use variance="jackknife"'
    assert advice in report(result).text
    page = report(result, variance="jackknife")
    assert advice not in page.text
    assert "mean difference from the arm “0”" in page.text


def test_several_variables_keep_the_overall_warnings_and_any_overlap(report):
    data = cohort(600).assign(x=lambda d: d.x * d.z)  # so the first subgroup's score is constant
    data.loc[:2, "x"] = np.nan
    with unwarned():
        groups = jaxipw.fit_subgroups(data, ["z"], **ROLES, covariates="x", missing="drop")
    page = report(groups, 2)
    assert "Overall: Dropped 3 of 600 rows" in page.text
    assert "fitted to all subjects together" in page.methods
    assert "Overlap is not drawn" not in page.text


def test_warnings_of_subgroups_give_their_advice_once(report):
    data = cohort(300).assign(g=np.arange(300) % 2)
    with unwarned():
        groups = jaxipw.fit_subgroups(data, "g", **ROLES, covariates=["x", "z"])
    warnings = re.search("Warnings(.*?)Baseline", report(groups).text, re.DOTALL)[1]
    assert warnings.count("the default intervals tend to be too short.") == 2
    assert warnings.count('Use variance="jackknife".') == 1
