"""The estimators as pure functions, for your own `jit`, `vmap`, `grad` and `jacfwd`."""

from jaxipw.core._api import (
    cif,
    cumulative_hazard,
    fit_propensity,
    log_rank,
    separable_cif,
    survival,
    time_lost,
    weights,
)
from jaxipw.core._cohort import Cohort

__all__ = [
    "Cohort",
    "cif",
    "cumulative_hazard",
    "fit_propensity",
    "log_rank",
    "separable_cif",
    "survival",
    "time_lost",
    "weights",
]
