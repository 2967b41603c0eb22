"""From a table to a fit, and from fits to tables, tests, figures, reports and the bootstrap."""

from jaxipw.analysis._bootstrap import Bootstrap, MultistateBootstrap
from jaxipw.analysis._fit import fit, fit_multistate, fit_subgroups
from jaxipw.analysis._fits import Fit, MultistateFit
from jaxipw.analysis._pooled import PooledFit, PooledMultistateFit, pool
from jaxipw.analysis._subgroups import Subgroups

__all__ = [
    "Bootstrap",
    "Fit",
    "MultistateBootstrap",
    "MultistateFit",
    "PooledFit",
    "PooledMultistateFit",
    "Subgroups",
    "fit",
    "fit_multistate",
    "fit_subgroups",
    "pool",
]
