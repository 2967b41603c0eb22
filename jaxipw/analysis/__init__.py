"""From a table to a fit, and from fits to tables, tests, figures, reports and the bootstrap."""

from jaxipw.analysis._bootstraps import Bootstrap, MultistateBootstrap
from jaxipw.analysis._fit import fit, fit_multistate, fit_strategies, fit_subgroups
from jaxipw.analysis._fits import Fit, MultistateFit, StrategyFit
from jaxipw.analysis._pooled import PooledFit, PooledMultistateFit, PooledStrategyFit, pool
from jaxipw.analysis._subgroups import Subgroups

__all__ = [
    "Bootstrap",
    "Fit",
    "MultistateBootstrap",
    "MultistateFit",
    "PooledFit",
    "PooledMultistateFit",
    "PooledStrategyFit",
    "StrategyFit",
    "Subgroups",
    "fit",
    "fit_multistate",
    "fit_strategies",
    "fit_subgroups",
    "pool",
]
