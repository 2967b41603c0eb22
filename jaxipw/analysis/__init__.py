"""From a table to a fit, and from a fit to tables, tests, figures and the bootstrap."""

from jaxipw.analysis._bootstrap import Bootstrap, MultistateBootstrap
from jaxipw.analysis._fit import fit
from jaxipw.analysis._multistate import fit_multistate
from jaxipw.analysis._results import Fit, MultistateFit

__all__ = ["Bootstrap", "Fit", "MultistateBootstrap", "MultistateFit", "fit", "fit_multistate"]
