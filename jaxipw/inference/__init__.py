"""Influence, variance, intervals, bands and resampling, for any quantity of the core."""

from jaxipw.inference._bands import (
    covariance_over_time,
    largest_deviations,
    largest_of,
    normal_errors,
)
from jaxipw.inference._correction import (
    BySubject,
    Correction,
    Sensitivity,
    has_identity,
    sensitivity,
)
from jaxipw.inference._few_events import (
    FEW_EVENTS,
    EventCounts,
    ExactLimits,
    Term,
    exact_arm_limits,
    exact_contrast_limits,
    exact_separable_limits,
    excess_weight,
)
from jaxipw.inference._imputation import pooled, pooled_test
from jaxipw.inference._influence import (
    UNITS_AT_ONCE,
    Moments,
    OfFunction,
    OfQuantity,
    Response,
    Variance,
    arm_covariance,
    covariance_and_reach,
    influence,
    moments_by_unit,
    no_nudge,
    nudged,
    passes_at_once,
)
from jaxipw.inference._intervals import (
    OF_SURVIVAL,
    SCALES,
    TRANSFORMS,
    TRANSFORMS_OF,
    Cells,
    Linearised,
    Transform,
    against_reference,
    all_but,
    compare,
    critical_value,
    each_arm,
    limits,
    p_value,
)
from jaxipw.inference._resampling import (
    GROUPS,
    JACKKNIFE,
    MOST_UNITS,
    SCHEMES,
    Draws,
    deviations,
    moments_of,
    multipliers,
)
from jaxipw.inference._tests import (
    Contrasts,
    UnderNull,
    equality,
    of_log_rank,
    of_time_lost,
    wald_test,
)
from jaxipw.inference.shortcuts._chains import can_chain, linear_system, naive_moments
from jaxipw.inference.shortcuts._sweep import (
    Steps,
    Swept,
    can_sweep,
    correction_alone,
    has_steps,
    martingale,
    sweep,
)
