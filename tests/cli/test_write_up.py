"""The flags for a paper's tables, figures and report give what the library gives."""

from pathlib import Path

import pandas as pd
import pytest

import jaxipw
from tests.checks import assert_allclose
from tests.cohorts import unwarned

ROLES = {"time": "time", "event": "event", "treatment": "hormon", "censored": "censored"}


def test_the_further_tables_are_printed(fit, fitted):
    flags = "--baseline --baseline-column SIZE --e-value --hazard-ratio subdistribution"
    status, out, _ = fit(f"--times 1826 --against 1 --quantile 0.3 {flags}")
    assert status == 0
    with unwarned():
        numbers = [
            fitted.hazard_ratio("subdistribution", reference=1).estimate[1],
            fitted.e_value(1826, reference=1).e_value[1],
            fitted.quantile(0.3, "survival").estimate[0],
        ]
    assert all(f"{number:.4f}" in out for number in numbers)
    assert "Difference from arm 1" in out
    assert "20-50" in out


def test_a_report_is_written_and_never_replaces_a_file_unasked(fit):
    flags = "--times 1826 --report a.html --title '<My> study' --xlim 0,3000 --colors k,r"
    assert fit(flags).status == 0
    assert "<h1>&lt;My&gt; study</h1>" in Path("a.html").read_text("utf-8")
    assert "--overwrite" in fit(flags).error
    assert "the data file" in fit("--report rotterdam.csv --overwrite").error


def test_subgroups_have_a_folder_of_their_own_tables(fit, data):
    flags = "--percent --xlim 0,3000 --xticks 0,1826 --ylim 0,80 --panels recurrence --figsize 5,6"
    status, out, _ = fit(f"--by meno --times 1826 --out results {flags}")
    assert (status, "Test of interaction" in out) == (0, True)
    with unwarned():
        groups = jaxipw.fit_subgroups(data, "meno", **ROLES, covariates="age + nodes")
        expected = groups.interaction(1826).p_value
    assert_allclose(pd.read_csv("results/interaction.csv").p_value, expected)
    assert len(pd.read_csv("results/weights.csv")) == len(data)
    assert Path("results/forest.pdf").exists()
    assert Path("results/cif.png").read_bytes()[16:24].hex() == f"{1000:08x}{1200:08x}"


def test_stacked_imputations_are_pooled(fit, data):
    frames = [data.assign(copy=k, age=data.age + k * data.meno) for k in (1, 2, 3)]
    pd.concat(frames).to_csv("long.csv", index=False)
    table = fit("--imputation copy --times 1826 --format csv", "long.csv").table
    with unwarned():
        pooled = jaxipw.pool(jaxipw.fit(x, **ROLES, covariates="age + nodes") for x in frames)
    assert_allclose(table.iloc[:, 3:], pooled.cif(1826).iloc[:, 3:], rtol=1e-6)
    pd.concat([data.assign(copy=0, age=None), *frames]).to_csv("long.csv", index=False)
    assert "In imputation 0: Column 'age'" in fit("--imputation copy", "long.csv").error


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--percent --report a.html", "--percent has no effect without --out"),
        ("--xlim 0,5", "--xlim has no effect"),
        ("--xlim 0-5 --out x", "--xlim takes numbers"),
        ("--title A", "--title has no effect"),
        ("--baseline-column age", "--baseline-column has no effect"),
        ("--format csv --hazard-ratio cause-specific", "--hazard-ratio has no effect"),
        ("--format csv --against 1", "--against has no effect"),
        ("--quantile 50", "--quantile must be"),
        ("--by meno --bootstrap 9", "not supported with --by"),
        ("--imputation k --band", "--band is not supported"),
        ("--report no/a.html", "folder does not exist"),
    ],
)
def test_a_flag_that_cannot_count_is_refused_before_the_file_is_read(fit, flags, message):
    assert message in fit(flags, "absent.csv").error


def test_rates_numbers_needed_periods_and_restricted_means_are_printed(fit, fitted):
    flags = "--rates --per 1e5 --number-needed --hazard-ratio cause-specific --periods 1000"
    status, out, _ = fit(f"--times 1826 --of restricted_mean {flags}")
    assert status == 0
    with unwarned():
        assert f"{fitted.rates(1e5).estimate[1]:.1f}" in out
        assert f"{fitted.restricted_mean(1826).estimate[0]:.1f}" in out
        assert f"{fitted.number_needed(1826).estimate[1]:.1f}" in out
        assert f"{fitted.hazard_ratio(periods=1000).estimate[3]:.4f}" in out
    assert "without --hazard-ratio" in fit("--periods 1000")[2]


def test_numbers_needed_say_what_they_count_and_invert_the_differences_printed(fit, fitted):
    _, out, _ = fit("--times 400 --of survival --number-needed --transform plain")
    assert "one more subject to stay event-free" in out
    assert "*" not in out
    with unwarned():
        (row,) = fitted.contrast(400, "survival", transform="plain").itertuples()
    assert f" {1 / row.estimate:.1f} {1 / row.upper:.1f} {1 / row.lower:.1f} " in " ".join(
        out.split()
    )
    assert "to have the event" in fit("--times 400 --of restricted_mean --number-needed")[1]
