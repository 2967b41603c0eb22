"""The one analysis, which `fit`, resampling, `simulate` and the public core all call."""

from jaxipw.pipeline._analysis import (
    AnyQuantity,
    FitStatus,
    UserEstimator,
    UserView,
    Where,
    estimate,
    fit_models,
    prepare,
    rescale,
)
from jaxipw.pipeline._intervals import Intervals, Limits, from_logarithms, intervals, transforms_for
from jaxipw.pipeline._moments import (
    FEW_TIMES,
    Route,
    by_passes,
    choose_route,
    correction_of,
    moments,
    response,
)
from jaxipw.pipeline._public import (
    cif,
    cumulative_hazard,
    log_rank,
    occupation,
    separable_cif,
    survival,
    time_in_state,
    time_lost,
)
from jaxipw.pipeline._public_weights import fit_propensity, propensity_scores, weights
from jaxipw.pipeline._resampling import Resample, ResamplingBase, resampled_deviations
from jaxipw.pipeline._spells import (
    Jumps,
    Spells,
    Times,
    event_counts,
    null_covariance,
    number_followed,
    sum_at_risk,
    sum_from,
    sweeps_precisely,
)
from jaxipw.pipeline._standard_error import standard_error
