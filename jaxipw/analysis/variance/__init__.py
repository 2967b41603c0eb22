"""The ways in which a fit's errors are found."""

from jaxipw.analysis.variance._delta_method import (
    DeltaMethod,
    errors_of,
    is_linear_in_time,
    watch_contrasts,
    watched,
)
from jaxipw.analysis.variance._method import VarianceMethod
from jaxipw.analysis.variance._own import OwnEstimate
from jaxipw.analysis.variance._resampled import Replicates
