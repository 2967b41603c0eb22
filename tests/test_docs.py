"""The Python in the README and the docs runs, and their links lead somewhere."""

import ast
import re
from inspect import ismodule
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from tests.cohorts import unwarned

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def has_numbers(value):
    """A table or an array in an example must not be empty, nor a column of results all NaN."""
    if isinstance(value, pd.DataFrame):
        return len(value) and value.filter(["estimate", "se", "coverage"]).notna().any().all()
    return not isinstance(value, jax.Array) or not np.isnan(value).all()


@pytest.fixture
def _as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with unwarned():
        yield
    plt.close("all")
    jax.config.update("jax_enable_x64", False)


@pytest.mark.usefixtures("_as_a_new_user")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page):
    namespace = {"__name__": "example"}
    for block in blocks(page):
        for statement in ast.parse(block).body:
            if isinstance(statement, ast.Expr):
                shown = eval(compile(ast.Expression(statement.value), page.name, "eval"), namespace)
                assert has_numbers(shown), ast.unparse(statement)
            else:
                exec(compile(ast.Module([statement], []), page.name, "exec"), namespace)
    made = [x for name, x in namespace.items() if name[0] != "_" and not ismodule(x)]
    assert made
    assert all(map(has_numbers, made))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", prose.lower())
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#([^)\s]+)", page.read_text(encoding="utf-8"))
    lost = [(name, x) for name, x in links if x not in anchors(page.parent / (name or page.name))]
    assert lost == []
