"""Every public function shows its keywords, and has an example that prints what it says."""

import doctest
import inspect

import jax
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxipw
from jaxipw import analysis, core, datasets, plots, propensity, simulation


def public():
    """The functions, the models, and the methods of the results and of a cohort."""
    modules = jaxipw, analysis, core, datasets, plots, propensity, simulation
    named = {
        getattr(module, name) for module in modules for name in set(module.__all__) - {"DESIGNS"}
    }
    found = {simulation.Data, core.Cohort.from_arrays, core.Cohort.with_case_weight}
    for each in named:
        if inspect.isfunction(each) or (inspect.isclass(each) and hasattr(each, "log_prob")):
            found.add(each)
        elif hasattr(each, "_summary"):
            found |= {
                m for name, m in inspect.getmembers(each, inspect.isfunction) if name[0] != "_"
            }
    return sorted(found, key=name_of)


def name_of(definition):
    return f"{definition.__module__.split('.')[1]}.{definition.__qualname__}"


@pytest.fixture
def _in_a_wide_terminal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with pd.option_context("display.width", 200, "display.max_columns", None):
        yield
    plt.close("all")
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(scope="module")
def _each_study_once():
    """Many examples begin with the same study, and only read it."""
    simulate, studies = jaxipw.simulate, {}

    def remembering(*arguments, **options):
        call = repr((arguments, options))
        if call not in studies:
            studies[call] = simulate(*arguments, **options)
        return studies[call]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jaxipw, "simulate", remembering)
        yield


@pytest.mark.usefixtures("_in_a_wide_terminal", "_each_study_once")
@pytest.mark.parametrize("definition", public(), ids=name_of)
def test_the_example_runs(definition):
    example = doctest.DocTestParser().get_doctest(
        definition.__doc__, {"__name__": "example"}, "", None, 0
    )
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("definition", public(), ids=name_of)
def test_no_keyword_is_hidden_and_no_passage_is_left_unfilled(definition):
    kinds = [each.kind for each in inspect.signature(definition).parameters.values()]
    assert inspect.Parameter.VAR_KEYWORD not in kinds
    assert "$" not in definition.__doc__
