"""The estimators as pure functions, for your own `jit`, `vmap`, `grad` and `jacfwd`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxipw.core import estimators  # which registers every quantity
from jaxipw.core._rows import Cohort

# isort: split
# For the other layers of the package. These are not public, and may change.
from jaxipw.core._analysis import Analysis, Estimand
from jaxipw.core._arrays import as_assignment, as_times
from jaxipw.core._evaluate import (
    curve_named,
    evaluate,
    evaluate_all,
    jumps,
    locate,
    quantities_of,
    ruled_out_by,
    supported,
)
from jaxipw.core._frozen import OwnTilt
from jaxipw.core._models import (
    Thetas,
    cox_models,
    models_of,
    weighted,
    with_factor,
    with_hazards,
    with_hazards_following,
)
from jaxipw.core._registry import OF_CAUSES, Estimates, Quantity
from jaxipw.core._rows import (
    AnyCohort,
    AnyData,
    Histories,
    Rows,
    Transitions,
    TreatmentData,
    check_weighting,
    downstream_order,
    stackable,
    treatment_model,
    under_revision,
)
from jaxipw.core._timeline import (
    Points,
    Timeline,
    build_timeline,
    count,
    previous,
    read,
    running_product,
    running_sum,
    sum_into,
    take,
)
from jaxipw.core.estimators._censoring import chance_of_staying, final_censoring_weight
from jaxipw.core.estimators._chain import Chain
from jaxipw.core.estimators._curves import Load, OneCause
from jaxipw.core.estimators._doubly_robust import (
    SubjectCurves,
    Terms,
    share_of_mean,
    summarise_terms,
)
from jaxipw.core.estimators._hazard_ratio import HAZARD_RATIOS, LOG_RANK, TIES, hazard_ratio_against
from jaxipw.core.estimators._nelson_aalen import Curves, hazards, weighted_curves
from jaxipw.core.estimators._rate import RATE
from jaxipw.core.estimators._separable import EFFECTS, SEPARABLE_EFFECTS, mixed_incidence

if TYPE_CHECKING:
    from jaxipw.pipeline import (
        cif,
        cumulative_hazard,
        fit_propensity,
        log_rank,
        occupation,
        propensity_scores,
        separable_cif,
        standard_error,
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
    "propensity_scores",
    "separable_cif",
    "standard_error",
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
