"""Counterfactual cumulative incidence under competing risks, by inverse probability weighting."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxipw._util.errors import EstimationError, InputError, JaxipwWarning
from jaxipw._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxipw import core, datasets, plots, propensity, simulation
    from jaxipw.analysis import (
        Fit,
        MultistateFit,
        StrategyFit,
        fit,
        fit_multistate,
        fit_strategies,
        fit_subgroups,
        pool,
    )
    from jaxipw.core import Cohort
    from jaxipw.files import read_table
    from jaxipw.inputs import start_within
    from jaxipw.models import PropensityModel, WeightModel
    from jaxipw.simulation import simulate, simulate_frames

__all__ = [
    "Cohort",
    "EstimationError",
    "Fit",
    "InputError",
    "JaxipwWarning",
    "MultistateFit",
    "PropensityModel",
    "StrategyFit",
    "WeightModel",
    "core",
    "datasets",
    "fit",
    "fit_multistate",
    "fit_strategies",
    "fit_subgroups",
    "plots",
    "pool",
    "propensity",
    "read_table",
    "simulate",
    "simulate_frames",
    "simulation",
    "start_within",
]

# Names load on first use, so that `jaxipw --help` waits for neither JAX nor pandas.
_HOMES = {
    "Cohort": "core",
    "Fit": "analysis",
    "MultistateFit": "analysis",
    "PropensityModel": "propensity",
    "StrategyFit": "analysis",
    "WeightModel": "propensity",
    "fit": "analysis",
    "fit_multistate": "analysis",
    "fit_strategies": "analysis",
    "fit_subgroups": "analysis",
    "pool": "analysis",
    "read_table": "files",
    "simulate": "simulation",
    "simulate_frames": "simulation",
    "start_within": "inputs",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxipw' has no attribute {name!r}")
    module = import_module(f"jaxipw.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
