"""From fits to their tables, tests, figures, reports and bootstraps."""

from jaxipw.analysis.results._bootstrap import Bootstrap, MultistateBootstrap
from jaxipw.analysis.results._fits import Fit, MultistateFit
from jaxipw.analysis.results._pooled import PooledFit, PooledMultistateFit, pool
from jaxipw.analysis.results._samples import FitCollection, in_each_subgroup
from jaxipw.analysis.results._subgroups import Subgroups

__all__ = [
    "Bootstrap",
    "Fit",
    "FitCollection",
    "MultistateBootstrap",
    "MultistateFit",
    "PooledFit",
    "PooledMultistateFit",
    "Subgroups",
    "in_each_subgroup",
    "pool",
]
