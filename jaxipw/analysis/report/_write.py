"""Puts a report together, and writes all of it or none."""

import os
import platform
import secrets
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxipw._util.display import marking
from jaxipw._util.errors import InputError, gathering, one_of, warn
from jaxipw._version import __version__
from jaxipw.analysis.diagnostics import USE_JACKKNIFE
from jaxipw.analysis.report import _html as html
from jaxipw.analysis.report._findings import findings
from jaxipw.analysis.report._methods import Brief, methods
from jaxipw.analysis.report._references import cited_in
from jaxipw.analysis.report._sections import described, imbalances, patients
from jaxipw.analysis.tables import TESTED_VARIANCES, summary_of
from jaxipw.core import TIES

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic", "matplotlib"


def write_report(path: Any, brief: Brief, title: str | None) -> Path:
    target = _checked(path)
    if brief.times is None:
        raise InputError("A report needs the times of its tables, as in [1, 5, 10].")
    one_of("variance", brief.settings.variance, TESTED_VARIANCES)
    if one_of("ties", brief.ties, TIES) != "breslow" and all(brief.hazard_ratios.values()):
        raise InputError(f"ties={brief.ties!r} would have no effect: there is no hazard ratio.")
    brief = brief._replace(times=brief.fitted.grid(brief.times).shown)
    text = _page(brief, title)
    unfinished = target.with_name(f".unfinished-{secrets.token_hex(8)}")
    try:
        unfinished.write_text(text, encoding="utf-8")
        unfinished.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write the report {str(path)!r}: {error.strerror}.") from None
    finally:
        unfinished.unlink(missing_ok=True)
    return Path(path).expanduser()


def _checked(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A report needs the name of a file, as in 'report.html', not {path!r}.")
    target = Path(path).expanduser().resolve()
    if (target.exists() and not target.is_file()) or not target.parent.is_dir():
        reason = "it is not a file" if target.exists() else "its folder does not exist"
        raise InputError(f"Cannot write the report {str(path)!r}: {reason}.")
    return target


def _page(brief: Brief, title: str | None) -> str:
    with gathering() as messages, marking():
        table = described(brief)
        results, baseline = list(findings(brief)), list(patients(brief, table))
    summary = summary_of(brief.samples)
    for message in dict.fromkeys(messages):
        warn(message)
    facts = {
        k: _variance(brief, x) if k.startswith("Variance") else x for k, x in summary.facts.items()
    }
    head, *counts = summary.table
    by = brief.column("treatment") if brief.fitted.subjects.protocol is None else "strategy"
    usual = f"{brief.quantity.title} by {by}"
    is_jackknife = brief.settings.variance == "jackknife"
    notes = [note for note in summary.notes if not (is_jackknife and note.endswith(USE_JACKKNIFE))]
    paragraphs = methods(brief)
    parts = [
        html.element("h2", "Methods"),
        *(html.element("h3", name) + html.element("p", text) for name, text in paragraphs.items()),
        html.element("h2", "Warnings"),
        html.warnings(list(dict.fromkeys([*notes, *imbalances(table), *messages]))),
        *baseline,
        *results,
        html.element("h2", "Settings"),
        html.table("", [], [list(fact) for fact in facts.items()], 1),
        html.table("Follow-up and weights.", [head], counts, 1),
        html.element("h2", "References"),
        *(html.element("p", work) for work in cited_in(" ".join(paragraphs.values()))),
        html.element("h2", "Versions"),
        html.element("p", _versions()),
    ]
    return html.page(usual if title is None else str(title), parts)


def _variance(brief: Brief, usual: str) -> str:
    """A summary tells of the default, and a report of what it used."""
    if brief.settings.variance == "corrected":
        return usual.removeprefix("by default ")
    cluster = brief.column("cluster")
    return brief.settings.variance + (
        f", over the clusters of {cluster}" if cluster is not None else ""
    )


def _versions() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return (
        f"Written on {date.today()} by jaxipw {__version__}, with Python "
        f"{platform.python_version()}, {libraries}."
    )
