"""From a table to a fit, and from fits to tables, tests, figures, reports and the bootstrap."""

from jaxipw.analysis._fit import fit, fit_multistate, fit_subgroups
from jaxipw.analysis.results import (
    Bootstrap,
    Fit,
    MultistateBootstrap,
    MultistateFit,
    PooledFit,
    PooledMultistateFit,
    Subgroups,
    pool,
)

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
