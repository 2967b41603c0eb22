"""The estimators as pure functions, for your own `jit`, `vmap`, `grad` and `jacfwd`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxipw.core import estimators as estimators  # which registers every quantity
from jaxipw.core._rows import Cohort

# isort: split
# For the other layers of the package. These are not public, and may change.
from jaxipw.core._analysis import Analysis as Analysis
from jaxipw.core._arrays import as_assignment as as_assignment, as_times as as_times
from jaxipw.core._evaluate import (
    curve_named as curve_named,
    evaluate as evaluate,
    evaluate_all as evaluate_all,
    jumps as jumps,
    locate as locate,
    quantities_of as quantities_of,
    ruled_out_by as ruled_out_by,
    supported as supported,
)
from jaxipw.core._models import (
    Thetas as Thetas,
    cox_models as cox_models,
    models_of as models_of,
    weighted as weighted,
    with_factor as with_factor,
    with_hazards as with_hazards,
    with_hazards_following as with_hazards_following,
)
from jaxipw.core._registry import (
    OF_CAUSES as OF_CAUSES,
    Estimates as Estimates,
    Quantity as Quantity,
)
from jaxipw.core._rows import (
    AnyCohort as AnyCohort,
    AnyData as AnyData,
    Histories as Histories,
    Rows as Rows,
    Transitions as Transitions,
    TreatmentData as TreatmentData,
    check_weighting as check_weighting,
    downstream_order as downstream_order,
    stackable as stackable,
    treatment_model as treatment_model,
    under_revision as under_revision,
)
from jaxipw.core._timeline import (
    Points as Points,
    Timeline as Timeline,
    build_timeline as build_timeline,
    count as count,
    previous as previous,
    read as read,
    running_product as running_product,
    running_sum as running_sum,
    sum_into as sum_into,
    take as take,
)
from jaxipw.core.estimators._censoring import (
    chance_of_staying as chance_of_staying,
    final_censoring_weight as final_censoring_weight,
)
from jaxipw.core.estimators._chain import Chain as Chain
from jaxipw.core.estimators._curves import Load as Load, OneCause as OneCause
from jaxipw.core.estimators._doubly_robust import (
    SubjectCurves as SubjectCurves,
    Terms as Terms,
    share_of_mean as share_of_mean,
    summarise_terms as summarise_terms,
)
from jaxipw.core.estimators._hazard_ratio import (
    HAZARD_RATIOS as HAZARD_RATIOS,
    LOG_RANK as LOG_RANK,
    TIES as TIES,
    hazard_ratio_against as hazard_ratio_against,
)
from jaxipw.core.estimators._nelson_aalen import (
    Curves as Curves,
    hazards as hazards,
    weighted_curves as weighted_curves,
)
from jaxipw.core.estimators._separable import (
    EFFECTS as EFFECTS,
    SEPARABLE_EFFECTS as SEPARABLE_EFFECTS,
    mixed_incidence as mixed_incidence,
)

if TYPE_CHECKING:
    from jaxipw.pipeline import (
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


def __getattr__(name: str) -> Any:
    """The public functions run the whole pipeline, which is built on this package."""
    if name not in __all__:
        raise AttributeError(f"module 'jaxipw.core' has no attribute {name!r}")
    globals()[name] = getattr(import_module("jaxipw.pipeline"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
