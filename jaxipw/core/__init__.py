"""The estimators as pure functions, for your own `jit`, `vmap`, `grad` and `jacfwd`."""

from jaxipw.core._api import (
    cif,
    cumulative_hazard,
    fit_propensity,
    log_rank,
    occupation,
    separable_cif,
    survival,
    time_in_state,
    time_lost,
    weights,
)
from jaxipw.core._cohort import Cohort

# isort: split
# For the other layers of the package. These are not public, and may change.
from jaxipw.core._cohort import Cox as Cox, check_weighting as check_weighting
from jaxipw.core._counts import count as count, sum_present as sum_present
from jaxipw.core._cox import CoxReport as CoxReport
from jaxipw.core._estimator import Estimator as Estimator
from jaxipw.core._evaluate import (
    AnyCohort as AnyCohort,
    curve_named as curve_named,
    evaluate as evaluate,
    evaluate_all as evaluate_all,
    jumps as jumps,
    locate as locate,
    quantities_of as quantities_of,
    ruled_out_by as ruled_out_by,
    supported as supported,
)
from jaxipw.core._histories import (
    Histories as Histories,
    Transitions as Transitions,
    downstream_order as downstream_order,
)
from jaxipw.core._models import (
    Outcome as Outcome,
    fit_models as fit_models,
    follow_cox as follow_cox,
    following as following,
    holding as holding,
    solve_cox as solve_cox,
    solve_propensity as solve_propensity,
    with_coefficients as with_coefficients,
)
from jaxipw.core._registry import (
    OF_CAUSES as OF_CAUSES,
    Estimates as Estimates,
    Quantity as Quantity,
)
from jaxipw.core._running import (
    previous as previous,
    read as read,
    running_product as running_product,
    running_sum as running_sum,
    sum_into as sum_into,
    take as take,
)
from jaxipw.core._timeline import (
    Points as Points,
    Timeline as Timeline,
    build_timeline as build_timeline,
)
from jaxipw.core._treatment import (
    TreatmentData as TreatmentData,
    balancing_weight as balancing_weight,
    fitted_propensity as fitted_propensity,
    known_weights as known_weights,
    population_at as population_at,
    truncated as truncated,
    weighted_at as weighted_at,
    with_weights as with_weights,
)
from jaxipw.core.estimators._censoring import (
    chance_of_staying as chance_of_staying,
    final_censoring_weight as final_censoring_weight,
)
from jaxipw.core.estimators._chain import Chain as Chain
from jaxipw.core.estimators._doubly_robust import (
    SubjectCurves as SubjectCurves,
    share_of_mean as share_of_mean,
    summarise_terms as summarise_terms,
)
from jaxipw.core.estimators._hazard_ratio import (
    HAZARD_RATIOS as HAZARD_RATIOS,
    TIES as TIES,
    hazard_ratio_against as hazard_ratio_against,
)
from jaxipw.core.estimators._loads import Load as Load, OneCause as OneCause
from jaxipw.core.estimators._log_rank import LOG_RANK as LOG_RANK
from jaxipw.core.estimators._nelson_aalen import (
    Curves as Curves,
    hazards as hazards,
    weighted_curves as weighted_curves,
)
from jaxipw.core.estimators._robust_terms import Terms as Terms
from jaxipw.core.estimators._separable import (
    EFFECTS as EFFECTS,
    SEPARABLE_EFFECTS as SEPARABLE_EFFECTS,
)

__all__ = [
    "Cohort",
    "cif",
    "cumulative_hazard",
    "fit_propensity",
    "log_rank",
    "occupation",
    "separable_cif",
    "survival",
    "time_in_state",
    "time_lost",
    "weights",
]


def __dir__() -> list[str]:
    return __all__
